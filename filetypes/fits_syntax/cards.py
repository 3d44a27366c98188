"""The keywords of a header, once they are parsed."""

import math
from typing import Any

from elfs.errors import FormatError


class Cards:
    """Checks values as they are asked for."""

    def __init__(self, values: dict[str, Any], path: str) -> None:
        self.values = values
        """The value of each keyword's first card that can be parsed."""
        self.path = path
        self._unparsable: set[str] = set()

    def number(self, keyword: str, default: float | None = None) -> float:
        """A numeric value. An unreadable card is an error even if there is a default."""
        if keyword not in self.values and keyword not in self._unparsable:
            if default is None:
                raise self.fault(f"the keyword {keyword} is missing")
            return default
        if (number := self.optional(keyword)) is None:
            raise self.fault(f"the value of {keyword} is not a number")
        return self.values[keyword] if type(self.values[keyword]) is int else number

    def optional(self, keyword: str) -> float | None:
        """A numeric value that the data can be read without, or None if there is no good one."""
        try:
            number = float(self.values[keyword])
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        return number if math.isfinite(number) else None

    def text(self, keyword: str) -> str:
        """A text value, or "" if there is none."""
        return str(self.values.get(keyword, "")).strip()

    def over(self, other: "Cards") -> "Cards":
        """These cards, with those of the other that they lack."""
        both = Cards(other.values | self.values, self.path)
        both._unparsable = self._unparsable
        return both

    def fault(self, problem: str) -> FormatError:
        """The error for something wrong here."""
        return FormatError(f"{self.path}: in {self._place()}, {problem}")

    def _place(self) -> str:
        return "the source's header"
