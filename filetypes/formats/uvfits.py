"""Visibility records from a UVFITS (random groups) file."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from elfs import kernels
from elfs.arrays import Array, as_bytes
from elfs.devices import Device
from elfs.parallel import map_waves
from elfs.records.layout import LARGEST_RECORD, field_pieces, storable, subset
from elfs.records.sources import Batch, Source
from elfs.resources import MIB, Progress, Resources
from elfs.storage.writer import ContainerWriter
from filetypes.formats import aips_tables
from filetypes.formats.fits_hdus import HDU
from filetypes.formats.random_parameters import Parameters
from filetypes.formats.visibility_axes import Axis, DataAxes
from filetypes.interferometry.visibilities import fits_tables

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_WEIGHT_SCALE = re.compile(r"AIPS\s+WTSCAL\s*=\s*([-+]?\d*\.?\d+\.?(?:[ED][-+]?\d+)?)")
_LEADING_FIELDS = ("time", "baseline", "ant1", "ant2", "subarray")
_WIDE_ROW = 16384  # Past this, reading each row's parameters alone beats reading the rows.


class UVFITSSource(Source):
    """One record for each row and polarization, in the order of the file."""

    def __init__(
        self, device: Device, hdus: list[HDU], resources: Resources, progress: Progress
    ) -> None:
        self._device = device
        self._hdus = hdus
        self._primary = primary = hdus[0]
        self._rows = int(primary.number("GCOUNT", 1))
        self.stored = np.dtype(_STORED_TYPES[int(primary.number("BITPIX"))])
        if math.prod(primary.shape[1:]) > 4 * LARGEST_RECORD or primary.number("PCOUNT", 0) > 999:
            raise primary.fault("a row is larger than the limit")
        self.axes = DataAxes([_axis(primary, n) for n in range(2, len(primary.shape) + 1)], primary)
        antennas = aips_tables.antennas(hdus)
        self.parameters = Parameters(primary, self.stored, {row["number"] for row in antennas})
        self.granule = len(self.axes.polarizations)
        self._row_length = self.parameters.count + self.axes.size
        self._scale, self._zero = primary.number("BSCALE", 1.0), primary.number("BZERO", 0.0)
        self._weight_scale = _weight_scale(primary)
        self.dtype = storable(np.dtype(self._fields()))
        self.reference_jd, used = self._scan_parameters(resources, progress)
        aips_tables.warn_of_flags(hdus, device.name)
        self.header = {
            "reference_jd": self.reference_jd,
            "time_scale": aips_tables.time_scale(hdus),
            "convention": "uvfits",
            "telescope": primary.text("TELESCOP"),
            "polarizations": self.axes.polarizations.astype(int).tolist(),
            "antennas": antennas,
            "sources": aips_tables.sources(hdus, used["source"]),
            "setups": aips_tables.setups(hdus, self.axes, used["freqsel"], device.name),
            "fits": primary.values,
        }

    def __len__(self) -> int:
        return self._rows * self.granule

    def batch(self, start: int, stop: int) -> Batch:
        return _Rows(self, start, stop)

    def save_extras(self, writer: ContainerWriter, observation: int = 0) -> None:
        """Keep the header and every extension, byte for byte."""
        size = self._device.size()
        first = self._hdus[1].start if len(self._hdus) > 1 else size
        chunks = (self._device.read(at, min(MIB, size - at)) for at in range(first, size, MIB))
        header, extensions = fits_tables(observation)
        writer.write_blob(header, [self._primary.raw_header])
        writer.write_blob(extensions, chunks)

    def read_rows(self, first: int, count: int, with_data: bool) -> Array:
        """Rows as stored: at least their parameters."""
        row_bytes = self._row_length * self.stored.itemsize
        offset = self._primary.data_start + first * row_bytes
        if with_data or row_bytes < _WIDE_ROW:
            rows = np.empty((count, self._row_length), self.stored)
            self._device.read_into(offset, rows)
            return rows
        rows = np.empty((count, self.parameters.count), self.stored)
        index, length = np.arange(count), rows[0].nbytes
        ranges = kernels.merge_ranges(
            offset + index * row_bytes, index * length, np.full(count, length)
        )
        self._device.read_ranges(ranges, as_bytes(rows))
        return rows

    def decode_data(self, rows: Array, field: str) -> Array:
        """`vis` or `weight`, with the axes row, polarization, IF and channel."""
        data = self.axes.arrange(rows[:, self.parameters.count :])
        out = np.empty(data.shape[:-1], self.dtype[field].base)
        if field == "vis":
            out.real, out.imag = self._scaled(data[..., 0]), self._scaled(data[..., 1])
        else:
            out[:] = self._scaled(data[..., 2], self._weight_scale) if self.axes.parts == 3 else 1
        return out

    def _scaled(self, stored: Array, factor: float = 1.0) -> Array:
        if self.stored.kind == "f" and (self._scale, self._zero, factor) == (1, 0, 1):
            return stored
        values = stored.astype(np.float64) * self._scale
        if self._zero:
            values += self._zero
        if self.stored.kind != "f" and "BLANK" in self._primary.values:
            values[stored == self._primary.number("BLANK")] = np.nan
        return values * factor

    def _fields(self) -> list[tuple[Any, ...]]:
        """Single precision wherever it can tell all stored values apart."""
        if self.stored.kind == "f":
            is_single = self.stored.itemsize == 4 and (self._scale, self._zero) == (1, 0)
        else:
            is_single = self.stored.itemsize <= 2 and abs(self._zero) <= abs(self._scale) * 2**16
        single_weight = is_single and (self._weight_scale == 1 or self.stored.kind != "f")
        scalars = list(self.parameters.types.items())
        scalars.insert(len(_LEADING_FIELDS), ("pol", "i1"))
        return [
            *scalars,
            ("vis", "c8" if is_single else "c16", self.axes.spectrum),
            ("weight", "f4" if single_weight else "f8", self.axes.spectrum),
        ]

    def _scan_parameters(
        self, resources: Resources, progress: Progress
    ) -> tuple[float, dict[str, set[int]]]:
        """The midnight before the earliest row, and the sources and setups in use."""
        used: dict[str, set[int]] = {"source": set(), "freqsel": set()}
        step = max(1, resources.batch_bytes // (self._row_length * self.stored.itemsize))

        def scan(first: int) -> tuple[int, float]:
            rows = self.read_rows(first, min(step, self._rows - first), with_data=False)
            for field, numbers in used.items():
                values = self.parameters.decode(rows, field, 0.0)[field]
                numbers.update(values[np.diff(values, prepend=values[0] + 0.5) != 0].tolist())
            with np.errstate(invalid="ignore"):
                days = self.parameters.days_since(rows, 0.5)
            return first + len(rows), days.min(initial=np.inf, where=np.isfinite(days))

        earliest = np.inf
        for done, day in map_waves(scan, range(0, self._rows, step), resources.threads):
            earliest = min(earliest, day)
            progress("Reading dates", done, self._rows)
        return (math.floor(earliest) if np.isfinite(earliest) else 2451544) + 0.5, used


class _Rows(Batch):
    """Whole rows. Their parameters are decoded once, not once for each polarization."""

    def __init__(self, source: UVFITSSource, start: int, stop: int) -> None:
        self._source = source
        self._first, self._count = start // source.granule, (stop - start) // source.granule
        self._rows: Array | None = None
        self._decoded: dict[str, Array] = {}

    def values(self, field: str) -> tuple[Array, int]:
        source = self._source
        if field == "pol":
            return source.axes.polarizations.astype(np.int8), self._count
        with np.errstate(invalid="ignore", over="ignore"):
            if field in ("vis", "weight"):
                data = source.decode_data(self._read(with_data=True), field)
                return data.reshape(-1, *source.axes.spectrum), 1
            if field not in self._decoded:
                rows = self._read(with_data=False)
                self._decoded |= source.parameters.decode(rows, field, source.reference_jd)
            return self._decoded[field].astype(source.dtype[field], copy=False), source.granule

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        source = self._source
        self._read(with_data="vis" in fields or "weight" in fields)
        shared = [name for name in fields if name in source.parameters.types]
        per_row = np.empty(self._count, subset(records.dtype, shared))
        for name in shared:
            per_row[name] = self.values(name)[0]
        pieces = field_pieces(per_row.dtype, records.dtype, shared)
        for at, code in enumerate(source.axes.polarizations):
            kernels.copy_rows(per_row, records[at :: source.granule], None, pieces)
            if "pol" in fields:
                records["pol"][at :: source.granule] = code
        for name in {"vis", "weight"}.intersection(fields):
            records[name] = self.values(name)[0]

    def _read(self, with_data: bool) -> Array:
        source = self._source
        if self._rows is None or (with_data and self._rows.shape[1] == source.parameters.count):
            self._rows = source.read_rows(self._first, self._count, with_data)
        return self._rows


def _axis(hdu: HDU, n: int) -> Axis:
    name, length = hdu.text(f"CTYPE{n}").upper(), hdu.shape[n - 1]
    name = "FREQ" if name.startswith("FREQ") else name
    if name not in ("STOKES", "FREQ"):
        return Axis(name, length)
    value = hdu.number(f"CRVAL{n}")
    step = hdu.number(f"CDELT{n}", -1.0 if name == "STOKES" and value < 0 else 1.0)
    return Axis(name, length, value, step, hdu.number(f"CRPIX{n}", 1.0))


def _weight_scale(hdu: HDU) -> float:
    """The last such card counts: earlier ones are the history of earlier copies."""
    stated: Iterator[re.Match[str] | None] = map(
        _WEIGHT_SCALE.match, map(str.strip, reversed(hdu.history))
    )
    return next((float(match[1].replace("D", "E")) for match in stated if match), 1.0)
