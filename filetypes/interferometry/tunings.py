"""The frequency of each IF and channel, which may depend on setup, subarray, source and time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from math import prod

import numpy as np
from attrs import evolve

from elfs.errors import ArgumentError, warn
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.interferometry.observation.description import Numbers, Observation
from filetypes.interferometry.observation.offsets import Offsets, Tuning

Owned = Callable[[Selection, Sequence[str]], Iterable[tuple[int, Array]]]
"""Gives some fields of a selection's records, a batch at a time, with their observation."""

_Found = dict[Tuning, set[Numbers]]
"""For each tuning, the offsets that it may have."""


class Tunings:
    """Answers `frequencies`, and conditions on frequency, for the records of one shape."""

    def __init__(self, observations: Sequence[Observation], dtype: DType, path: str) -> None:
        self._observations, self._dtype, self._path = observations, dtype, path
        shape, setup_field = dtype["vis"].shape, observations[0].setup_field
        fitting = [tuple(s for s in one.setups if s.shape == shape) for one in observations]
        pairs = zip(observations, fitting, strict=True)
        self._offsets = [Offsets(evolve(one, setups=setups)) for one, setups in pairs]
        listed = [setup for setups in fitting for setup in setups]
        earliest = {setup.number: setup for setup in listed[::-1]}
        self.setups = {setup.number: earliest[setup.number].frequencies for setup in listed}
        """The frequencies of each, before any offset."""
        fields = [setup_field, *Tuning._fields[1:]] if any(self._offsets) else [setup_field]
        self._fields = {name: at for at, name in enumerate(fields) if name in names_of(dtype)}
        """Those that tell tunings apart, each with its place in one."""
        self._is_alone = all(
            len(own) == len(one.setups) for own, one in zip(fitting, observations, strict=True)
        )

    def frequencies(self, selection: Selection, kept: tuple[Array, ...], owned: Owned) -> Array:
        """The frequencies at the `kept` indices, if they are the same for all records.

        The records are read only where the conditions leave that in doubt. Doppler tracking moves
        them all the time, by little, so it gives a mean and a warning.
        """
        found = self._allowed(selection) or self._allowed(EVERYTHING)
        if len(grids := self._grids(found, kept)) > 1:
            found = self._present(selection, owned) or dict(list(found.items())[:1])
            grids = self._grids(found, kept)
        if len(grids) == 1:
            return grids[0]
        spread = float(np.ptp(grids, axis=0).max())
        if any(len(offsets) > 1 for offsets in found.values()) and self._is_drift(found, kept):
            warn(f"the frequencies drift by {spread:,.6g} Hz within the window; this is their mean")
            return np.asarray(np.mean(grids, axis=0))
        varying = (name for name, at in self._fields.items() if len({one[at] for one in found}) > 1)
        fields = " and ".join(map(repr, varying))
        raise ArgumentError(f"the window's records differ in frequency; set {fields} to choose")

    def trim(self, selection: Selection, kept: tuple[Array, ...]) -> Selection:
        """Keep each tuning, and each `kept` IF and channel, in which a frequency matches."""
        wanted, selection = selection.conditions["frequency"], selection.without("frequency")
        candidates = np.zeros(self._dtype["vis"].shape, bool)
        candidates[kept] = True
        found, cells, fits = self._allowed(selection), np.zeros_like(candidates), {}
        for setup, offsets in _distinct(found):
            matches = wanted.contains(self.setups[setup] + np.c_[list(offsets)]) & candidates
            fits[setup, offsets] = matches.any()
            cells |= matches
        matching = [one for one in found if any(fits[one.freqsel, own] for own in found[one])]
        if len(matching) < len(found) and not (
            self._is_alone and len(self._allowed(EVERYTHING)) == 1
        ):
            selection = self._only(selection, matching)
        for dimension, across in (("if", 1), ("channel", 0)):
            indices = np.flatnonzero(cells.any(axis=across))
            selection = selection.narrowed(dimension, Intervals.of_values(indices))
        return selection

    def matching(self, selection: Selection) -> dict[int, Array]:
        """For each setup, a mask of the samples that can meet the condition on frequency."""
        wanted, masks = selection.conditions["frequency"], dict[int, Array]()
        for setup, offsets in _distinct(self._allowed(selection)):
            matches = wanted.contains(self.setups[setup] + np.c_[list(offsets)])
            masks[setup] = matches | masks.get(setup, False)
        return masks

    def middles(self) -> list[float]:
        """The frequency in the middle of the band, for every way in which it is tuned."""
        grids = (
            self.setups[n] + np.c_[list(own)] for n, own in _distinct(self._allowed(EVERYTHING))
        )
        return [float(middle_of(grid)) for grid in grids]

    def _only(self, selection: Selection, tunings: list[Tuning]) -> Selection:
        """Conditions on each field prune pages. A test does the rest, if they leave too much."""
        fields, places = list(self._fields), self._fields.values()
        numbers = [sorted({one[at] for one in tunings}) for at in places]
        for name, allowed in zip(fields, numbers, strict=True):
            selection = selection.narrowed(name, Intervals.of_values(np.array(allowed, int)))
        if prod(map(len, numbers)) <= len(tunings):
            return selection
        codes = _codes([np.array([one[at] for one in tunings]) for at in places])
        return selection.tested(fields, lambda r: np.isin(_codes([r[n] for n in fields]), codes))

    def _allowed(self, selection: Selection) -> _Found:
        """All that the conditions leave possible."""
        if not self.setups:
            raise ArgumentError(f"the header of {self._path} gives no frequencies")
        times = selection.conditions.get("time")
        pairs = times.pairs if times else ()
        first, last = (pairs[0][0], pairs[-1][1]) if pairs else (-np.inf, np.inf)
        none = (0.0,) * self._dtype["vis"].shape[0]
        found: _Found = {}
        if not any(self._offsets):
            found = {Tuning(number, 1, 1): {none} for number in self.setups}
        for offsets in self._offsets if not found else ():
            for tuning in offsets.tunings():
                own = offsets.during(tuning, first, last).tolist()
                found.setdefault(tuning, set()).update(map(tuple, own))
        for name in selection.conditions.keys() & self._fields.keys():
            numbers = np.array([one[self._fields[name]] for one in found], self._dtype[name])
            is_allowed = selection.conditions[name].contains(numbers)
            found = {one: found[one] for one, ok in zip(found, is_allowed, strict=True) if ok}
        return found

    def _present(self, selection: Selection, owned: Owned) -> _Found:
        """What the records have."""
        found: _Found = {}
        for number, records in owned(selection, list(self._fields)):
            offsets, known = self._offsets[number], self._observations[number].setups
            values = [np.unique(records[name]).tolist() for name in self._fields]
            for numbers in product(*values):
                own = dict(zip(self._fields, numbers, strict=True))
                tuning = Tuning(
                    *(
                        {at: own[name] for name, at in self._fields.items()}.get(at, 1)
                        for at in range(3)
                    )
                )
                is_own = np.all([records[name] == value for name, value in own.items()], axis=0)
                if is_own.any() and tuning.freqsel in self.setups:
                    is_known = any(one.number == tuning.freqsel for one in known)
                    shifts = offsets.at(tuning, records["time"][is_own]) if is_known else [[0.0]]
                    found.setdefault(tuning, set()).update(map(tuple, np.asarray(shifts).tolist()))
        return found

    def _grids(self, found: _Found, kept: tuple[Array, ...]) -> list[Array]:
        """The distinct ones."""
        grids = ((self.setups[setup] + np.c_[list(own)])[kept] for setup, own in _distinct(found))
        return list({grid.tobytes(): grid for grid in grids}.values())

    def _is_drift(self, found: _Found, kept: tuple[Array, ...]) -> bool:
        """Whether no choice of tuning would help, as their ranges all overlap."""
        each = [self._grids({tuning: offsets}, kept) for tuning, offsets in found.items()]
        lows, highs = ([reduce(own, axis=0) for own in each] for reduce in (np.min, np.max))
        return bool((np.max(lows, axis=0) <= np.min(highs, axis=0)).all())


def middle_of(frequencies: Array) -> Array:
    """Half way from the least to the greatest, along the last two axes."""
    return np.asarray((frequencies.min((-2, -1)) + frequencies.max((-2, -1))) / 2)


def _distinct(found: _Found) -> Iterator[tuple[int, Numbers]]:
    return iter(sorted({(one.freqsel, own) for one, offsets in found.items() for own in offsets}))


def _codes(columns: list[Array]) -> Array:
    """One integer for each row of numbers of 16 bits."""
    return np.asarray(sum(one.astype(np.int64) << 17 * at for at, one in enumerate(columns)))
