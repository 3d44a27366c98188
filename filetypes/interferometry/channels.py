"""The IFs, channels and frequencies that a window keeps of each record.

A record's spectra are trimmed to a rectangle. A condition on frequency may choose only some of the
samples in that, and other ones in records that are tuned otherwise.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs.records.sources.distribution import kinds_of
from elfs.selecting.intervals import Intervals
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.merging import owners
from filetypes.interferometry.observation.offsets import Offsets, Tuning
from filetypes.interferometry.observation.trimming import binned

Kept = tuple[Array, Array]
"""The indices of some IFs, and of some channels."""


class Tuned(NamedTuple):
    """Arrays by IF and channel, or of length 1 along either, for each kind of record in a batch."""

    kinds: Array
    frequencies: Array
    chosen: Array
    ifs: Array
    channels: Array

    def each(self, by_kind: Array) -> Array:
        """One of them by record."""
        if len(by_kind) > 1:
            return np.asarray(by_kind[self.kinds])
        return np.broadcast_to(by_kind, (len(self.kinds), *by_kind.shape[1:]))


class Channels:
    """It reads nothing, so any thread may ask it, even in the middle of a scan."""

    def __init__(
        self,
        observations: Sequence[Observation],
        dtype: DType,
        kept: Mapping[tuple[int, ...], Kept],
        wanted: Intervals | None = None,
        bin_size: int = 1,
    ) -> None:
        """`kept` is by the stored shape. `bin_size` channels have been averaged into each."""
        self._observations, self._kept = observations, kept
        self._wanted, self._size = wanted, bin_size
        self._setups = {one.number: one for own in observations[::-1] for one in own.setups}
        self._offsets = list(map(Offsets, observations))
        self._setup_field = observations[0].setup_field
        fields = [self._setup_field, *("subarray", "source", "time") * any(self._offsets)]
        self.fields = tuple(name for name in fields if name in names_of(dtype)) or ("pol",)
        """Those that a batch needs."""

    def of(self, batch: Array) -> Tuned:
        """For records that come out in one shape."""
        columns = usual(batch)
        keys = [columns[self._setup_field]]
        if any(self._offsets):
            keys += list(self._shifts(columns).T)
        examples, kinds = kinds_of(*keys)
        own = (self._one(int(keys[0][at]), [one[at] for one in keys[1:]]) for at in examples)
        return Tuned(kinds, *map(np.array, zip(*own, strict=True)))

    def chosen(self, batch: Array) -> Array:
        """A mask of the samples that the window selects."""
        return (tuned := self.of(batch)).each(tuned.chosen)

    def _one(self, number: int, offsets: list[float]) -> tuple[Array, Array, Array, Array]:
        setup = self._setups.get(number)
        shape = setup.shape if setup and setup.shape in self._kept else next(iter(self._kept))
        grid = setup.frequencies if setup and setup.shape == shape else np.full(shape, np.nan)
        ifs, channels = self._kept[shape]
        grid = (grid + np.c_[offsets[: shape[0]] or [0.0]])[np.ix_(ifs, channels)]
        chosen = np.ones(grid.shape, bool) if self._wanted is None else self._wanted.contains(grid)
        if self._size > 1:
            grid, _, chosen = binned(grid, grid, chosen, self._size)
        return grid, chosen, ifs[:, None], channels[None, :: self._size]

    def _shifts(self, columns: Mapping[str, Array]) -> Array:
        """For each record and IF."""
        times, sources = columns["time"], columns["source"]
        found = np.zeros((len(times), max(shape[0] for shape in self._kept)))
        keys = [columns[name] for name in (self._setup_field, *Tuning._fields[1:])]
        examples, kinds = kinds_of(*keys)
        for at, is_own in owners(self._observations, times, sources).items():
            for kind in np.unique(kinds[is_own]).tolist():
                tuning = Tuning(*(int(one[examples[kind]]) for one in keys))
                rows = np.flatnonzero(is_own & (kinds == kind))
                offsets = self._offsets[at].each(tuning, times[rows])[:, : found.shape[1]]
                found[rows, : offsets.shape[1]] = offsets
        return found


def usual(batch: Array) -> dict[str, Array]:
    """The columns of a batch. Those that only converted files are sure to have are else all 1."""
    ones = np.broadcast_to(np.int16(1), len(batch))
    columns = dict.fromkeys(("subarray", "source", "freqsel", "spw", "inttim"), ones)
    return columns | {name: batch[name] for name in names_of(batch.dtype)}
