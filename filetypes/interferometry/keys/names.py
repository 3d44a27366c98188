"""Keys that take names: of antennas, baselines, sources, windows, intents and polarizations."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np

from elfs.errors import ArgumentError, warn
from elfs.selecting.keys import Key, Pairs, suggest
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType
from elfs.support.quoting import listing
from filetypes.interferometry.baselines import HIGHEST_ANTENNA, encode_pair

Header = Callable[[], Mapping[str, Any]]
"""Fetches the file's header, which most queries never need."""

Named = Callable[[], Iterable[tuple[str, int]]]
"""Likewise for some names, each with its number."""

STOKES = {"I": 1, "Q": 2, "U": 3, "V": 4}
STOKES |= {"RR": -1, "LL": -2, "RL": -3, "LR": -4, "XX": -5, "YY": -6, "XY": -7, "YX": -8}
STOKES |= {"VV": -5, "HH": -6, "VH": -7, "HV": -8}
STOKES_NAMES = {code: name for name, code in reversed(STOKES.items())}

_NEGATING = "to leave one out, use exclude(), or --not"


class NamedKey(Key):
    """Numbers that also have names, whose letter case does not matter."""

    def __init__(self, name: str, dtype: DType, noun: str, named: Named) -> None:
        super().__init__(name, dtype)
        self._noun, self._named = noun, named

    @cached_property
    def _known(self) -> Mapping[str, list[int]]:
        """The numbers that go by each name."""
        numbers: dict[str, list[int]] = {}
        for name, number in self._named():
            numbers.setdefault(name, []).append(number)
        return numbers

    def numbers(self, name: str) -> list[int]:
        """The numbers that go by this name."""
        known, folded = self._known, name.strip().casefold()
        found = known.get(name) or [n for k in known if k.casefold() == folded for n in known[k]]
        if not found and folded.isdecimal():
            return [int(folded)]
        if not found and _is_pattern(name):
            found = [n for k in known if fnmatchcase(k.casefold(), folded) for n in known[k]]
        if not found:
            hint = _NEGATING if folded.startswith("!") else suggest(name, known)
            raise ArgumentError(f"no {self._noun} is named {name!r}; {hint}")
        return found

    def bound(self, value: Any) -> Any:
        return self.numbers(value)[0] if isinstance(value, str) else value

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        """Names may come in either order, since Stokes codes from RR to LR descend."""
        if isinstance(low, str) and isinstance(high, str) and self.bound(low) > self.bound(high):
            low, high, closed = high, low, (closed[1], closed[0])
        return super().between(low, high, closed)

    def point(self, value: Any) -> Pairs:
        values = self.numbers(value) if isinstance(value, str) else [value]
        return [pair for one in values for pair in self.between(one, one)]

    def doubt(self, *given: Any) -> str | None:
        if len(given) < 2 or not all(isinstance(one, str) for one in given):
            return super().doubt(*given)
        numbers = np.array([n for own in self._known.values() for n in own], self.dtype)
        within = set(numbers[self.ranges([given]).contains(numbers)].tolist())
        if not within - {number for name in given for number in self.numbers(name)}:
            return None
        return (
            f"{given[0]!r} to {given[1]!r} is taken for a range of {len(within)} {self._noun}s, by "
            f"their numbers; for just those two, give a list: {list(given)!r}, or {','.join(given)}"
        )


class WindowKey(NamedKey):
    """A spectral window. Part of a name will do, as those of ALMA and the VLA are long."""

    def numbers(self, name: str) -> list[int]:
        if name.strip().isdecimal() or name in self._known:
            return super().numbers(name)
        found = (own for known, own in self._known.items() if _fits(name, known, "#"))
        return [number for own in found for number in own] or super().numbers(name)


class IntentKey(NamedKey):
    """Its numbers are places in the file's list of observing modes, each of which has intents."""

    def __init__(self, modes: Callable[[], Sequence[str]]) -> None:
        super().__init__("intent", np.dtype(np.int64), "intent", tuple)
        self._modes = modes

    def parse(self, text: str) -> Any:
        return text

    def point(self, value: Any) -> Pairs:
        modes = [mode.split(",") for mode in self._modes()]
        if not (known := sorted({one for mode in modes for one in mode} - {""})):
            raise ArgumentError("the file has no intents; they come from a set's STATE table")
        if not isinstance(value, str):
            raise ArgumentError(f"an intent is text, such as {known[0]!r}, not {value!r}")
        fitting = {one for one in known if _fits(value, one, "#_")}
        if not fitting:
            raise ArgumentError(f"no intent is like {value!r}; the file has {listing(known)}")
        return [(at, at) for at, mode in enumerate(modes) if fitting.intersection(mode)]

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        raise ArgumentError("intents have no order; give one, or a list")


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def _fits(given: str, name: str, marks: str) -> bool:
    """As a pattern with * and ?, or else as some of the parts between marks."""
    given, name = given.strip().casefold(), name.casefold()
    if _is_pattern(given):
        return fnmatchcase(name, given)
    return bool(given and re.search(f"(^|[{marks}]){re.escape(given)}($|[{marks}])", name))


class SourceKey(NamedKey):
    """One name may stand for several sources, which differ in their qualifier."""

    def __init__(self, dtype: DType, header: Header) -> None:
        super().__init__("source", dtype, "source", partial(_rows, header, "sources"))

    def parse(self, text: str) -> Any:
        is_number = any(text == str(n) for numbers in self._known.values() for n in numbers)
        return text if text in self._known and not is_number else super().parse(text)


class AntennaKey(NamedKey):
    """The file's own antenna numbers, or the names in its antenna tables."""

    def __init__(self, name: str, dtype: DType, header: Header) -> None:
        super().__init__(name, dtype, "antenna", partial(_rows, header, "antennas"))
        self._header = header

    def parse(self, text: str) -> Any:
        if text.isdecimal() and int(text) not in self._known.get(text, [int(text)]):
            warn(
                f"{text} is taken for an antenna's number; the one named {text} has the number "
                f"{self._known[text][0]}, or write the name in quotes: \"'{text}'\""
            )
        return super().parse(text)

    def numbers(self, name: str) -> list[int]:
        numbers = super().numbers(name)
        rows = [row for row in self._header().get("antennas", []) if row["number"] in numbers]
        names = {row["name"].casefold() for row in rows}
        are_meant = _is_pattern(name) and all(_fits(name, one, "") for one in names)
        if len(names) > 1 and not are_meant and not name.strip().isdecimal():
            raise ArgumentError(
                f"the number of antenna {name!r} belongs to other antennas in other subarrays; "
                "set 'subarray', and give the antenna by number"
            )
        return numbers


def _rows(header: Header, kind: str) -> list[tuple[str, int]]:
    return [(row["name"], row["number"]) for row in header().get(kind, [])]


class BaselineKey(Key):
    """A baseline number, or a pair of antennas in either order: `(3, 9)` or `"3-9"`."""

    def __init__(self, dtype: DType, antennas: AntennaKey, present: Callable[[], Array]) -> None:
        super().__init__("baseline", dtype)
        self._antennas = antennas
        self._present = present

    def parse(self, text: str) -> Any:
        if pair := re.fullmatch(r"(\d+)[-&](\d+)", text):
            for end in pair.groups():  # For its warning.
                self._antennas.parse(end)
        return super().parse(text)

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        pairs = super().between(low, high, closed)
        if pairs and 0 < pairs[0][0] <= pairs[0][1] < 256 and not (self._present()[:1] < 256).any():
            raise ArgumentError(
                f"{low} is an antenna, not a baseline; give a pair as a tuple (3, 9) or as '3-9'"
            )
        return pairs

    def is_single(self, value: Any) -> bool:
        if isinstance(value, tuple) and len(value) == 2:
            return not any(isinstance(one, tuple | list) or self._is_pair(one) for one in value)
        return super().is_single(value)

    def point(self, value: Any) -> Pairs:
        if isinstance(value, str):
            firsts, seconds = self._split(value)
        elif isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,):
            firsts, seconds = map(self._numbers, value)
        else:
            return super().point(value)
        pairs = [
            (a, b)
            for a in firsts
            for b in seconds
            if 0 <= min(a, b) <= max(a, b) <= HIGHEST_ANTENNA
        ]
        # A number that never occurs could still fall within a slice, and cost its pages.
        present = self._present()
        numbers = {encode_pair(*order) for pair in pairs for order in (pair, pair[::-1])}
        return [(n, n) for n in numbers if n in present[present.searchsorted(n) :][:1].tolist()]

    def in_order(self, pair: Any) -> list[int]:
        """The numbers of a pair of antennas in just that order, even if no record has it."""
        firsts, seconds = self._split(pair) if isinstance(pair, str) else map(self._numbers, pair)
        return [encode_pair(first, second) for first in firsts for second in seconds]

    def _is_pair(self, value: Any) -> bool:
        with suppress(ArgumentError):
            return isinstance(value, str) and bool(self._split(value))
        return False

    def _numbers(self, antenna: Any) -> list[int]:
        return [number for number, _ in self._antennas.point(antenna)]

    def _split(self, text: str) -> tuple[list[int], list[int]]:
        failure = ArgumentError(f"{text!r} is not a baseline; write two antennas, as in '3-9'")
        for at in [at for at, mark in enumerate(text) if mark in "-&"]:  # Names may hold dashes.
            halves = text[:at].strip(), text[at + 1 :].strip()
            try:
                first, second = (
                    self._numbers(int(h) if h.isdecimal() else h.strip("'\"")) for h in halves
                )
            except ArgumentError as error:
                failure = error
            else:
                return first, second
        raise failure
