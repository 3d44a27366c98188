"""Every IF of every setup as a spectral window of its own, as formats without IFs have them."""

import numpy as np
from attrs import evolve

from elfs.errors import ArgumentError, warn
from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.interferometry.observation.description import Numbers, SpectralWindow
from filetypes.interferometry.observation.offsets import Offsets, Tuning


class Bands:
    """A setup that is tuned in several ways, by source or subarray, has windows for each."""

    def __init__(self, excerpt: Excerpt) -> None:
        observation = excerpt.observation
        self._fields = observation.setup_field, *Tuning._fields[1:]
        self.windows: list[SpectralWindow] = []
        self.setups: list[int] = []
        """The number of each window's."""
        self._firsts: dict[Tuning, int] = {}
        setups, offsets = {one.number: one for one in observation.setups}, Offsets(observation)
        known: dict[tuple[int, Numbers], int] = {}
        used = {Tuning(*one) for one in excerpt.examples()[list(self._fields)].tolist()}
        drift = 0.0
        listed = (one.number for part in excerpt.parts.values() for one in part.setups)
        ranks = {number: at for at, number in enumerate(dict.fromkeys(listed))}
        in_order = sorted(used, key=lambda one: (ranks.get(one.freqsel, len(ranks)), one))
        for tuning in in_order or [Tuning(number, 1, 1) for number in setups]:
            if tuning.freqsel not in setups:
                raise ArgumentError(
                    f"the header of {excerpt.file.path} gives no frequencies for "
                    f"{self._fields[0]} {tuning.freqsel}"
                )
            shifts = offsets.during(tuning, *observation.span or (-np.inf, np.inf))
            drift, mean = max(drift, np.ptp(shifts, axis=0).max()), tuple(shifts.mean(0).tolist())
            self._firsts[tuning] = known.setdefault((tuning.freqsel, mean), len(self.windows))
            if self._firsts[tuning] == len(self.windows):
                own = zip(setups[tuning.freqsel].windows, mean, strict=True)
                self.windows += [evolve(one, frequencies=one.frequencies + hz) for one, hz in own]
                self.setups += [tuning.freqsel] * len(mean)
        if drift:
            warn(
                f"the frequencies drift by {drift:,.6g} Hz within the window; their mean is written"
            )

    def first(self, scalars: Array) -> Array:
        """For each of some restated records, the window of its first IF. The others follow."""
        examples, kinds = kinds_of(*(scalars[name] for name in self._fields))
        tunings = scalars[list(self._fields)][examples].tolist()
        return np.array([self._firsts[Tuning(*one)] for one in tunings], np.int64)[kinds]
