"""What a window has been told to keep and to leave out, in exact terms and in the user's own."""

from collections.abc import Iterable
from itertools import chain, islice, starmap
from typing import Any, NamedTuple

from elfs.errors import ArgumentError, warn
from elfs.selecting.intervals import Intervals
from elfs.selecting.keys import Key, Pairs

_CLOSED_ENDS = {
    "both": (True, True),
    "left": (True, False),
    "right": (False, True),
    "neither": (False, False),
}
_MOST_SHOWN = 6


class Term(NamedTuple):
    """All that was said of one key, by `set` or else by `exclude`."""

    pairs: Pairs
    given: list[tuple[Any, ...]]
    """The value, or the two ends, of each call."""


class Conditions(dict[tuple[str, bool], Term]):
    """By the name of a key, and whether it is excluded."""

    def add(self, key: Key, given: tuple[Any, ...], closed: str, is_excluded: bool) -> None:
        """Take in a call of `set` or `exclude`."""
        if not isinstance(closed, str) or closed not in _CLOSED_ENDS:
            raise ArgumentError(f"closed must be one of {list(_CLOSED_ENDS)}, not {closed!r}")
        if len(given) == 1:
            if hasattr(given[0], "__next__"):
                given = (list(given[0]),)
            pairs = key.among(given[0])
        else:
            pairs = key.between(given[0], given[1], _CLOSED_ENDS[closed])
        if doubt := key.doubt(*given):
            warn(doubt)
        term = self.setdefault((key.name, is_excluded), Term([], []))
        term.pairs.extend(pairs)
        term.given.append(given)

    def intervals(self, are_excluded: bool) -> dict[str, Intervals]:
        """Those of one kind, as a selection holds them."""
        return {
            key: Intervals.union(term.pairs)
            for (key, is_excluded), term in self.items()
            if is_excluded is are_excluded
        }

    def only(self, names: Iterable[tuple[str, bool]]) -> "Conditions":
        """A copy with some of the terms."""
        return Conditions({one: Term(*map(list, self[one])) for one in names})

    def as_given(self) -> list[str]:
        """Each term in the user's words."""
        return [_said(*one, chain(*map(_shown, term.given))) for one, term in self.items()]

    def exactly(self) -> list[str]:
        """Each term in the key's own values."""

        def span(low: Any, high: Any) -> str:
            return repr(low) if low == high else f"{low!r}..{high!r}"

        return [_said(*one, starmap(span, term.pairs)) for one, term in self.items()]


def _shown(given: tuple[Any, ...]) -> list[str]:
    if len(given) == 2:
        return ["..".join("" if end is None else str(end) for end in given)]
    is_several = isinstance(given[0], list | range) or getattr(given[0], "ndim", 0) > 0
    return list(map(str, given[0][: _MOST_SHOWN + 1] if is_several else given))


def _said(key: str, is_excluded: bool, values: Iterable[str]) -> str:
    shown = list(islice(values, _MOST_SHOWN + 1))
    more = ",..." * (len(shown) > _MOST_SHOWN)
    return f"{'not ' * is_excluded}{key}={','.join(shown[:_MOST_SHOWN])}{more}"
