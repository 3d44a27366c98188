"""Names for fields."""

from collections.abc import Sequence

DATA_SET = "data_set"
"""The entry of a header that says which of a source's variables its table was."""


def unique_names(names: Sequence[str]) -> list[str]:
    """A nameless column gets its number, and a repeated name a suffix."""
    taken, unique = set(names), []
    seen: set[str] = set()
    for number, name in enumerate(names, 1):
        if not name or name in seen:
            name = f"{name}_{number}" if name else f"col{number}"
            while name in taken:
                name += "_"
        seen.add(name)
        unique.append(name)
    return unique
