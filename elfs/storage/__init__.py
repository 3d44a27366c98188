"""The container that every file type shares: checksummed pages, tables and a cache."""
