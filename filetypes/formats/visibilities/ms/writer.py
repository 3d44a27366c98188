"""Writes a window of visibilities as a Measurement Set."""

import os
from collections.abc import Generator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from elfs.base.formats import Window
from elfs.errors import warn
from elfs.support.ndarrays import Array, names_of
from elfs.support.parallel import prefetched
from elfs.support.resources import Progress
from filetypes.formats.visibilities import numbering
from filetypes.formats.visibilities.bands import Bands
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.gathering import RowShape, gathered
from filetypes.formats.visibilities.ms import codes, kept, restoring, subtables
from filetypes.formats.visibilities.ms.cells import CellFiller, Filled
from filetypes.formats.visibilities.ms.columns import BY_HAND, field_name
from filetypes.formats.visibilities.ms.main_table import MainTable, definition, standard_columns
from filetypes.formats.visibilities.ms.products import Products
from filetypes.formats.visibilities.ms.restoring import JOINED, KeptTables
from filetypes.formats.visibilities.ms.tables import Table, casacore, link
from filetypes.formats.visibilities.scans import ScanCounter
from filetypes.formats.visibilities.translation import Translation, is_on_the_sky
from filetypes.formats.visibilities.uvfits.carried import caution_without_tables
from filetypes.interferometry.observation import merging
from filetypes.interferometry.observation.description import Target
from filetypes.interferometry.observation.renumbering import Renumbering

_SCALES = "utc", "tai", "ut1", "tt", "tdb"


class SetWriter:
    """One set goes out with its own subtables. Anything else gets them from its description."""

    def __init__(self, window: Window, single: bool) -> None:
        """`single` says that data in double precision may be rounded without a warning."""
        casacore()
        self._excerpt = excerpt = Excerpt(window, "a Measurement Set")
        own = restoring.own_numbers(excerpt)
        self._is_restored = own is not None
        excerpt.renumber(self._new_numbers() if own is None else own)
        self._bands = Bands(excerpt)
        scales = (excerpt.observation.time_scale,) if self._is_restored else _SCALES
        self._translation = Translation(excerpt, "a Measurement Set", self._can_state, scales)
        self._observation = observation = self._translation.observation
        self._fields = names_of(excerpt.file.dtype) if observation.convention == "ms" else ()
        """Those that may have come from columns."""
        self._spectra = {c.lower(): c for c in codes.SPECTRA if c.lower() in self._fields}
        is_alone = "data" not in self._fields and "float_data" not in self._fields
        is_own = observation.column == "FLOAT_DATA" or not is_alone
        self._spectra["vis"] = observation.column if is_own else "DATA"
        self._scans, self._feeds = ScanCounter(observation.scans), {0}
        self._offsets: dict[str, list[int]] = {}
        """For the columns of `JOINED`, where the rows of each observation begin."""
        if observation.is_double and not single:
            warn("a Measurement Set holds single precision, to which the source's data are rounded")

    def write(self, path: str, progress: Progress) -> None:
        """Make the folder."""
        excerpt, done = self._excerpt, 0
        for caution in caution_without_tables(excerpt, "a Measurement Set"):
            warn(caution)
        with ExitStack() as held:
            parts = [
                KeptTables(excerpt, number, os.path.dirname(path), held)
                for number in excerpt.parts
                if excerpt.file.container.has_table(kept.archive_name(number))
            ]
            self._columns = self._definitions(parts[0][kept.MAIN] if parts else None)
            cell = max(len(one.widths) for one in self._bands.windows), len(excerpt.polarizations)
            main = MainTable(path, self._columns, cell, held)
            tables = (
                self._restored(parts[0], main.table, held)
                if self._is_restored
                else self._built(parts, main.table, held)
            )
            batches = self._batches(self._products(tables), cell)
            depth = 2 * (excerpt.file.resources.threads > 1)
            for count, scalars, filled in held.enter_context(
                closing(prefetched(batches, depth) if depth else batches)
            ):
                main.add(scalars, filled.runs)
                progress("Writing", done := done + count, excerpt.count)
            if self._is_restored:
                parts[0].move_to(path)
            else:
                listed = subtables.described_rows(
                    self._observation, self._bands, sorted(self._feeds)
                )
                for name, rows in listed.items():
                    subtables.fill(tables[name], [] if tables[name].nrows() else rows)
            for name in dict.fromkeys(
                [*subtables.REQUIRED, *(parts[0].names if self._is_restored else ())]
            ):
                if os.path.isdir(os.path.join(path, name)):
                    link(main.table, name)

    def _new_numbers(self) -> Renumbering:
        """Antennas are rows, so those of FITS drop by one. Fields count from 0 without gaps."""
        whole = self._excerpt.observation
        is_from_1 = whole.setup_field == "freqsel" and min(one.number for one in whole.antennas) > 0
        sources = {one.number: new for new, one in enumerate(whole.sources)}
        return Renumbering(numbering.antenna_numbers(whole, -is_from_1), sources)

    def _can_state(self, source: Target) -> bool:
        """All fields have one frame, as uvw have."""
        frames = {subtables.frame_name(one) for one in self._excerpt.observation.sources}
        is_shared = len(frames) == 1 or subtables.frame_name(source) == "J2000"
        is_named = is_on_the_sky(source) and subtables.frame_name(source) is not None
        return self._is_restored or (is_named and is_shared)

    def _definitions(self, outline: Table | None) -> dict[str, Any]:
        """Of the main table's columns. `outline` is that of a source."""
        columns, observation = standard_columns(), self._observation
        for column in self._spectra.values():
            columns[column] = definition(np.dtype(codes.SPECTRA.get(column, "c8")), 2)
        if any(one.has_weight_spectrum for one in self._excerpt.parts.values()):
            columns["WEIGHT_SPECTRUM"] = definition(np.dtype("f4"), 2)
        columns["FLAG_CATEGORY"]["keywords"] = {"CATEGORY": ["FLAG_CMD", "ORIGINAL", "USER"]}
        for column in outline.colnames() if outline is not None else ():
            own = outline.getcoldesc(column)  # type: ignore[union-attr]
            if "ndim" not in own and field_name(column) in self._fields:
                columns.setdefault(column, own)
            if column in columns and (self._is_restored or column not in ("UVW", "TIME")):
                columns[column]["keywords"] |= own["keywords"]
        if not self._is_restored:
            subtables.set_frame(
                columns, "UVW", subtables.frame_name(observation.sources[0]) or "J2000"
            )
            for column in ("TIME", "TIME_CENTROID"):
                subtables.set_frame(columns, column, observation.time_scale.upper())
            if observation.unit.upper() not in ("", "UNCALIB"):
                unit = "Jy" if observation.unit.upper() == "JY" else observation.unit
                columns[self._spectra["vis"]]["keywords"] |= {"UNIT": unit, "QuantumUnits": unit}
        return columns

    def _restored(self, part: KeptTables, main: Table, held: ExitStack) -> Any:
        part.amend(self._observation)
        main.putkeywords(part[kept.MAIN].getkeywords())
        main.putinfo(part[kept.MAIN].info() | {"type": "Measurement Set"})
        for name in set(subtables.REQUIRED) - {*part.names, "SOURCE"}:
            subtables.create(main.name(), name, self._observation, held)
        return part

    def _built(self, parts: list[KeptTables], main: Table, held: ExitStack) -> Any:
        tables = {
            n: subtables.create(main.name(), n, self._observation, held) for n in subtables.REQUIRED
        }
        if (
            self._observation.convention != "ms"
        ):  # Or pyuvdata would guess from the antennas' order.
            main.putkeyword("pyuvdata_flip_conj", True)
        restoring.warn_of_dropped(parts)
        for name, column in JOINED.items() if len(parts) == len(self._excerpt.parts) else ():
            for part in parts:
                self._offsets.setdefault(column, []).append(tables[name].nrows())
                subtables.fill(tables[name], part.standard_rows(name, tables[name].colnames()))
        return tables

    def _products(self, tables: Any) -> Products:
        bands = range(len(self._bands.setups))
        numbers = dict(zip(bands, self._bands.setups if self._is_restored else bands, strict=True))
        return Products(
            self._excerpt,
            self._bands,
            numbers,
            (tables["DATA_DESCRIPTION"], tables["POLARIZATION"]),
        )

    def _batches(
        self, products: Products, cell: tuple[int, int]
    ) -> Generator[tuple[int, dict[str, Array], Filled], None, None]:
        """The number of records, and what they add to the table."""
        own = [field_name(name) for name, one in self._columns.items() if "ndim" not in one]
        shared = [
            "inttim",
            "u",
            "v",
            "w",
            "freqsel",
            *(name for name in own if name in self._fields),
        ]
        order = ["time", "subarray", self._observation.setup_field, "baseline", "source"]
        more = [*self._spectra, "weight", *(name for name in BY_HAND if name in self._fields)]
        size = max(setup.shape[0] for setup in self._observation.setups) * cell[0] * cell[1]
        shape = RowShape(order, shared, ["pol"], more, size * (8 * len(self._spectra) + 5))
        has_spectrum = "WEIGHT_SPECTRUM" in self._columns
        filler = CellFiller(self._bands, products, self._translation, self._spectra, has_spectrum)
        with closing(gathered(self._excerpt, shape)) as batches:
            for rows in batches:
                leading, delays = self._translation.rows(rows.leading)
                filled = filler.filled(rows, delays)
                yield len(rows.scalars), self._scalars(leading, filled), filled

    def _scalars(self, leading: Array, filled: Filled) -> dict[str, Array]:
        """The columns that have one shape in every row."""
        times, zeros = subtables.seconds(self._observation, leading["time"]), np.zeros(len(leading))
        found = {"TIME": times, "TIME_CENTROID": times, "ARRAY_ID": leading["subarray"] - 1}
        found |= {
            "ANTENNA1": leading["ant1"],
            "ANTENNA2": leading["ant2"],
            "FIELD_ID": leading["source"],
        }
        found |= dict.fromkeys(["EXPOSURE", "INTERVAL"], leading["inttim"])
        found |= dict.fromkeys(["FEED1", "FEED2", "OBSERVATION_ID"], zeros)
        found |= dict.fromkeys(["PROCESSOR_ID", "STATE_ID"], zeros - 1) | {"FLAG_ROW": zeros + 1}
        if "scan_number" not in self._fields:
            found["SCAN_NUMBER"] = self._scans.numbers(leading)
        own = {
            one: field_name(one)
            for one in self._columns
            if one not in ("TIME", "ANTENNA1", "ANTENNA2", "FIELD_ID")
        }
        found |= {
            one: leading[name]
            for one, name in own.items()
            if name in self._fields and name in names_of(leading.dtype)
        }
        self._join_numbers(found, leading)
        self._feeds.update(np.union1d(found["FEED1"], found["FEED2"]).astype(int).tolist())
        found["UVW"] = np.c_[leading["u"], leading["v"], leading["w"]]
        kinds = {name: codes.NUMBERS[self._columns[name]["valueType"]] for name in found}
        found = {name: one.astype(kinds[name])[filled.origins] for name, one in found.items()}
        for start, arrays in filled.runs:  # A row's flag stays only while all its samples have one.
            if (own_flags := found["FLAG_ROW"][start : start + len(arrays["FLAG"])]).any():
                own_flags &= arrays["FLAG"].all(axis=(1, 2))
        return found | {"DATA_DESC_ID": filled.descriptions}

    def _join_numbers(self, found: dict[str, Array], leading: Array) -> None:
        if len(self._excerpt.parts) == 1 or not self._offsets:
            return
        owner = np.zeros(len(leading), int)
        owned = merging.owners(
            list(self._excerpt.parts.values()), leading["time"], leading["source"]
        )
        for at, is_own in reversed(owned.items()):
            owner[is_own] = at
        for column, offsets in self._offsets.items():
            found[column] = np.where(found[column] < 0, -1, found[column] + np.take(offsets, owner))
