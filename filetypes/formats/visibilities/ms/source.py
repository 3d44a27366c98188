"""Visibility records from a Measurement Set."""

import math
import os

import numpy as np

from elfs.base.formats import ReadOptions
from elfs.devices.folders import scratch_folder
from elfs.errors import FormatError, warn
from elfs.records.sources.sectioned import by_shape
from elfs.storage.writer import ContainerWriter
from filetypes.formats.archives import unpack_file
from filetypes.formats.visibilities.ms import codes, describing, kept
from filetypes.formats.visibilities.ms.columns import Columns
from filetypes.formats.visibilities.ms.contents import Contents
from filetypes.formats.visibilities.ms.rows import Description, Reading, SetRows
from filetypes.formats.visibilities.ms.shadow import is_table
from filetypes.formats.visibilities.ms.tables import SourceTables, Table, cells
from filetypes.formats.visibilities.row_source import leading_fields
from filetypes.interferometry.described import DescribedSections
from filetypes.interferometry.observation.description import Observation, Scan, Setup
from filetypes.interferometry.observation.sky import MJD_ZERO

_NEEDED = "ANTENNA", "FIELD", "DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION"
_EXPECTED = "FEED", "OBSERVATION", "POINTING", "SOURCE", "STATE"
_DAY_OF_NO_ROWS = 51544


def from_archive(path: str, label: str, options: ReadOptions) -> "MeasurementSet":
    """The one in a tar archive, at any depth. It is unpacked beside the target."""
    scratch = options.held.enter_context(scratch_folder(options.folder))
    unpack_file(path, scratch, label)
    found = []
    for folder, within, _ in os.walk(scratch):
        if is_table(folder):
            within.clear()
            found.append(folder)
    sets = [one for one in found if is_table(os.path.join(one, "DATA_DESCRIPTION"))] or found
    if len(sets) != 1:
        names = ", ".join(sorted(os.path.relpath(one, scratch) for one in sets))
        held = f"several Measurement Sets ({names})" if sets else "no Measurement Set"
        raise FormatError(f"{label} is a tar archive that holds {held}; unpack it")
    return MeasurementSet(sets[0], label, options)


class MeasurementSet(DescribedSections):
    """One record for each row and polarization."""

    def __init__(self, folder: str, label: str, options: ReadOptions) -> None:
        self._tables = tables = SourceTables(folder, label, options.folder, options.held)
        with tables.reading():
            self._columns = Columns(tables, options)
            self._listed = {name: self._needed(name) for name in _NEEDED}
            sizes = {name: table.nrows() for name, table in self._listed.items()}
            contents = Contents(tables, sizes, options.progress)
            used = {n: self._description(n) for n in sorted(contents.first_rows) or [0]}
            observation = self._described(contents, used)
        if not contents.first_rows:
            has_lock = os.path.exists(os.path.join(folder, "table.lock"))
            warn(
                f"{label} has no rows"
                + "; its table.lock, which counts them, is gone" * (not has_lock)
            )
        if gone := [one for one in _EXPECTED if not is_table(tables.subtables.get(one, folder))]:
            warn(f"these tables of {label} are missing: {', '.join(gone)}")
        channels = {setup.number: setup.shape[1] for setup in observation.setups}
        shapes: dict[tuple[int, int], dict[int, Description]] = {}
        for number, one in used.items():
            shapes.setdefault((channels[one.window], len(one.polarizations)), {})[number] = one
        reading = Reading(tables, self._columns, (observation.reference_jd - MJD_ZERO) * 86400)
        leading = leading_fields([sizes["FIELD"]], list(channels))
        parts = [
            SetRows(reading, own, contents.rows_of(own), self._columns.record_type(leading, length))
            for (length, _), own in shapes.items()
        ]
        super().__init__(observation, by_shape(parts, [label] * len(parts)))

    def save_tables(self, writer: ContainerWriter, number: int) -> None:
        columns = {self._columns.vis, *self._columns.by_field.values(), "UVW", "TIME"}
        kept.keep(self._tables, sorted(columns), writer, number)

    def _needed(self, name: str) -> Table:
        if (table := self._tables.subtable(name)) is None:
            raise self._tables.inconsistent(f"its table {name} is missing")
        return table

    def _description(self, number: int) -> Description:
        if number >= self._listed["DATA_DESCRIPTION"].nrows():
            raise self._tables.inconsistent("its table DATA_DESCRIPTION is empty")
        rows = {}
        for name in ("SPECTRAL_WINDOW", "POLARIZATION"):
            rows[name] = self._listed["DATA_DESCRIPTION"].getcell(f"{name}_ID", number)
            if not 0 <= rows[name] < self._listed[name].nrows():
                raise self._tables.inconsistent(
                    f"data description {number} has the {name}_ID {rows[name]}, "
                    f"but the table {name} has {self._listed[name].nrows():,} rows"
                )
        hands = describing.polarizations(self._listed["POLARIZATION"], rows["POLARIZATION"])
        window = describing.window(self._listed["SPECTRAL_WINDOW"], rows["SPECTRAL_WINDOW"])
        if not hands or not len(window.frequencies) or max(map(abs, hands)) > 127:
            raise self._tables.inconsistent(
                f"data description {number} has no channels, or no valid polarizations"
            )
        return Description(rows["SPECTRAL_WINDOW"], hands)

    def _described(self, contents: Contents, used: dict[int, Description]) -> Observation:
        tables, listed = self._tables, self._listed
        times = np.array(list(contents.scans.values())).ravel()
        day = math.floor(times.min() / 86400) if len(times) else _DAY_OF_NO_ROWS

        def days(seconds: float) -> float:
            return (float(seconds) - day * 86400.0) / 86400

        antennas = describing.antennas(listed["ANTENNA"], tables.subtable("FEED"))
        subarray = describing.subarray(antennas, projects := tables.subtable("OBSERVATION"))
        scale = tables.main.getcolkeywords("TIME").get("MEASINFO", {}).get("Ref", "UTC").upper()
        stated = tables.main.getcolkeywords(self._columns.vis)
        unit = "".join(np.ravel(stated.get("UNIT", stated.get("QuantumUnits", "")))[:1])
        keywords = {"TELESCOP": subarray.name, "BUNIT": unit}
        keywords["OBSERVER"] = "".join(cells(projects, "OBSERVER", "")[:1])
        windows = sorted({one.window for one in used.values()})
        intents = tuple(cells(tables.subtable("STATE"), "OBS_MODE", ""))
        has_numbers = "scan_number" in self._columns.by_field
        scans = (
            Scan(
                days(ends[0]),
                days(ends[1]),
                source,
                array + 1,
                number if has_numbers else None,
                "".join(intents[state:][: state >= 0]),
            )
            for (source, array, number, state, _), ends in contents.scans.items()
        )
        return Observation(
            day + MJD_ZERO,
            tuple(dict.fromkeys(code for one in used.values() for code in one.polarizations)),
            codes.TIME_SCALES.get(scale, scale.lower()),
            (days(times.min()), days(times.max())) if len(times) else None,
            convention="ms",
            telescope=subarray.name,
            unit=unit,
            is_double=self._columns.is_double,
            column=self._columns.vis,
            has_weight_spectrum=self._columns.has_weight_spectrum,
            subarrays=(subarray,),
            antennas=antennas,
            sources=describing.sources(listed["FIELD"], tables.subtable("SOURCE"), tables.open),
            setups=tuple(
                Setup(n, (describing.window(listed["SPECTRAL_WINDOW"], n),)) for n in windows
            ),
            scans=tuple(sorted(scans, key=lambda one: one.start)),
            intents=intents,
            keywords={name: value for name, value in keywords.items() if value},
        )
