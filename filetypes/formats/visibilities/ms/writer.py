"""Writes a window of visibilities as a Measurement Set."""

import os
from collections.abc import Generator, Iterator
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
from filetypes.formats.visibilities.ms.scalars import ScalarFiller
from filetypes.formats.visibilities.ms.table_folder import TableFolder
from filetypes.formats.visibilities.ms.tables import Table, casacore
from filetypes.formats.visibilities.translation import Translation, is_on_the_sky
from filetypes.formats.visibilities.uvfits.carried import caution_without_tables
from filetypes.interferometry.observation.description import Target
from filetypes.interferometry.observation.renumbering import Renumbering

_FORM = "a Measurement Set"
_SCALES = "utc", "tai", "ut1", "tt", "tdb"


class SetWriter:
    """One set goes out with its own subtables. Anything else gets them from its description."""

    def __init__(self, window: Window, single: bool) -> None:
        """`single` says that data in double precision may be rounded without a warning."""
        casacore()
        self._excerpt = excerpt = Excerpt(window, _FORM)
        own = restoring.own_numbers(excerpt)
        self._is_restored = own is not None
        excerpt.renumber(self._new_numbers() if own is None else own)
        self._bands = Bands(excerpt)
        self._frames = set(map(subtables.frame_name, excerpt.observation.sources))
        scales = (excerpt.observation.time_scale,) if self._is_restored else _SCALES
        self._translation = Translation(excerpt, _FORM, self._can_state, scales)
        self._observation = observation = self._translation.observation
        self._fields = names_of(excerpt.file.dtype) if observation.convention == "ms" else ()
        """Those that may have come from columns."""
        self._spectra = {one.lower(): one for one in codes.SPECTRA if one.lower() in self._fields}
        is_own = observation.column == "FLOAT_DATA" or {"data", "float_data"} & {*self._fields}
        self._spectra["vis"] = observation.column if is_own else "DATA"
        if observation.is_double and not single:
            warn("a Measurement Set holds single precision, to which the source's data are rounded")

    def write(self, path: str, progress: Progress) -> None:
        """Make the folder."""
        excerpt, observation, bands = self._excerpt, self._observation, self._bands
        for caution in caution_without_tables(excerpt, _FORM):
            warn(caution)
        with ExitStack() as held:
            parts = list(self._kept(os.path.dirname(path), held))
            tables = parts[0] if self._is_restored else TableFolder(os.path.dirname(path), held)
            for name in set(subtables.REQUIRED) - {*tables.names, *["SOURCE"] * self._is_restored}:
                tables.create(name, subtables.columns_of(name, observation))
            if self._is_restored:
                restoring.amend(tables, excerpt)
            is_joined = not self._is_restored and len(parts) == len(excerpt.parts)
            starts = restoring.joined(tables, parts) if is_joined else {}
            numbers = bands.setups if self._is_restored else range(len(bands.setups))
            products = Products(excerpt, bands, numbers, tables)
            columns = self._definitions(parts[0][kept.MAIN] if parts else None)
            main = MainTable(path, columns, products.cells, held)
            scalars = ScalarFiller(excerpt, observation, columns, starts)
            cells = CellFiller(
                bands, products, self._translation, self._spectra, "WEIGHT_SPECTRUM" in columns
            )
            self._fill(main, scalars, cells, progress)
            self._finish(main.table, tables, sorted(scalars.feeds))

    def _kept(self, within: str, held: ExitStack) -> Iterator[TableFolder]:
        container = self._excerpt.file.container
        for number in self._excerpt.parts:
            if container.has_table(kept.archive_name(number)):
                kept.restore(container, number, (tables := TableFolder(within, held)).path)
                yield tables

    def _new_numbers(self) -> Renumbering:
        """Antennas are rows, so those of FITS drop by one. Fields count from 0 without gaps."""
        whole = self._excerpt.observation
        is_from_1 = whole.setup_field == "freqsel" and min(one.number for one in whole.antennas) > 0
        sources = {one.number: new for new, one in enumerate(whole.sources)}
        return Renumbering(numbering.antenna_numbers(whole, -is_from_1), sources)

    def _can_state(self, source: Target) -> bool:
        """All fields have one frame, as uvw have."""
        is_shared = len(self._frames) == 1 or subtables.frame_name(source) == "J2000"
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

    def _fill(
        self, main: MainTable, scalars: ScalarFiller, cells: CellFiller, progress: Progress
    ) -> None:
        """Another thread makes the rows, while casacore writes them on this one."""
        excerpt, observation, done = self._excerpt, self._observation, 0
        samples = max(setup.frequencies.size for setup in observation.setups)
        shape = RowShape(
            ["time", "subarray", observation.setup_field, "baseline", "source"],
            ["inttim", "u", "v", "w", "freqsel", *scalars.own.values()],
            ["pol"],
            [*self._spectra, "weight", *(name for name in BY_HAND if name in self._fields)],
            samples * len(excerpt.polarizations) * (8 * len(self._spectra) + 5),
        )

        def made() -> Generator[tuple[int, dict[str, Array], Filled], None, None]:
            with closing(gathered(excerpt, shape)) as batches:
                for rows in batches:
                    leading, delays = self._translation.rows(rows.leading)
                    filled = cells.filled(rows, delays)
                    yield len(rows.scalars), scalars.filled(leading, filled), filled

        is_alone = excerpt.file.resources.threads == 1
        with closing(made() if is_alone else prefetched(made(), 2)) as batches:
            for count, columns, filled in batches:
                main.add(columns, filled.runs)
                progress("Writing", done := done + count, excerpt.count)

    def _finish(self, main: Table, tables: TableFolder, feeds: list[int]) -> None:
        if self._is_restored:
            main.putkeywords(tables[kept.MAIN].getkeywords())
            main.putinfo(tables[kept.MAIN].info() | {"type": "Measurement Set"})
        else:
            described = subtables.described_rows(self._observation, self._bands, feeds)
            for name, rows in described.items():
                subtables.fill(tables[name], [] if tables[name].nrows() else rows)
        if self._observation.convention != "ms":
            main.putkeyword("pyuvdata_flip_conj", True)  # Or it guesses from the antennas' order.
        tables.hand_to(main)
