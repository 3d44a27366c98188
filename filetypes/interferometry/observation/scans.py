"""Which scan a record belongs to, and what scans some records make.

A Measurement Set's records carry their scan's number. Others are in the listed scan whose time they
have. Where none is listed, a pause or another source begins a new one.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count
from typing import TypeAlias

import numpy as np
from attrs import evolve

from elfs import kernels
from elfs.base.reducing import Groups
from elfs.records.sources.distribution import kinds_of
from elfs.sorting.groups import group_starts
from elfs.support.forks import new_lock
from elfs.support.ndarrays import Array, names_of, table_of
from filetypes.interferometry.observation.description import Scan
from filetypes.interferometry.observation.sky import SECOND

Columns: TypeAlias = Mapping[str, Array] | Array

NO_SCAN = 0
ROUNDING = 2 * SECOND
"""How far a record may lie outside its scan. Tables hold times in single precision."""

_LONGEST_PAUSE = 300 * SECOND  # As CASA has it.
_SAME_TIME = 0.01 * SECOND
_MOST_STORED = 20_000
_KEYS = "is_unlisted", "subarray", "source", "number", "second"
_MOMENT = np.dtype(
    [*((name, "i8") for name in _KEYS), ("start", "f8"), ("stop", "f8"), ("inttim", "f8")]
)


class ScanTable:
    """Finds a scan by time and subarray. Of several at one time, the source decides."""

    def __init__(self, scans: Iterable[Scan]) -> None:
        self.scans = [one for one in scans if one.start <= one.stop]
        self._lanes: dict[tuple[int, int | None], Array] = {}
        members: dict[tuple[int, int | None], list[tuple[float, float, int]]] = {}
        for one in sorted(self.scans, key=lambda one: one.start):
            for source in (one.source, None):
                own, number = members.setdefault((one.subarray, source), []), one.number or 0
                if own and own[-1][2] == number and one.start <= own[-1][1]:
                    own[-1] = own[-1][0], max(own[-1][1], one.stop), number
                else:
                    own.append((one.start, one.stop, number))
        for lane, own in members.items():
            starts, stops, numbers = np.array(own).T
            cuts = np.append(np.maximum.accumulate((stops[:-1] + starts[1:]) / 2), np.inf)
            self._lanes[lane] = np.array([starts - ROUNDING, stops + ROUNDING, numbers, cuts])

    def numbers(self, rows: Columns) -> Array:
        """Of rows with a time, a subarray and a source."""
        own = table_of({name: rows[name] for name in ("time", "subarray", "source")})
        starts = np.flatnonzero(group_starts(own, names_of(own.dtype)))  # Most are like the last.
        found = self._numbers(kernels.take_rows(own, starts))
        return found.repeat(np.diff(starts, append=len(own)))

    def _numbers(self, rows: Columns) -> Array:
        examples, kinds = kinds_of(rows["subarray"], rows["source"])
        found, times = np.full(len(kinds), NO_SCAN), rows["time"]
        for at, example in enumerate(examples.tolist()):
            subarray, source = int(rows["subarray"][example]), int(rows["source"][example])
            left = np.flatnonzero(kinds == at)
            for lane in (subarray, source), (subarray, None), (0, source), (0, None):
                if lane in self._lanes and len(left):
                    starts, stops, numbers, cuts = self._lanes[lane]
                    own = times[left]
                    nearest = cuts[:-1].searchsorted(own)
                    is_inside = (own >= starts[nearest]) & (own <= stops[nearest])
                    found[left[is_inside]] = numbers[nearest[is_inside]]
                    left = left[~is_inside]
        return found


class ScanFinder:
    """Takes rows in any order, on any thread, and keeps each second's first and last time."""

    def __init__(self) -> None:
        self._held, self._lock = [np.empty(0, _MOMENT)], new_lock()

    def add(self, rows: Columns, numbers: Array | None = None) -> None:
        """Rows with a time, a subarray, a source and an inttim; and their scans, if they tell."""
        own = {name: np.asarray(rows[name]) for name in ("time", "subarray", "source")}
        own |= {} if numbers is None else {"number": numbers}
        is_new = np.isfinite(own["time"]) & group_starts(table_of(own), own)
        own = {name: column[is_new] for name, column in own.items()}
        moments = np.zeros(len(own["time"]), _MOMENT)
        moments["start"] = moments["stop"] = own["time"]
        moments["second"] = (own["time"] / SECOND).clip(-1e18, 1e18) // 1
        moments["subarray"], moments["source"] = own["subarray"], own["source"]
        moments["inttim"] = rows["inttim"][is_new]
        moments["number"], moments["is_unlisted"] = own.get("number", NO_SCAN), numbers is None
        moments = _spans(moments, _KEYS)
        with self._lock:
            self._held.append(moments)
            if len(self._held) % 16 == 0 and sum(map(len, self._held)) > 2 * len(self._held[0]):
                self._held = [_spans(np.concatenate(self._held), _KEYS)]

    def scans(self, listed: Sequence[Scan] = (), origin: float = 0.0) -> tuple[Scan, ...]:
        """Those that have rows, from the first of these to the last, in the order of time.

        Any of the `listed` that has no number gets the next, as the rows of a table count. Times
        count from the `origin` in those, and in the answer.
        """
        numbers = count(1 + max((one.number or 0 for one in listed), default=0))
        table = ScanTable(
            evolve(s, number=next(numbers)) if s.number is None else s for s in listed
        )
        moments = _spans(np.concatenate(self._held), _KEYS)
        moments["start"] -= origin
        moments["stop"] -= origin
        moments = _placed(moments, table)
        known, others = (moments[moments["is_unlisted"] == is_so] for is_so in (0, 1))
        if len(others):
            others["number"] = _by_pauses(others)
            others = np.sort(_spans(others, ["number"]), order=["start", "subarray", "source"])
            others["number"] = next(numbers) + np.arange(len(others))
        found = np.sort(
            np.concatenate([_spans(known, _KEYS[:-1]), others]), order=["start", "number"]
        )
        return tuple(
            Scan(*one) for one in found[["start", "stop", "source", "subarray", "number"]].tolist()
        )

    def to_store(self, listed: Sequence[Scan], origin: float) -> tuple[Scan, ...]:
        """The same, unless they would make a description slow to read."""
        return scans if len(scans := self.scans(listed, origin)) <= _MOST_STORED else tuple(listed)


def _placed(moments: Array, table: ScanTable) -> Array:
    """With the numbers of listed scans. A second may end in another than it begins in."""
    ends = moments.repeat(2)
    ends["stop"][::2], ends["start"][1::2] = moments["start"], moments["stop"]
    own = ends[is_open := ends["is_unlisted"] == 1]
    numbers = table.numbers(
        {"time": own["start"], "subarray": own["subarray"], "source": own["source"]}
    )
    ends["number"][is_open], ends["is_unlisted"][is_open] = numbers, numbers == NO_SCAN
    return _spans(ends, _KEYS)


def _spans(moments: Array, keys: Sequence[str]) -> Array:
    """One for each combination of keys, in their order."""
    _, rows, starts = Groups.of(moments, keys)
    found = moments[rows[starts]]
    for name, extreme in ("start", np.fmin), ("stop", np.fmax), ("inttim", np.fmax):
        found[name] = extreme.reduceat(moments[name][rows], starts)
    return found


def _by_pauses(moments: Array) -> Array:
    """A label for each scan, given moments by subarray, source and second."""
    steps = kinds_of(moments["subarray"], moments["second"])[1]
    longest = np.fmax(_LONGEST_PAUSE, 2 * moments["inttim"] * SECOND)
    is_first = group_starts(moments, ["subarray", "source"])
    is_first[1:] |= (np.diff(steps) > 1) | (
        moments["start"][1:] - moments["stop"][:-1] > longest[1:]
    )
    return is_first.cumsum()


def following(scans: Sequence[Scan], earlier: Sequence[Sequence[Scan]]) -> tuple[Scan, ...]:
    """With numbers that come after those of earlier observations, if these have any.

    One that overlaps an earlier scan of its source, as in another band, is that scan.
    """
    taken = [max((one.number or 0 for one in own), default=0) for own in earlier]
    shift = max(0, max(taken) + 1 - min((one.number or 0 for one in scans), default=0))
    known: dict[tuple[int, int], list[tuple[float, float, int]]] = {}
    for one in chain.from_iterable(earlier):
        known.setdefault((one.subarray, one.source), []).append(
            (one.start, one.stop, one.number or NO_SCAN)
        )
    lanes = {lane: np.array(own).T for lane, own in known.items()}

    def number(scan: Scan) -> int | None:
        if not all(taken) or scan.number is None:
            return None
        starts, stops, numbers = lanes.get((scan.subarray, scan.source), np.empty((3, 0)))
        same = numbers[(starts <= scan.stop + _SAME_TIME) & (stops >= scan.start - _SAME_TIME)]
        return int(same[0]) if len(same) else scan.number + shift

    return tuple(evolve(one, number=number(one)) for one in scans)
