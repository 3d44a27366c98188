"""Writes a window of visibilities as UVFITS."""

from collections.abc import Iterator
from contextlib import closing
from typing import BinaryIO

import numpy as np

from elfs.base.formats import Window
from elfs.errors import ArgumentError, warn
from elfs.support.ndarrays import Array, as_bytes, names_of
from elfs.support.resources import Progress
from filetypes.formats.fits.writer import pad
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.gathering import Rows, RowShape, as_index, gathered
from filetypes.formats.visibilities.translation import Translation, is_on_the_sky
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
    """Gathers records into rows in time order. What a row lacks gets weight 0."""

    def __init__(self, window: Window, single: bool) -> None:
        """`single` rounds data that the source held in double precision."""
        self._excerpt = excerpt = Excerpt(window, "UVFITS")
        self._has_windows = excerpt.observation.setup_field == "spw"
        """If so, they become the IFs of one setup."""
        if any(len(np.unique(np.diff(one.channels))) > 1 for one in excerpt.samples.values()):
            raise ArgumentError("UVFITS needs evenly spaced channels")
        for one in excerpt.samples.values():
            if one.channel_count > 1 and len(one.channels) % one.bin_size:
                raise ArgumentError(
                    f"UVFITS needs evenly spaced channels, but {len(one.channels)} in bins of "
                    f"{one.bin_size} leave a shorter last; set 'channel' to whole bins"
                )
        conforming.check_shapes(excerpt.observation)
        excerpt.check_polarizations("UVFITS")
        excerpt.renumber(conforming.numbers_for(excerpt.observation))
        self._translation = Translation(excerpt, "UVFITS", is_on_the_sky, ("utc", "tai"))
        observation = self._translation.observation
        observation = conforming.in_one_setup(observation) if self._has_windows else observation
        self._stokes = Stokes.covering(excerpt.polarizations)
        self._carried = CarriedTables(excerpt, self._stokes.codes)
        self._observation = conforming.conformed(observation, self._carried.has_delays)
        own = (*_ROW_ORDER, "inttim", "u", "v", "w")
        self._scalars = [
            name
            for name in names_of(excerpt.file.dtype)
            if (name in own if self._has_windows else name not in _NOT_PARAMETERS)
        ]
        self._stored = np.dtype(">f8" if self._observation.is_double and not single else ">f4")
        self._loses_zeros = False
        self._packs_baselines = all(
            one.number <= conforming.MOST_ANTENNAS and 0 < one.subarray <= _MOST_SUBARRAYS
            for one in self._observation.antennas
        )

    def write(self, stream: BinaryIO, progress: Progress) -> None:
        """Write the whole file."""
        for caution in self._cautions():
            warn(caution)
        excerpt, observation = self._excerpt, self._observation
        parameters = self._parameters(np.empty(0, excerpt.scalar_type(self._scalars)))
        groups = Groups(self._stored.itemsize, self._stokes, [one[:3] for one in parameters])
        stream.write(primary_header(observation, groups, 0, history := self._history()))
        cell = (*observation.setups[0].shape, self._stokes.length, 3)
        row = np.dtype(
            [("parameters", self._stored, (len(parameters),)), ("data", self._stored, cell)]
        )
        shape = RowShape(
            _ROW_ORDER,
            [name for name in self._scalars if name not in _ROW_ORDER],
            ["spw", "pol"] if self._has_windows else ["pol"],
            ["vis", "weight"],
            row.itemsize,
        )
        count, done, index = 0, 0, ScanIndex(observation.scans)
        with closing(gathered(excerpt, shape)) as batches:
            for rows in batches:
                self._fill(stored := np.zeros(len(rows.leading), row), rows, index)
                stream.write(as_bytes(stored).data)
                count, done = count + len(stored), done + len(rows.scalars)
                progress("Writing", done, excerpt.count)
        if self._loses_zeros:
            warn("some samples have weight 0 without a flag; in UVFITS they count as flagged")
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
        yield from self._excerpt.other_spectra("UVFITS")
        if left_out := dict.fromkeys(self._carried.left_out):
            yield f"these tables of the source are left out of the export: {', '.join(left_out)}"

    def _history(self) -> list[str]:
        file = self._excerpt.file
        own = (kept_history(file.container, number, file.path) for number in self._excerpt.parts)
        return [
            *(line for lines in dict.fromkeys(map(tuple, own)) for line in lines),
            "Exported by ELFS",
        ]

    def _fill(self, stored: Array, rows: Rows, scans: ScanIndex) -> None:
        leading, delays = self._translation.rows(rows.leading)
        scans.add(leading)
        stored["parameters"] = np.transpose([values for *_, values in self._parameters(leading)])
        setups, scalars = self._observation.setups, rows.scalars
        firsts = scalars["spw"] - 1 if self._has_windows else np.zeros(len(scalars), int)
        for lane in rows.lanes(firsts, scalars["pol"]):
            example, at = lane.example[0], as_index(lane.rows)
            pol = (int(example["pol"]) - self._stokes.first) // self._stokes.step
            first = int(example["spw"]) - 1 if self._has_windows else 0
            ifs = slice(first, first + lane.records["vis"].shape[1])
            frequencies = setups[0].frequencies[ifs]
            vis = self._translation.vis(lane.records["vis"], frequencies, delays, at)
            if self._has_windows and not self._loses_zeros:
                weights = lane.records["weight"]
                self._loses_zeros = not weights.view(f"u{weights.itemsize}").all()
            with np.errstate(over="ignore"):
                for part, values in enumerate([vis.real, vis.imag, lane.records["weight"]]):
                    stored["data"][at, ifs, :, pol, part] = values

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
