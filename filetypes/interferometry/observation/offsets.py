"""What subarrays, sources and Doppler tracking add to the frequencies of a setup."""

from itertools import product
from typing import NamedTuple

import numpy as np
from attrs import evolve

from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import (
    Observation,
    Setup,
    Shift,
    SpectralWindow,
    Spectrum,
)


class Tuning(NamedTuple):
    """The fields of a record, besides its time, on which its frequencies depend."""

    freqsel: int
    """The number of the setup."""
    subarray: int
    source: int


class Offsets:
    """A record takes the shift that is nearest in time, averaged over the antennas."""

    def __init__(self, observation: Observation) -> None:
        self._windows = {one.number: len(one.windows) for one in observation.setups}
        self._subarrays = {one.number: one.frequency_offset for one in observation.subarrays}
        self._sources = {one.number: one for one in observation.sources}
        self._shifts: dict[tuple[int, ...], list[Shift]] = {}
        self._known: dict[Tuning, tuple[Array, Array]] = {}
        for shift in observation.shifts:
            self._shifts.setdefault((shift.setup, shift.subarray, shift.source), []).append(shift)

    def __bool__(self) -> bool:
        spectra = (one for source in self._sources.values() for one in source.spectra)
        return any([self._shifts, *self._subarrays.values(), *(one.offsets for one in spectra)])

    def tunings(self) -> list[Tuning]:
        """All that the observation's records can have."""
        numbers = self._windows, self._subarrays or [1], self._sources or [1]
        return [Tuning(*one) for one in product(*numbers)]

    def shifts(self, tuning: Tuning) -> list[Shift]:
        """Those that apply to a tuning."""
        keys = product(*({0, number} for number in tuning))
        return [shift for key in keys for shift in self._shifts.get(key, ())]

    def during(self, tuning: Tuning, first: float, last: float) -> Array:
        """The distinct offsets in a stretch of time, each a row with a value for each window."""
        times, offsets = self._series(tuning)
        low, high = nearest(times, np.array([first, last]))
        return np.unique(offsets[low : high + 1], axis=0)

    def at(self, tuning: Tuning, times: Array) -> Array:
        """The distinct offsets at some times."""
        known, offsets = self._series(tuning)
        return np.unique(offsets[np.unique(nearest(known, times))], axis=0)

    def each(self, tuning: Tuning, times: Array) -> Array:
        """The offsets at each of some times. A setup that is not listed has none."""
        if tuning.freqsel not in self._windows:
            return np.zeros((len(times), 1))
        known, offsets = self._series(tuning)
        return np.asarray(offsets[nearest(known, times)])

    def _series(self, tuning: Tuning) -> tuple[Array, Array]:
        if tuning not in self._known:
            self._known[tuning] = self._worked_out(tuning)
        return self._known[tuning]

    def _worked_out(self, tuning: Tuning) -> tuple[Array, Array]:
        fixed = np.full(self._windows[tuning.freqsel], self._subarrays.get(tuning.subarray, 0.0))
        if tuning.source in self._sources:
            fixed += self._sources[tuning.source].spectrum(tuning.freqsel).offsets or 0.0
        if not (shifts := self.shifts(tuning)):
            return np.zeros(1), fixed[None]
        times, at = np.unique([shift.time for shift in shifts], return_inverse=True)
        counts = np.array([len(shift.antennas) or 1 for shift in shifts])
        shares = counts / np.bincount(at, counts)[at]
        means = np.zeros((len(times), len(fixed)))
        np.add.at(means, at, shares[:, None] * [shift.offsets for shift in shifts])
        return times, fixed + means


def nearest(known: Array, times: Array) -> Array:
    """For each time, the index of the nearest among ascending ones."""
    return np.searchsorted((known[1:] + known[:-1]) / 2, times)


def folded(observation: Observation) -> Observation:
    """The same frequencies, with the offsets that all records share moved into the windows.

    Most programs read the windows alone.
    """
    offsets, setups, settled = Offsets(observation), [], set()
    if not offsets:
        return observation
    base = observation.subarrays[0].frequency_offset
    subarrays = [
        evolve(s, frequency_offset=s.frequency_offset - base) for s in observation.subarrays
    ]
    rest = Offsets(evolve(observation, subarrays=()))
    for setup in observation.setups:
        own = [one for one in offsets.tunings() if one.freqsel == setup.number]
        found = np.unique(np.vstack([rest.during(one, -np.inf, np.inf) for one in own]), axis=0)
        if len(found) == 1:
            settled.add(setup.number)
        setups.append(_moved(setup, base + found[0] * (len(found) == 1)))
    unsettled = [one.number for one in setups if one.number not in settled]
    sources = [
        evolve(one, spectra=tuple(_in_setup(one.spectrum(s.number), s, settled) for s in setups))
        for one in observation.sources
    ]
    shifts = [
        evolve(shift, setup=number)
        for shift, number in product(observation.shifts, unsettled)
        if shift.setup in (0, number)
    ]
    return evolve(
        observation,
        subarrays=tuple(subarrays),
        sources=tuple(sources),
        setups=tuple(setups),
        shifts=tuple(shifts),
    )


def _in_setup(spectrum: Spectrum, setup: Setup, settled: set[int]) -> Spectrum:
    offsets = () if setup.number in settled else spectrum.offsets
    return evolve(spectrum, setup=setup.number, offsets=offsets)


def _moved(setup: Setup, offsets: Array) -> Setup:
    def moved(window: SpectralWindow, offset: float) -> SpectralWindow:
        velocity = window.velocity
        velocity = velocity and evolve(velocity, frequency=velocity.frequency + offset)
        return evolve(window, frequencies=window.frequencies + offset, velocity=velocity)

    return evolve(setup, windows=tuple(map(moved, setup.windows, offsets.tolist())))
