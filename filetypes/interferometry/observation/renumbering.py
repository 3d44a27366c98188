"""Other numbers for antennas, sources and setups, in a description and in its records alike."""

from collections.abc import Callable, Mapping
from functools import partial

import attrs
import numpy as np
from attrs import evolve

from elfs.records.sources.distribution import count_values
from elfs.support.ndarrays import Array
from filetypes.interferometry import baselines
from filetypes.interferometry.observation.description import Observation, Shift, Target

NUMBERED = frozenset(["ant1", "ant2", "baseline", "source", "freqsel", "spw"])


@attrs.frozen
class Renumbering:
    """New numbers by old ones. Others stay."""

    antennas: Mapping[tuple[int, int], int] = attrs.Factory(dict)
    """By subarray and number. A subarray without antennas of its own has those of the first."""
    sources: Mapping[int, int] = attrs.Factory(dict)
    setups: Mapping[int, int] = attrs.Factory(dict)

    def __bool__(self) -> bool:
        pairs = [(old[1], new) for old, new in self.antennas.items()]
        return any(old != new for old, new in [*pairs, *self.sources.items(), *self.setups.items()])

    def antenna(self, subarray: int, number: int) -> int:
        """An antenna's new number."""
        return self.antennas.get((subarray, number), self.antennas.get((1, number), number))

    def source(self, number: int) -> int:
        """A source's new number."""
        return self.sources.get(number, number)

    def setup(self, number: int) -> int:
        """A setup's new number."""
        return self.setups.get(number, number)

    def of_records(self, column: Callable[[str], Array], setup_field: str) -> dict[str, Array]:
        """Some fields of `NUMBERED`, given a way to get them and the subarrays as they were."""
        subarrays = column("subarray")
        found = {end: mapped_by(subarrays, column(end), self.antenna) for end in ("ant1", "ant2")}
        found["baseline"] = baselines.encode(found["ant1"], found["ant2"])
        found["source"] = mapped(column("source"), self.source)
        found[setup_field] = mapped(column(setup_field), self.setup)
        return found

    def of(self, observation: Observation) -> Observation:
        """The description of those records."""
        return evolve(
            observation,
            subarrays=tuple(
                evolve(one, reference_antenna=self.antenna(one.number, one.reference_antenna))
                if one.reference_antenna
                else one
                for one in observation.subarrays
            ),
            antennas=tuple(evolve(a, number=self.antenna(*a.place)) for a in observation.antennas),
            sources=tuple(map(self._of_source, observation.sources)),
            setups=tuple(evolve(one, number=self.setup(one.number)) for one in observation.setups),
            shifts=tuple(map(self._of_shift, observation.shifts)),
            scans=tuple(evolve(one, source=self.source(one.source)) for one in observation.scans),
        )

    def _of_source(self, source: Target) -> Target:
        spectra = (
            one if one.setup is None else evolve(one, setup=self.setup(one.setup))
            for one in source.spectra
        )
        return evolve(source, number=self.source(source.number), spectra=tuple(spectra))

    def _of_shift(self, shift: Shift) -> Shift:
        return evolve(
            shift,
            source=shift.source and self.source(shift.source),
            setup=shift.setup and self.setup(shift.setup),
            antennas=tuple(self.antenna(shift.subarray, number) for number in shift.antennas),
        )


def mapped(numbers: Array, translate: Callable[[int], int]) -> Array:
    """Asks once for each distinct number."""
    distinct = count_values(numbers)[0]
    found = [translate(number) for number in distinct.tolist()]
    if found == distinct.tolist():
        return numbers
    return np.array(found).take(distinct.searchsorted(numbers))


def mapped_by(subarrays: Array, numbers: Array, translate: Callable[[int, int], int]) -> Array:
    """As `mapped`, for numbers that mean something else in each subarray."""
    distinct = count_values(subarrays)[0].tolist()
    if len(distinct) == 1:
        return mapped(numbers, partial(translate, distinct[0]))
    translated = np.empty(len(numbers), np.int64)
    for subarray in distinct:
        own = subarrays == subarray
        translated[own] = mapped(numbers[own], partial(translate, subarray))
    return translated


def rebased(observation: Observation, reference_jd: float) -> Observation:
    """The same times, counted from another midnight."""
    days, span = observation.reference_jd - reference_jd, observation.span
    return evolve(
        observation,
        reference_jd=reference_jd,
        span=span and (span[0] + days, span[1] + days),
        table_origin=observation.table_origin + days,
        shifts=tuple(evolve(one, time=one.time + days) for one in observation.shifts),
        scans=tuple(evolve(s, start=s.start + days, stop=s.stop + days) for s in observation.scans),
    )
