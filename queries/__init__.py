"""QueryWindow and its execution, for any file type."""
