"""Writes a window of visibilities as UVFITS."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import BinaryIO

import numpy as np

from elfs import kernels
from elfs.base.formats import Window, reported
from elfs.errors import ArgumentError, warn
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey
from elfs.support.ndarrays import Array, as_bytes, join, names_of, starts_of
from elfs.support.resources import Progress
from filetypes.formats.fits.writer import pad
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.uvfits import conforming
from filetypes.formats.visibilities.uvfits.carried import CarriedTables
from filetypes.formats.visibilities.uvfits.header import Groups, Stokes, primary_header
from filetypes.formats.visibilities.uvfits.index import ScanIndex
from filetypes.formats.visibilities.uvfits.tables import write_tables
from filetypes.interferometry.kept import kept_history
from filetypes.interferometry.observation.description import LIGHT_SPEED

_ROW_ORDER = ("time", "subarray", "baseline", "source", "freqsel")
_NOT_PARAMETERS = ("pol", "vis", "weight", "ant1", "ant2")
_MOST_SUBARRAYS = 99


class UVFITSWriter:
    """Gathers records into rows in time order. A polarization that a row lacks gets weight 0."""

    def __init__(self, window: Window, single: bool) -> None:
        """`single` rounds data that the source held in double precision."""
        self._excerpt = excerpt = Excerpt(window, "UVFITS")
        self._dtype = excerpt.window.dtype
        if any(len(np.unique(np.diff(one.channels))) > 1 for one in excerpt.samples.values()):
            raise ArgumentError("UVFITS needs evenly spaced channels")
        conforming.spacings(excerpt.observation)
        excerpt.renumber(conforming.numbers_for(excerpt.observation))
        self._stokes = Stokes.covering(excerpt.polarizations)
        self._carried = CarriedTables(excerpt, self._stokes.codes)
        self._observation = conforming.conformed(excerpt.observation, self._carried.has_delays)
        self._scalars = [name for name in names_of(self._dtype) if name not in _NOT_PARAMETERS]
        self._stored = np.dtype(">f8" if self._observation.is_double and not single else ">f4")
        self._packs_baselines = all(
            one.number <= conforming.MOST_ANTENNAS and 0 < one.subarray <= _MOST_SUBARRAYS
            for one in self._observation.antennas
        )

    def write(self, stream: BinaryIO, progress: Progress) -> None:
        """Write the whole file."""
        for caution in self._cautions():
            warn(caution)
        excerpt, observation = self._excerpt, self._observation
        order = dict.fromkeys([*_ROW_ORDER, *self._scalars, "pol"])
        sorter = Sorter(self._dtype, list(map(SortKey, order)), excerpt.file.resources)
        parameters = [one[:3] for one in self._parameters(np.empty(0, self._dtype))]
        groups, history = Groups(self._stored.itemsize, self._stokes, parameters), self._history()
        stream.write(primary_header(observation, groups, 0, history))
        count, index = 0, ScanIndex(observation.scans)
        batches = reported(excerpt.window, progress, "Sorting")
        with closing(sorter.sort(batches, excerpt.count)) as ordered:
            for records, starts in self._whole_rows(ordered):
                rows = self._rows(records, starts, index)
                stream.write(as_bytes(rows).data)
                count += len(rows)
        pad(stream)
        write_tables(stream, observation)
        index.write(stream)
        self._carried.write(stream)
        stream.seek(0)
        stream.write(primary_header(observation, groups, count, history))

    def _cautions(self) -> Iterator[str]:
        yield from conforming.cautions(self._observation)
        if self._stored.itemsize == 8:
            yield (
                "the source's data were in double precision, and are written so; CASA needs "
                "single precision, which --single gives (in Python, single=True)"
            )
        if left_out := dict.fromkeys(self._carried.left_out):
            yield f"these tables of the source are left out of the export: {', '.join(left_out)}"

    def _history(self) -> list[str]:
        file = self._excerpt.file
        own = (kept_history(file.container, number, file.path) for number in self._excerpt.parts)
        return [
            *(line for lines in dict.fromkeys(map(tuple, own)) for line in lines),
            "Exported by ELFS",
        ]

    def _whole_rows(self, batches: Iterable[Array]) -> Iterator[tuple[Array, Array]]:
        """Whole rows of records with the same parameters, and a mask of where each starts."""
        held = np.empty(0, self._dtype)
        for batch in batches:
            records = join([held, batch], self._dtype)
            starts = np.zeros(len(records), bool)
            for name in self._scalars:
                bits = np.ascontiguousarray(records[name]).view(f"u{self._dtype[name].itemsize}")
                starts[1:] |= bits[1:] != bits[:-1]
            starts[:1] = True
            last = int(starts.nonzero()[0][-1]) if len(records) else 0
            held = records[last:]
            if last:
                yield records[:last], starts[:last]
        if len(held):
            yield held, np.arange(len(held)) == 0

    def _rows(self, records: Array, starts: Array, scans: ScanIndex) -> Array:
        # A polarization that occurs again under the same parameters begins another row.
        index, firsts = np.arange(len(records)), starts.nonzero()[0]
        is_new = starts | (np.diff(records["pol"], prepend=0) != 0)
        repeat = index - np.maximum.accumulate(index * is_new)
        depths = np.maximum.reduceat(repeat, firsts) + 1
        row = starts_of(depths)[starts.cumsum() - 1] + repeat
        data = np.zeros(
            (depths.sum(), *self._dtype["vis"].shape, self._stokes.length, 3), self._stored
        )
        vis = (
            records["vis"].conj() if self._observation.convention == "fits-idi" else records["vis"]
        )
        pol = (records["pol"].astype(int) - self._stokes.first) // self._stokes.step
        with np.errstate(over="ignore"):
            data[row, :, :, pol] = np.stack([vis.real, vis.imag, records["weight"]], axis=-1)
        leading = kernels.take_rows(records, firsts.repeat(depths))
        self._excerpt.restate(leading)
        scans.add(leading)
        columns = [values for *_, values in self._parameters(leading)]
        return np.concatenate(
            [np.transpose(columns), data.reshape(len(data), -1)], 1, dtype=self._stored
        )

    def _parameters(self, rows: Array) -> list[tuple[str, float, float, Array]]:
        """Names, scales, zeros and values. Doubles go as two singles, which readers sum."""
        observation = self._observation
        suffix = "---NCP" if observation.projection == "NCP" else ""
        found = [(2 * axis.upper() + suffix, 1 / LIGHT_SPEED, 0.0, rows[axis]) for axis in "uvw"]
        found.append(("DATE", 1.0, observation.reference_jd, rows["time"]))
        if self._packs_baselines:
            found.append(("BASELINE", 1.0, 0.0, self._baselines(rows)))
        else:
            fields = {"ANTENNA1": "ant1", "ANTENNA2": "ant2", "SUBARRAY": "subarray"}
            found += [(name, 1.0, 0.0, rows[field]) for name, field in fields.items()]
        omitted = {"time", "baseline", "subarray", "u", "v", "w"}
        omitted |= set() if conforming.lists_sources(observation) else {"source"}
        if not any(self._excerpt.file.store.layout.constants.get("inttim", b"known")):
            omitted.add("inttim")
        found += [
            (name.upper().rstrip("_"), 1.0, 0.0, rows[name])
            for name in self._scalars
            if name not in omitted
        ]
        parameters = []
        for name, scale, zero, values in found:
            with np.errstate(invalid="ignore", over="ignore"):
                parameters.append((name, scale, zero, coarse := values.astype(self._stored)))
                if values.dtype.itemsize > self._stored.itemsize or name == "DATE":
                    parameters.append((name, scale, 0.0, np.nan_to_num(values - coarse)))
        return parameters

    def _baselines(self, rows: Array) -> Array:
        """Rounded up, as CASA cuts the hundredths off where it should round them."""
        exact = rows["baseline"] + (rows["subarray"] - 1) / 100
        stored = exact.astype(self._stored.newbyteorder("="))
        return np.asarray(np.where(stored < exact, np.nextafter(stored, np.inf), stored))
