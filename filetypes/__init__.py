"""The built-in file types, and the formats that they are converted from."""

__all__: list[str] = []  # All that is public is exported by `elfs`.
