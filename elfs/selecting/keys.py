"""The names that a window can be set on, and how each reads the user's values."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import numpy as np

from elfs.errors import ArgumentError, UnknownKeyError
from elfs.selecting.domains import domain_of
from elfs.selecting.intervals import Intervals
from elfs.support.ndarrays import DType

Named = TypeVar("Named")
Pairs = list[tuple[Any, Any]]


class Key:
    """A field, a dimension, or any other name that `QueryWindow.set` accepts.

    A subclass gives meaning to further kinds of value by overriding `bound` or `point`.
    """

    def __init__(self, name: str, dtype: DType) -> None:
        self.name = name
        self.dtype = dtype
        self._domain = domain_of(dtype)

    def parse(self, text: str) -> Any:
        """A value typed on the command line."""
        if self.dtype.kind == "b" and text.lower() in ("true", "false"):
            return text.lower() == "true"
        if self.dtype.kind in "biufm":
            for number in (int, float):
                with suppress(ValueError):
                    return number(text)
        return text

    def bound(self, value: Any) -> Any:
        """One end of a range, as a plain value."""
        return value

    def point(self, value: Any) -> Pairs:
        """The closed intervals that a single value stands for."""
        return self.between(value, value)

    def is_single(self, value: Any) -> bool:
        """Whether `value` is one value, as opposed to a collection of them."""
        if isinstance(value, tuple) and len(value) == 2 and self.dtype.kind == "f":
            raise ArgumentError(
                f"{value!r} could be a range or two values of {self.name!r}; "
                "pass the ends of a range as two arguments, or values as a list"
            )
        if isinstance(value, str | bytes) or not hasattr(value, "__iter__"):
            return True
        return getattr(value, "ndim", None) == 0

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        """The closed interval, if any, that holds the values of a range. None is an open end."""
        low = self._domain.least if low is None else self._nearest(low, True, closed[0])
        high = self._domain.most if high is None else self._nearest(high, False, closed[1])
        return [] if low is None or high is None or low > high else [(low, high)]

    def ranges(self, ends: Iterable[tuple[Any, Any]]) -> Intervals:
        """The values in any of some closed ranges, as a selection holds them."""
        return Intervals.union(pair for low, high in ends for pair in self.between(low, high))

    def among(self, values: Any) -> Pairs:
        """The closed intervals that hold one value, or any of a collection."""
        pairs = []
        for value in [values] if self.is_single(values) else values:
            if value is None:
                raise ArgumentError(f"None is not a value of {self.name!r}; clear() lifts a limit")
            pairs += self.point(value)
        return pairs

    def doubt(self, *given: Any) -> str | None:
        """A warning, if a value or the ends of a range were likely meant otherwise."""
        values = given[0]
        if len(given) > 1 or not isinstance(values, tuple) or len(values) != 2:
            return None
        if self.dtype.kind not in "iumM" or any(isinstance(one, str) for one in values):
            return None
        if self.is_single(values) or not all(map(self.is_single, values)):
            return None
        if Intervals.union(self.among(values)) == self.ranges([values, values[::-1]]):
            return None
        return (
            f"{values!r} is taken for two values of {self.name!r}; for the range between them, "
            f"write set({self.name!r}, {values[0]!r}, {values[1]!r}), and for two values a list"
        )

    def doubt_of_text(self, text: str) -> str | None:
        """A warning, if a range on the command line looks like one value. It stays a range."""
        return None

    def _nearest(self, value: Any, upward: bool, closed: bool) -> Any:
        plain = self.bound(value)
        try:
            return self._domain.nearest(plain, upward, not closed)
        except (TypeError, ValueError, OverflowError) as error:
            raise ArgumentError(f"key {self.name!r} cannot take {value!r}: {error}") from None


class TupleKey(Key):
    """A key whose values are tuples of numbers, such as circles. `refine` gives them their meaning.

    Each value reaches the selection as a pair of itself. Repeats are a union, as for any key.
    """

    def __init__(self, name: str, parts: Sequence[str]) -> None:
        super().__init__(name, np.dtype(np.float64))
        self._parts = parts

    def parse(self, text: str) -> Any:
        return text

    def is_single(self, value: Any) -> bool:
        return not isinstance(value, list | np.ndarray) or np.ndim(value[:1]) < 2

    def point(self, value: Any) -> Pairs:
        with suppress(TypeError, ValueError):
            numbers = tuple(map(float, value.split(",") if isinstance(value, str) else value))
            if len(numbers) == len(self._parts) and np.isfinite(numbers).all():
                return [(numbers, numbers)]
        raise ArgumentError(
            f"{self.name!r} takes the numbers {','.join(self._parts)}, not {value!r}"
        )

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        raise ArgumentError(f"{self.name!r} takes no range, but ({', '.join(self._parts)})")


class Names(Generic[Named]):
    """Looks things up by name. Letter case matters only where it tells two names apart."""

    def __init__(self, named: Mapping[str, Named], noun: str) -> None:
        self._named = named
        self._noun = noun
        self._spellings: dict[str, list[str]] = {}
        for name in named:
            self._spellings.setdefault(name.casefold(), []).append(name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.casefold() in self._spellings

    def __getitem__(self, name: str) -> Named:
        if not isinstance(name, str):
            raise ArgumentError(f"the name of a {self._noun} is text, not {name!r}")
        if name in self._named:
            return self._named[name]
        spellings = self._spellings.get(name.casefold(), [])
        if len(spellings) == 1:
            return self._named[spellings[0]]
        if spellings:
            raise UnknownKeyError(f"{self._noun} {name!r} could be {_listing(spellings, 'or')}")
        raise UnknownKeyError(f"no {self._noun} is named {name!r}; {suggest(name, self._named)}")


def suggest(name: str, known: Collection[str]) -> str:
    """The end of an error message, naming the known names nearest to an unknown one."""
    import difflib

    folded = {candidate.casefold(): candidate for candidate in known}
    if nearest := difflib.get_close_matches(name.casefold(), folded):
        return f"did you mean {_listing((folded[match] for match in nearest), 'or')}?"
    if not known:
        return "there are none"
    more = f" and {len(known) - 30:,} more" if len(known) > 30 else ""
    return f"there are {', '.join(map(repr, list(known)[:30]))}{more}"


def _listing(names: Iterable[str], conjunction: str) -> str:
    return f" {conjunction} ".join(map(repr, names))
