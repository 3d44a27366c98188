"""The windows of a UVH5 file that have one number of channels, as records."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs.errors import warn
from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array, DType
from filetypes.formats.visibilities.row_source import RowBatch, RowSource, put_weights
from filetypes.formats.visibilities.uvh5.cubes import Cube
from filetypes.formats.visibilities.uvh5.describing import Band
from filetypes.formats.visibilities.uvh5.header import AIM, BY_ROW, Header
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.pointing import aims


class Reading(NamedTuple):
    """What the windows of every shape share."""

    header: Header
    cubes: Mapping[str, Cube]
    observation: Observation


def by_row(header: Header, field: str, rows: slice, lone_source: int) -> Array:
    """One of `BY_ROW` or `AIM`. Old files have one integration time, and one source."""
    name, count = (BY_ROW | AIM)[field], rows.stop - rows.start
    if field == "source" and name not in header:
        return np.full(count, lone_source)
    dataset = header.dataset(name)
    return np.ravel(dataset[rows]) if dataset.size > 1 else header.numbers(name, count)


class BandRows(RowSource):
    """Each of the file's rows counts once for each band."""

    def __init__(self, reading: Reading, bands: Sequence[Band], dtype: DType) -> None:
        rows = reading.header.dataset("time_array").size
        super().__init__(dtype, rows * len(bands), len(bands[0].polarizations))
        self.reading, self.width = reading, len(bands)
        self.numbers = np.array([band.number for band in bands])
        self.channels = np.array([band.channels for band in bands])
        self.polarizations = np.array([band.polarizations for band in bands])
        self.has_warned = False

    def rows(self, first: int, count: int) -> RowBatch:
        return _Batch(self, first, count)


class _Batch(RowBatch):
    def __init__(self, source: BandRows, first: int, count: int) -> None:
        super().__init__(source, count)
        self._source, (self._header, self._cubes, self._observation) = source, source.reading
        rows, self._bands = np.divmod(np.arange(first, first + count), source.width)
        self._rows, self._places = slice(int(rows[0]), int(rows[-1]) + 1), rows - rows[0]

    def read_scalars(self, field: str) -> dict[str, Array]:
        source, observation = self._source, self._observation
        if field in ("spw", "pol"):
            return {"spw": source.numbers[self._bands], "pol": source.polarizations[self._bands]}
        if field in ("subarray", "freqsel"):
            return {field: np.ones(self.count, np.int16)}
        if field in AIM and AIM[field] not in self._header:
            return self._computed_aim()
        with self._header.reading():
            if field in ("u", "v", "w"):
                stored = self._header.dataset("uvw_array")
                is_usual = stored.shape[1] == 3
                uvw = stored[self._rows] if is_usual else stored[:, self._rows].T
                return dict(zip("uvw", uvw[self._places].T, strict=True))
            values = by_row(self._header, field, self._rows, observation.sources[0].number)
        values = values.astype(float) - observation.reference_jd if field == "time" else values
        return {field: values[self._places]}

    def read_spectra(self, field: str, out: Array) -> None:
        if field == "vis":
            values = self._spectra("visdata")
            if names := values.dtype.names:
                out.real, out.imag = values[names[0]], values[names[1]]
            else:
                out[...] = values
            return
        samples = self._spectra("nsamples")
        if np.fmin.reduce(samples, None) < 0:  # The ATA has written such numbers for good data.
            samples = np.abs(samples)
            if not self._source.has_warned:
                self._source.has_warned = True
                warn(
                    f"{self._header.label} has negative nsamples; their magnitudes are the weights"
                )
        put_weights(samples, self._spectra("flags") != 0, out)

    def _spectra(self, name: str) -> Array:
        first, count = self._rows.start, self._rows.stop - self._rows.start
        bands = slice(self._bands[0], self._bands[-1] + 1) if count == 1 else slice(None)
        channels = self._source.channels[bands]
        with self._header.reading():
            values = self._cubes[name].read(first, count, channels.ravel())
        values = values.reshape(-1, channels.shape[1], self._hands)
        return values[self._bands[0] * (count > 1) :][: self.count].transpose(0, 2, 1)

    def _computed_aim(self) -> dict[str, Array]:
        """What the file does not state."""
        examples, kinds = kinds_of(self.scalar("time"), self.scalar("source"))
        sidereal = self.scalar("lst")[examples] if AIM["lst"] in self._header else None
        times, sources = (self.scalar(name)[examples] for name in ("time", "source"))
        found = zip(AIM, aims(self._observation, times, sources, sidereal), strict=True)
        return {name: values[kinds] for name, values in found if AIM[name] not in self._header}
