"""Several observations of one file: whose a record is, and one description of them all."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from attrs import evolve

from elfs.errors import warn
from elfs.support.ndarrays import Array
from filetypes.interferometry.observation import matching
from filetypes.interferometry.observation.description import (
    Antenna,
    Observation,
    Setup,
    Shift,
    Subarray,
    Target,
)
from filetypes.interferometry.observation.renumbering import Renumbering
from filetypes.interferometry.observation.sky import SECOND

_Row = TypeVar("_Row")
_ALL_TIME = -np.inf, np.inf
_ROUNDING = 1e-3 * SECOND


def owners(observations: Sequence[Observation], times: Array, sources: Array) -> dict[int, Array]:
    """For each observation that has some of these records, a mask of them.

    Observations of one source at one time share its records. A record that was added later, at
    another time, goes to the nearest.
    """
    spans = np.array([one.span or _ALL_TIME for one in observations])
    spans += -_ROUNDING, _ROUNDING
    found, is_owned = {}, np.zeros(len(times), bool)
    reach = np.fmin.reduce(times, initial=np.inf), np.fmax.reduce(times, initial=-np.inf)
    for at in np.flatnonzero((spans[:, 0] <= reach[1]) & (spans[:, 1] >= reach[0])).tolist():
        is_own = (times >= spans[at, 0]) & (times <= spans[at, 1])
        if listed := [source.number for source in observations[at].sources]:
            is_own &= np.isin(sources, listed)
        if is_own.any():
            found[at] = is_own
            is_owned |= is_own
    if not is_owned.all():
        least, nearest = np.full(len(times), np.inf), np.zeros(len(times), int)
        for at, (first, last) in enumerate(spans):
            with np.errstate(invalid="ignore"):
                distance = np.maximum(first - times, times - last)
            nearest[distance < least] = at
            least = np.fmin(least, distance)
        for at in np.unique(nearest[~is_owned]).tolist():
            found[at] = found.get(at, False) | (~is_owned & (nearest == at))
    return found


def overlap(observations: Sequence[Observation]) -> bool:
    """Whether some of them share a time."""
    spans = np.array(sorted(one.span or _ALL_TIME for one in observations))
    return bool((spans[1:, 0] <= np.maximum.accumulate(spans[:-1, 1])).any())


def kept_apart(observations: Sequence[Observation]) -> list[Renumbering]:
    """For each, new numbers for what shares its number with something else in an earlier one.

    Appending prevents that, but in a file without descriptions names alone were matched.
    """
    antennas: dict[tuple[int, int], list[tuple[Antenna, int]]] = {}
    sources: dict[int, list[tuple[Target, int]]] = {}
    free_antenna = matching.free_numbers({a.number for one in observations for a in one.antennas})
    free_source = matching.free_numbers({s.number for one in observations for s in one.sources})

    def number(
        row: _Row, known: list[tuple[_Row, int]], is_same: Callable[[_Row, _Row], bool], own: int
    ) -> int:
        for other, given in known:
            if is_same(row, other):
                return given
        free = free_antenna if isinstance(row, Antenna) else free_source
        known.append((row, free(own) if known else own))
        return known[-1][1]

    setups = {setup.number for one in observations for setup in one.setups}

    def is_same_source(first: Target, second: Target) -> bool:
        return matching.is_same_source(first, second, setups)

    return [
        Renumbering(
            {
                a.place: number(
                    a, antennas.setdefault(a.place, []), matching.is_same_antenna, a.number
                )
                for a in one.antennas
                if not a.is_out
            },
            {
                s.number: number(s, sources.setdefault(s.number, []), is_same_source, s.number)
                for s in one.sources
            },
        )
        for one in observations
    ]


def merged(observations: Sequence[Observation]) -> Observation:
    """One description for the records of several. Of each number, the earliest row is taken."""
    first, *others = observations
    if not others:
        return first
    antennas = [antenna for one in observations for antenna in one.antennas]
    places = {antenna.place for antenna in antennas if not antenna.is_out}
    spans = np.array([one.span or _ALL_TIME for one in observations])
    return evolve(
        first,
        span=(float(spans.min()), float(spans.max())),
        unit=_common_unit(observations),
        is_double=any(one.is_double for one in observations),
        subarrays=tuple(map(_subarray, _grouped(s for o in observations for s in o.subarrays))),
        antennas=_distinct((a for a in antennas if not (a.is_out and a.place in places)), "place"),
        sources=_distinct((s for one in observations for s in one.sources), "number"),
        setups=tuple(map(_setup, _grouped(s for one in observations for s in one.setups))),
        shifts=_shifts(observations),
        scans=tuple(scan for one in observations for scan in one.scans),
        keywords={
            key: value
            for key, value in first.keywords.items()
            if all(one.keywords.get(key) == value for one in others)
        },
    )


def _grouped(rows: Iterable[_Row], key: str = "number") -> list[list[_Row]]:
    groups: dict[Hashable, list[_Row]] = {}
    for row in rows:
        groups.setdefault(getattr(row, key), []).append(row)
    return list(groups.values())


def _distinct(rows: Iterable[_Row], key: str) -> tuple[_Row, ...]:
    return tuple(group[0] for group in _grouped(rows, key))


def _subarray(versions: list[Subarray]) -> Subarray:
    first = versions[0]
    shares_centre = all(one.counts_from_centre and one.centre == first.centre for one in versions)
    return evolve(first, counts_from_centre=shares_centre)


def _setup(versions: list[Setup]) -> Setup:
    if len({tuple(window.velocity for window in one.windows) for one in versions}) == 1:
        return versions[0]
    velocities = [one.windows[0].velocity for one in versions]
    if any(velocity and velocity.rest_frequency for velocity in velocities):
        warn("the observations have different velocity references, so none is written")
    windows = tuple(evolve(window, velocity=None) for window in versions[0].windows)
    return evolve(versions[0], windows=windows)


def _common_unit(observations: Sequence[Observation]) -> str:
    units = {one.unit.upper() or "UNCALIB": one.unit for one in observations}
    if len(units) == 1:
        return observations[0].unit
    warn(f"the observations are in different units ({', '.join(units)}), so UNCALIB is written")
    return "UNCALIB"


def _shifts(observations: Sequence[Observation]) -> tuple[Shift, ...]:
    """An observation without shifts gets some of zero, or it would take the others' nearest."""
    shifts = [shift for one in observations for shift in one.shifts]
    zeros = (0.0,) * len(shifts[0].offsets) if shifts else ()
    for one in observations if shifts else ():
        shifts += [] if one.shifts else [Shift(time, 0.0, zeros) for time in one.span or ()]
    return tuple(sorted(shifts, key=lambda shift: shift.time))
