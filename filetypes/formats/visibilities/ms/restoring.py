"""The kept subtables of Measurement Sets, made true of an excerpt."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from attrs import evolve

from elfs.devices.folders import scratch_folder
from elfs.errors import warn
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.ms import describing, kept, subtables
from filetypes.formats.visibilities.ms.tables import Row, Table, cells, open_table, put_row
from filetypes.interferometry.observation.description import Observation, SpectralWindow
from filetypes.interferometry.observation.renumbering import Renumbering
from filetypes.interferometry.observation.trimming import Samples

JOINED = {"OBSERVATION": "OBSERVATION_ID", "PROCESSOR": "PROCESSOR_ID", "STATE": "STATE_ID"}
"""The tables whose rows several sets bring in turn, and the columns that count them."""

_BY_CHANNEL = "CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"


def own_numbers(excerpt: Excerpt) -> Renumbering | None:
    """If the excerpt is of one set, whose tables list all that it uses: back to their numbers.

    As in CASA, windows count from 0 again if some are left out.
    """
    (number, *others), whole = excerpt.parts, excerpt.observation
    if others or not excerpt.file.container.has_table(kept.archive_name(number)):
        return None
    stored = excerpt.file.internals.observations[number]
    numbers = [
        {one.number: one.own_number for one in getattr(stored, kind)}
        for kind in ("antennas", "sources", "setups")
    ]
    used = (
        {one.number for one in getattr(whole, kind)} for kind in ("antennas", "sources", "setups")
    )
    if not all(own <= listed.keys() for own, listed in zip(used, numbers, strict=True)):
        return None
    setups = numbers[2]
    if len(whole.setups) < len(stored.setups):
        in_order = sorted(whole.setups, key=lambda one: setups[one.number])
        setups = {one.number: new for new, one in enumerate(in_order)}
    return Renumbering(
        {one.place: numbers[0][one.number] for one in whole.antennas}, numbers[1], setups
    )


class KeptTables:
    """Those of one of a file's observations, in a folder."""

    def __init__(self, excerpt: Excerpt, number: int, folder: str, held: ExitStack) -> None:
        self._excerpt, self._number, self._held = excerpt, number, held
        self._folder = held.enter_context(scratch_folder(folder))
        kept.restore(excerpt.file.container, number, self._folder)
        self.names = sorted(set(os.listdir(self._folder)) - {kept.MAIN})
        self._opened: dict[str, Table] = {}
        self._open = held.enter_context(ExitStack())

    def __getitem__(self, name: str) -> Table:
        if name not in self._opened:
            self._opened[name] = open_table(os.path.join(self._folder, name), self._open, False)
        return self._opened[name]

    def move_to(self, folder: str) -> None:
        """They are closed first."""
        self._open.close()
        for name in self.names:
            shutil.move(os.path.join(self._folder, name), folder)

    def standard_rows(self, name: str, columns: Sequence[str]) -> list[Row]:
        """The cells that a table has in these columns."""
        if name not in self.names:
            return []
        table = self[name]
        return [
            {
                c: table.getcell(c, n)
                for c in columns
                if c in table.colnames() and table.iscelldefined(c, n)
            }
            for n in range(table.nrows())
        ]

    def filled(self) -> list[str]:
        """The names of those that have rows."""
        return [name for name in self.names if self._where_possible(name, lambda one: one.nrows())]

    def amend(self, observation: Observation) -> None:
        """With the excerpt's channels and windows, and any corrections to the header."""
        self._amend_names(observation)
        for setup in observation.setups:
            self._amend_window(setup.own_number, setup.windows[0])
        stored = self._excerpt.file.internals.observations[self._number]
        if len(observation.setups) < len(stored.setups):
            self._keep_windows({one.own_number: one.number for one in observation.setups})

    def _amend_names(self, observation: Observation) -> None:
        antennas = describing.antennas(self["ANTENNA"], None)
        for one in (one for one in observation.antennas if one.name != antennas[one.number].name):
            put_row(self["ANTENNA"], one.number, {"NAME": one.name})
        sources = describing.sources(self["FIELD"], None, lambda path: open_table(path, self._open))
        for one in observation.sources:
            row: Row = {} if one.name == sources[one.number].name else {"NAME": one.name}
            if one.position and one.position != sources[one.number].position:
                row |= dict.fromkeys(subtables.DIRECTIONS, np.radians([one.position])) | {
                    "NUM_POLY": 0
                }
            put_row(self["FIELD"], one.number, row)

    def _amend_window(self, number: int, window: SpectralWindow) -> None:
        table = self["SPECTRAL_WINDOW"]
        count = len(table.getcell("CHAN_FREQ", number))
        samples = self._excerpt.samples.get((1, count))
        if samples and not samples.has_all_channels:
            row: Row = {
                one: np.resize(table.getcell(one, number), count)[samples.channels]
                for one in _BY_CHANNEL
            }
            row |= {
                "NUM_CHAN": len(samples.channels),
                "TOTAL_BANDWIDTH": abs(row["CHAN_WIDTH"]).sum(),
            }
            put_row(table, number, row | {"REF_FREQUENCY": row["CHAN_FREQ"][0]})
            self._where_possible("SYSCAL", lambda one: _trim_spectra(one, number, samples))
        found = describing.window(table, number)
        pairs = (found.frequencies, window.frequencies), (found.widths, window.widths)
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            put_row(
                table,
                number,
                subtables.window_row(evolve(window, frame=found.frame, name=found.name)),
            )

    def _keep_windows(self, numbers: Mapping[int, int]) -> None:
        """Only some, with new numbers, in every table that mentions them."""
        table = self["SPECTRAL_WINDOW"]
        for row in numbers:
            _renumber_associates(table, row, numbers)
        self._replace("SPECTRAL_WINDOW", sorted(numbers))
        for name in self.names:
            listed = self._where_possible(name, lambda one: cells(one, "SPECTRAL_WINDOW_ID", -1))
            if listed and max(listed) >= 0 and name != "DATA_DESCRIPTION":
                rows = [at for at, one in enumerate(listed) if one < 0 or one in numbers]
                self._replace(name, rows)
                if rows:
                    self[name].putcol(
                        "SPECTRAL_WINDOW_ID", [numbers.get(listed[at], -1) for at in rows]
                    )
        self._replace("DATA_DESCRIPTION", [])

    def _replace(self, name: str, rows: list[int]) -> None:
        """By a copy of some rows, as not every storage manager can remove any."""
        path, table = os.path.join(self._folder, name), self[name]
        with table.selectrows(rows or [0]) as some:
            some.copy(f"{path}.new", deep=True, valuecopy=True, copynorows=not rows).close()
        self._opened.pop(name).close()
        shutil.rmtree(path)
        os.rename(f"{path}.new", path)

    def _where_possible(self, name: str, use: Callable[[Table], Any]) -> Any:
        """A subtable that needs a storage manager which is missing here goes out as it came."""
        with suppress(RuntimeError):
            return use(self[name]) if name in self.names else None
        return None


def _trim_spectra(table: Table, window: int, samples: Samples) -> None:
    own = [at for at, one in enumerate(cells(table, "SPECTRAL_WINDOW_ID")) if one == window]
    for column in (one for one in table.colnames() if one.endswith("_SPECTRUM")):
        for row in (at for at in own if table.iscelldefined(column, at)):
            if len(cell := table.getcell(column, row)) == samples.shape[1]:
                table.putcell(column, row, cell[samples.channels])


def _renumber_associates(table: Table, row: int, numbers: Mapping[int, int]) -> None:
    """A window that is gone becomes -1."""
    if "ASSOC_SPW_ID" in table.colnames() and table.iscelldefined("ASSOC_SPW_ID", row):
        others = np.ravel(table.getcell("ASSOC_SPW_ID", row)).tolist()
        if others:
            table.putcell("ASSOC_SPW_ID", row, np.array([numbers.get(n, -1) for n in others], "i4"))


def warn_of_dropped(parts: Sequence[KeptTables]) -> None:
    """When several sets go out as one, the description and `JOINED` give all its tables."""
    rebuilt = {*JOINED, "ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "POLARIZATION", "SOURCE"}
    dropped = {name for one in parts for name in one.filled()} - rebuilt - {"SPECTRAL_WINDOW"}
    if dropped:
        warn(
            f"these tables of the source are left out of the export: {', '.join(sorted(dropped))}; "
            "they go out with a window on one observation"
        )
