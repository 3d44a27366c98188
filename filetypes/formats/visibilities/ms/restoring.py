"""The kept subtables of Measurement Sets, made true of an excerpt."""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve

from elfs.errors import warn
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.ms import describing, kept, subtables
from filetypes.formats.visibilities.ms.table_folder import TableFolder
from filetypes.formats.visibilities.ms.tables import Row, Table, cells, put_row
from filetypes.interferometry.observation.description import Observation, Setup
from filetypes.interferometry.observation.renumbering import Renumbering
from filetypes.interferometry.observation.trimming import Samples, binned

_JOINED = {"OBSERVATION": "OBSERVATION_ID", "PROCESSOR": "PROCESSOR_ID", "STATE": "STATE_ID"}
_REBUILT = {*_JOINED, "ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "POLARIZATION", "SOURCE"}
_REBUILT |= {"SPECTRAL_WINDOW"}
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


def amend(tables: TableFolder, excerpt: Excerpt) -> None:
    """With the excerpt's channels and windows, and any corrections to the header."""
    observation, (number,) = excerpt.observation, excerpt.parts
    _amend_names(tables, observation)
    if not all(one.has_all_channels for one in excerpt.samples.values()):
        tables.loosen("SPECTRAL_WINDOW", _BY_CHANNEL)
        tables.where_possible("SYSCAL", lambda one: tables.loosen("SYSCAL", _spectra(one)))
    for setup in observation.setups:
        _amend_window(tables, setup, excerpt.samples)
    if len(observation.setups) < len(excerpt.file.internals.observations[number].setups):
        _keep_windows(tables, {one.own_number: one.number for one in observation.setups})


def _amend_names(tables: TableFolder, observation: Observation) -> None:
    antennas = describing.antennas(tables["ANTENNA"], None)
    for antenna in observation.antennas:
        if antenna.name != antennas[antenna.number].name:
            put_row(tables["ANTENNA"], antenna.number, {"NAME": antenna.name})
    sources = describing.sources(tables["FIELD"], None, tables.__getitem__)
    for one in observation.sources:
        row: Row = {} if one.name == sources[one.number].name else {"NAME": one.name}
        if one.position and one.position != sources[one.number].position:
            row |= dict.fromkeys(subtables.DIRECTIONS, np.radians([one.position])) | {"NUM_POLY": 0}
        put_row(tables["FIELD"], one.number, row)


def _amend_window(
    tables: TableFolder, setup: Setup, kept: Mapping[tuple[int, ...], Samples]
) -> None:
    table, number, (window,) = tables["SPECTRAL_WINDOW"], setup.own_number, setup.windows
    count = len(table.getcell("CHAN_FREQ", number))
    if (samples := kept.get((1, count))) and not samples.has_all_channels:
        whole = {one: np.resize(table.getcell(one, number), count) for one in _BY_CHANNEL}
        starts = np.arange(0, len(samples.channels), samples.bin_size)
        row: Row = {n: np.add.reduceat(one[samples.channels], starts) for n, one in whole.items()}
        row |= (
            {"CHAN_FREQ": window.frequencies, "CHAN_WIDTH": window.widths}
            if samples.bin_size > 1
            else {}
        )
        row |= {"NUM_CHAN": len(starts), "TOTAL_BANDWIDTH": abs(row["CHAN_WIDTH"]).sum()}
        put_row(table, number, row | {"REF_FREQUENCY": row["CHAN_FREQ"][0]})
        tables.where_possible("SYSCAL", lambda one: _trim_spectra(one, number, samples))
    found = describing.window(table, number)
    pairs = (found.frequencies, window.frequencies), (found.widths, window.widths)
    if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        window = evolve(window, frame=found.frame, name=found.name)
        put_row(table, number, subtables.window_row(window))


def _keep_windows(tables: TableFolder, numbers: Mapping[int, int]) -> None:
    """Only some, with new numbers, in every table that mentions them."""
    for row in numbers:
        _renumber_associates(tables["SPECTRAL_WINDOW"], row, numbers)
    tables.keep_rows("SPECTRAL_WINDOW", sorted(numbers))
    tables.keep_rows("DATA_DESCRIPTION", [])
    for name in tables.names:
        listed = tables.where_possible(name, lambda one: cells(one, "SPECTRAL_WINDOW_ID", -1))
        if listed and np.ndim(listed[0]) == 0 and max(listed) >= 0:
            rows = [at for at, one in enumerate(listed) if one < 0 or one in numbers]
            if name == "SOURCE":  # Some writers list a source under only one window.
                sources = cells(tables[name], "SOURCE_ID")
                left = {one: at for at, one in enumerate(sources)}
                rows += [left[one] for one in sorted(left.keys() - {sources[at] for at in rows})]
            tables.keep_rows(name, rows)
            if rows:
                new = [numbers.get(listed[at], -1) for at in rows]
                tables[name].putcol("SPECTRAL_WINDOW_ID", new)


def _spectra(table: Table) -> list[str]:
    return [one for one in table.colnames() if one.endswith("_SPECTRUM")]


def _trim_spectra(table: Table, window: int, samples: Samples) -> None:
    own = [at for at, one in enumerate(cells(table, "SPECTRAL_WINDOW_ID")) if one == window]
    for column in _spectra(table):
        for row in (at for at in own if table.iscelldefined(column, at)):
            if len(cell := table.getcell(column, row)) == samples.shape[1]:
                kept = cell[samples.channels].T
                means, *_ = binned(kept, kept, np.ones(kept.shape, bool), samples.bin_size)
                table.putcell(column, row, means.T.astype(kept.dtype))


def _renumber_associates(table: Table, row: int, numbers: Mapping[int, int]) -> None:
    """A window that is gone becomes -1."""
    if "ASSOC_SPW_ID" in table.colnames() and table.iscelldefined("ASSOC_SPW_ID", row):
        others = np.ravel(table.getcell("ASSOC_SPW_ID", row)).tolist()
        if others:
            table.putcell("ASSOC_SPW_ID", row, np.array([numbers.get(n, -1) for n in others], "i4"))


def joined(tables: TableFolder, parts: Sequence[TableFolder]) -> dict[str, list[int]]:
    """Copy the rows of `_JOINED` from several sets, and say where those of each begin, by column.

    One more number follows, for rows that refer to none. With these tables, the description gives
    all those of the new set.
    """
    starts: dict[str, list[int]] = {}
    for name, column in _JOINED.items():
        for part in parts:
            starts.setdefault(column, []).append(tables[name].nrows())
            subtables.fill(tables[name], part.rows(name, tables[name].colnames()))
        ends = [*starts[column], tables[name].nrows()]
        needs_blank = name == "STATE" and ends[-1] and len(set(ends)) < len(ends)
        starts[column].append(ends[-1] if needs_blank else -1)
        if needs_blank:  # CASA crashes on a STATE_ID of -1 beside a table that has rows.
            subtables.fill(tables[name], [{"SIG": True}])
    others = ((part, name) for part in parts for name in part.names if name not in _REBUILT)
    if dropped := {name for part, name in others if part.where_possible(name, len)}:
        warn(
            f"these tables of the source are left out of the export: {', '.join(sorted(dropped))}; "
            "they go out with a window on one observation"
        )
    return starts
