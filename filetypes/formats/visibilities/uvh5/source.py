"""Visibility records from a UVH5 file."""

import io
import math
from typing import Any

import numpy as np

from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError, warn
from elfs.storage.container import ATTACHED
from elfs.storage.writer import ContainerWriter
from elfs.support.extras import require
from elfs.support.ndarrays import DType
from elfs.support.resources import Progress
from filetypes.formats.visibilities.row_source import leading_fields
from filetypes.formats.visibilities.uvh5 import describing
from filetypes.formats.visibilities.uvh5.cubes import Cube, limit_index_cache
from filetypes.formats.visibilities.uvh5.header import AIM, BY_ROW, Header
from filetypes.formats.visibilities.uvh5.rows import BandRows, Reading, by_row
from filetypes.interferometry.baselines import HIGHEST_ANTENNA
from filetypes.interferometry.described import DescribedSections
from filetypes.interferometry.observation.description import Numbers, Observation, Setup
from filetypes.interferometry.observation.scans import ScanFinder

_CUBES = "visdata", "flags", "nsamples"
_HEADER_CACHE = 1 << 17
_BLOCK = 1 << 16
_BY_ROW = {*BY_ROW.values(), *AIM.values(), "uvw_array"}
_SCANS = "scan_number_array"
_UNITS = {"uncalib": "UNCALIB", "jy": "Jy"}


def header_name(observation: int) -> str:
    """The name under which a file keeps, as HDF5, all of a `Header` that is not in its records."""
    return f"{ATTACHED}uvh5 header {observation}"


def is_uvh5(path: str) -> bool:
    """Whether an HDF5 file has the marks of one. If it cannot be opened, it has not."""
    try:
        with require("h5py", "hdf5").File(path, "r") as file:
            return "Header/ant_1_array" in file and "Header/time_array" in file and "Data" in file
    except (OSError, RuntimeError, KeyError):
        return False


class UVH5Source(DescribedSections):
    """One record for each row, window and polarization."""

    def __init__(self, path: str, label: str, options: ReadOptions) -> None:
        for name in options.exclude:
            raise ArgumentError(f"{label} is UVH5, which has no column {name!r} to leave out")
        file = require("h5py", "hdf5").File(path, "r", rdcc_nbytes=_HEADER_CACHE)
        self._header = header = Header(options.held.enter_context(file)["Header"], label)
        with header.reading():
            limit_index_cache(file)
            bands = describing.bands(header)
            self._check_sizes(file)
            hands = len(bands[0].polarizations)
            cubes = {name: Cube(file["Data"][name], header, hands, options) for name in _CUBES}
            vis = self._complex_type(cubes["visdata"].dtype)
            observation = self._described(bands, vis.itemsize > 8, options.progress)
            others = [one for one in file if one not in ("Header", "Data")]
            others += [f"Data/{one}" for one in file["Data"] if one not in _CUBES]
        if others:
            warn(f"these parts of {label} are not UVH5, and are left out: {', '.join(others)}")
        fields = leading_fields([s.number for s in observation.sources], [b.number for b in bands])
        fields += [(name, "f8") for name in AIM]
        weight = np.result_type(cubes["nsamples"].dtype, np.float32)
        sections, reading = [], Reading(header, cubes, observation)
        for count in dict.fromkeys(len(band.channels) for band in bands):
            dtype = np.dtype([*fields, ("vis", vis, (1, count)), ("weight", weight, (1, count))])
            own = [band for band in bands if len(band.channels) == count]
            sections.append(BandRows(reading, own, dtype))
        super().__init__(observation, sections)

    def save_tables(self, writer: ContainerWriter, number: int) -> None:
        group, image = self._header.group, io.BytesIO()
        with self._header.reading(), require("h5py", "hdf5").File(image, "w") as kept:
            for name in (one for one in group if one not in _BY_ROW):
                group.copy(name, kept)
        writer.write_blob(header_name(number), [image.getvalue()])

    def _check_sizes(self, file: Any) -> None:
        header = self._header
        rows = header.dataset("time_array").size
        for name in (one for one in _CUBES if one not in file["Data"]):
            raise header.inconsistent(f"it has no Data/{name}")
        if header.dataset("uvw_array").shape not in ((rows, 3), (3, rows)):
            raise header.inconsistent(f"its uvw_array does not fit its {rows:,} rows")
        for name in (one for one in (*BY_ROW.values(), *AIM.values()) if one in header):
            size = header.dataset(name).size
            if size != rows and (size, name) != (1, BY_ROW["inttim"]):
                raise header.inconsistent(f"its {name} has {size:,} values for {rows:,} rows")

    def _complex_type(self, stored: DType) -> DType:
        """The narrowest that loses nothing."""
        parts = [stored[name] for name in stored.names or ()] or [stored]
        if (
            len(parts) > 2
            or len(stored.names or "ri") < 2
            or any(p.kind not in "iufc" for p in parts)
        ):
            raise self._header.inconsistent(f"its visdata has the type {stored}")
        return np.dtype("c16" if np.result_type(*parts, np.complex64).itemsize > 8 else "c8")

    def _described(
        self, bands: list[describing.Band], is_double: bool, progress: Progress
    ) -> Observation:
        header = self._header
        sources = [describing.source(*entry) for entry in header.catalogue().items()]
        dates = self._survey([one.number for one in sources], finder := ScanFinder(), progress)
        midnight = math.floor(dates[0] - 0.5) + 0.5 if dates else 2451544.5
        hands = list(dict.fromkeys(code for band in bands for code in band.polarizations))
        array, unit = describing.subarray(header), header.text("vis_units")
        unit = _UNITS.get(unit.lower(), unit)
        keywords = {"TELESCOP": array.name, "INSTRUME": header.text("instrument"), "BUNIT": unit}
        return Observation(
            midnight,
            tuple(hands),
            span=dates and (dates[0] - midnight, dates[1] - midnight),
            convention="uvh5",
            telescope=array.name,
            unit=unit,
            is_double=is_double,
            subarrays=(array,),
            antennas=describing.antennas(header, array, hands),
            sources=tuple(sources),
            setups=tuple(Setup(band.number, (band.window,)) for band in bands),
            scans=finder.to_store((), midnight),
            keywords={name: value for name, value in keywords.items() if value},
        )

    def _survey(self, sources: list[int], finder: ScanFinder, progress: Progress) -> Numbers | None:
        """Checks the rows' numbers, and gives their first and last Julian date."""
        header, first, last = self._header, np.inf, -np.inf
        total = header.dataset("time_array").size
        has_scans = _SCANS in header and header.dataset(_SCANS).shape == (total,)
        for start in range(0, total, _BLOCK):
            rows = slice(start, min(total, start + _BLOCK))
            for field in ("time", "ant1", "ant2", "source"):
                values = by_row(header, field, rows, sources[0])
                is_valid = (values >= 0) & (values <= (1e7 if field == "time" else HIGHEST_ANTENNA))
                is_valid = np.isin(values, sources) if field == "source" else is_valid
                for at in np.flatnonzero(~is_valid)[:1]:
                    raise header.inconsistent(
                        f"row {start + at:,} has the impossible {BY_ROW[field]} {values[at]}"
                    )
                if field == "time":
                    first, last = min(first, float(values.min())), max(last, float(values.max()))
            own = {
                name: by_row(header, name, rows, sources[0])
                for name in ("time", "source", "inttim")
            }
            numbers = header.dataset(_SCANS)[rows] if has_scans else None
            finder.add(own | {"subarray": np.ones(len(own["time"]), int)}, numbers)
            progress("Reading dates", rows.stop, total)
        return (first, last) if total else None
