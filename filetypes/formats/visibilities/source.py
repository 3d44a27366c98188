"""Visibility records from a FITS file of any form."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from elfs import kernels
from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.errors import warn
from elfs.kernels.fields import field_pieces
from elfs.records.sources.base import Batch
from elfs.records.sources.joining import common_type
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array, running_total, subset
from elfs.support.parallel import map_waves
from elfs.support.resources import MIB
from filetypes.fits_syntax.hdus import HDU
from filetypes.formats.visibilities.random_parameters import Parameters
from filetypes.formats.visibilities.rows import RowTable
from filetypes.interferometry.described import DescribedSource
from filetypes.interferometry.fits_tables.antennas import antenna_numbers
from filetypes.interferometry.fits_tables.describing import Contents, describe
from filetypes.interferometry.fits_tables.keywords import named
from filetypes.interferometry.header_entries import entries
from filetypes.interferometry.kept import fits_tables
from filetypes.interferometry.observation.scans import ScanFinder

_LEADING_FIELDS = ("time", "baseline", "ant1", "ant2", "subarray")
_OF_SCANS = "time", "subarray", "source", "inttim"


class VisibilitySource(DescribedSource):
    """One record for each row and polarization, in the order of the file."""

    def __init__(
        self, device: Device, hdus: list[HDU], tables: Sequence[RowTable], options: ReadOptions
    ) -> None:
        self._device, self._hdus, self._tables = device, hdus, tables
        self.axes = tables[0].axes
        for table in tables:
            if table.axes.signature != self.axes.signature:
                raise table.hdu.fault("the polarizations or channels differ from the first table's")
        self.granule = len(self.axes.polarizations)
        numbers = antenna_numbers(hdus)
        self._parameters = [Parameters(t.hdu, t.parameters, numbers, options) for t in tables]
        types = [_record_type(*pair) for pair in zip(tables, self._parameters, strict=True)]
        self.dtype = common_type(
            types, [f"table {n + 1} of {device.name}" for n in range(len(types))]
        )
        self._before = running_total(np.array([table.count for table in tables]))
        contents = self._scan_parameters(options, finder := ScanFinder())
        self.reference_jd = contents.reference_jd
        _warn_of_flags(hdus, device.name)
        _warn_of_pieces([hdus[0], tables[0].hdu], device.name)
        cards = tables[0].hdu.over(hdus[0])
        self.observation = describe(cards, hdus, contents, lambda it: warn(f"{device.name} {it}"))
        scans = finder.to_store(self.observation.scans, self.reference_jd - 0.5)
        self.observation = evolve(self.observation, scans=scans)
        self.header = entries(self.observation)

    def __len__(self) -> int:
        return int(self._before[-1]) * self.granule

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        rows = max(1, size // (self.dtype.itemsize * self.granule))
        for first, last in zip(self._before.tolist(), self._before[1:].tolist(), strict=False):
            for start in range(first, last, rows):
                yield start * self.granule, min(last, start + rows) * self.granule

    def batch(self, start: int, stop: int) -> "_Rows":
        at = int(self._before.searchsorted(start // self.granule, "right")) - 1
        first, count = start // self.granule - int(self._before[at]), (stop - start) // self.granule
        return _Rows(self, self._tables[at], self._parameters[at], first, count)

    def save_tables(self, writer: ContainerWriter, number: int) -> None:
        """Keep the header and every extension but the visibilities, byte for byte."""
        size, data = self._device.size(), [table.hdu for table in self._tables]
        ends = [*(hdu.start for hdu in self._hdus[1:]), size]
        chunks = (
            self._device.read(at, min(MIB, end - at))
            for hdu, end in zip(self._hdus, ends, strict=True)
            if hdu.start and hdu not in data
            for at in range(hdu.start, end, MIB)
        )
        header, extensions = fits_tables(number)
        writer.write_blob(header, [self._hdus[0].raw_header])
        writer.write_blob(extensions, chunks)

    def _scan_parameters(self, options: ReadOptions, finder: ScanFinder) -> Contents:
        """Times count from the midnight before the earliest row."""
        used: dict[str, set[int]] = {"source": set(), "freqsel": set()}
        self.reference_jd = 0.5

        def scan(span: tuple[int, int]) -> tuple[int, float, float]:
            rows = self.batch(*span)
            for field, numbers in used.items():
                values = rows.values(field)[0]
                numbers.update(values[np.diff(values, prepend=values[0] + 0.5) != 0].tolist())
            finder.add({name: rows.values(name)[0] for name in _OF_SCANS})
            days = rows.values("time")[0]
            days = days[np.isfinite(days)]
            return span[1], float(days.min(initial=np.inf)), float(days.max(initial=-np.inf))

        first, last, resources = np.inf, -np.inf, options.resources
        spans = self.spans(2 * resources.batch_bytes)
        for done, earliest, latest in map_waves(scan, spans, resources.threads):
            first, last = min(first, earliest), max(last, latest)
            options.progress("Reading dates", done, len(self))
        day = math.floor(first) if first <= last else 2451544
        span = (first - day, last - day) if first <= last else None
        return Contents(day + 0.5, span, used["source"], used["freqsel"])


def _warn_of_flags(hdus: Sequence[HDU], path: str) -> None:
    """A flag table changes what the weights mean, and we do not apply it."""
    if flags := named(hdus, "AIPS FG", "FLAG"):
        warn(
            f"{path} has a flag table ({flags[-1].name}, {flags[-1].shape[-1]:,} rows), which is "
            "kept but not applied; apply_flag_table() or `elfs flag --table` applies it"
        )


def _warn_of_pieces(hdus: Sequence[HDU], path: str) -> None:
    """AIPS can split a data set over files, each of which looks whole."""
    text = " ".join(line for hdu in hdus for line in hdu.history)
    pieces = re.findall(r"NPIECE\s*=\s*(\d{1,9})", text)
    if pieces and int(pieces[-1]) > 1:
        warn(f"{path} is one of {int(pieces[-1])} pieces of a data set; convert them together")


def _record_type(table: RowTable, parameters: Parameters) -> np.dtype[Any]:
    fields: list[tuple[Any, ...]] = list(parameters.types.items())
    fields.insert(len(_LEADING_FIELDS), ("pol", "i1"))
    vis, weight = table.data_types()
    return np.dtype(
        [*fields, ("vis", vis, table.axes.spectrum), ("weight", weight, table.axes.spectrum)]
    )


class _Rows(Batch):
    """Whole rows. Their parameters are decoded once, not once for each polarization."""

    def __init__(
        self,
        source: VisibilitySource,
        table: RowTable,
        parameters: Parameters,
        first: int,
        count: int,
    ) -> None:
        self._source, self._table, self._parameters = source, table, parameters
        self._first, self._count = first, count
        self._rows: Array | None = None
        self._decoded: dict[str, Array] = {}

    def values(self, field: str) -> tuple[Array, int]:
        source = self._source
        if field == "pol":
            return source.axes.polarizations.astype(np.int8), self._count
        with np.errstate(invalid="ignore", over="ignore"):
            if field in ("vis", "weight"):
                return self._data(field).reshape(-1, *source.axes.spectrum), 1
            if field not in self._decoded:
                rows = self._read(with_data=False)
                self._decoded |= self._parameters.decode(rows, field, source.reference_jd)
            return self._decoded[field].astype(source.dtype[field], copy=False), source.granule

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        source = self._source
        self._read(with_data="vis" in fields or "weight" in fields)
        shared = [name for name in fields if name in self._parameters.types]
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

    def _data(self, field: str) -> Array:
        source, rows = self._source, self._read(with_data=True)
        out = np.empty((len(rows), source.granule, *source.axes.spectrum), source.dtype[field].base)
        if field == "vis":
            self._table.fill_visibilities(rows, out)
        else:
            out[:] = self._table.weights(rows)
        return out

    def _read(self, with_data: bool) -> Array:
        if self._rows is None or (with_data and self._rows.itemsize < self._table.row_bytes):
            self._rows = self._table.read(self._first, self._count, with_data)
        return self._rows
