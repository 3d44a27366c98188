"""QueryWindow and its execution, for any file type."""

__all__: list[str] = []  # All that is public is exported by `elfs`.
