"""Descriptions for a file that holds none, from its header and the tables that it kept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from filetypes.fits_syntax.cards import Cards
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.fits_tables.axes import data_axes
from filetypes.interferometry.fits_tables.describing import Contents, describe
from filetypes.interferometry.fits_tables.keywords import named
from filetypes.interferometry.fits_tables.setups import frequency_axis, is_idi, memo_offset
from filetypes.interferometry.fits_tables.sources import names_its_sources
from filetypes.interferometry.header_entries import Rows, setup_row, source_row
from filetypes.interferometry.observation.description import Observation, Setup
from filetypes.interferometry.observation.matching import same_setup
from filetypes.interferometry.observation.renumbering import Renumbering, rebased


def recovered(
    header: Mapping[str, Any], earlier: Sequence[Observation], tables: Sequence[HDU], path: str
) -> tuple[Observation, Mapping[str, Any]]:
    """The observation after the `earlier` ones, and the header without what was misread in it."""
    entry = header["appended"][len(earlier) - 1] if earlier else header
    cards = Cards(dict(entry["fits"]), path)
    sources = [row["number"] for row in entry["sources"][:1]]
    setups = [] if earlier else [row["number"] for row in header["setups"]]
    contents = Contents(entry["reference_jd"], None, sources, setups)
    observation = describe(cards, tables, contents, lambda remark: None)
    if earlier:
        observation = _as_appended(observation, entry, header, earlier[0].setups)
    else:
        header = {**header, "setups": _with_true_sidebands(header["setups"], observation, cards)}
        header |= {"time_scale": "tai"} if observation.time_scale == "tai" else {}
    is_lone = named(tables, "AIPS SU", "SOURCE") and not names_its_sources(cards)
    known = {source.number for one in earlier for source in one.sources}
    true = {one.number: source_row(one) for one in observation.sources if one.number not in known}
    rows = [
        true.get(row["number"], row) if is_lone or abs(row.get("position", [0, 0])[1]) > 90 else row
        for row in header["sources"]
    ]
    return observation, {**header, "sources": rows}


def _as_appended(
    observation: Observation,
    entry: Mapping[str, Any],
    header: Mapping[str, Any],
    known: Sequence[Setup],
) -> Observation:
    """Antennas and sources were matched by name alone."""
    setups = {one.number: same_setup(one, known) for one in observation.setups}
    matched = tuple(one for one in observation.setups if setups[one.number] is not None)
    sources = _by_name(entry["sources"], header["sources"])
    renumbering = Renumbering(
        _by_name(entry["antennas"], header["antennas"]),
        {own: number for (_, own), number in sources.items()},
        {own: number for own, number in setups.items() if number is not None},
    )
    antennas = tuple(one for one in observation.antennas if not one.is_out)
    observation = evolve(observation, antennas=antennas, setups=matched)
    return rebased(renumbering.of(observation), header["reference_jd"])


def _by_name(own: Rows, ours: Rows) -> dict[tuple[int, int], int]:
    """A name that repeats in one table was matched in order."""
    waiting: dict[tuple[int, str], list[int]] = {}
    for row in ours:
        waiting.setdefault((row.get("subarray", 1), row["name"].casefold()), []).append(
            row["number"]
        )
    numbers = {}
    for row in own:
        subarray = row.get("subarray", 1)
        if left := waiting.get((subarray, row["name"].casefold())):
            numbers[subarray, row["number"]] = left.pop(0)
    return numbers


def _with_true_sidebands(rows: Rows, observation: Observation, cards: Cards) -> Rows:
    """The lower sidebands of FITS-IDI were placed as the memo has it."""
    if not is_idi(cards):
        return rows
    axis = frequency_axis(cards, data_axes(cards))
    true = {one.number: setup_row(one) for one in observation.setups}

    def was_misread(row: dict[str, Any]) -> bool:
        right = true.get(row["number"], row)
        offsets = [memo_offset(axis, width) * (width < 0) for width in right["channel_width"]]
        wrong = np.add(right["first_channel"], offsets)
        return bool(np.allclose(row["first_channel"], wrong, rtol=1e-14, atol=0))

    return [row | true.get(row["number"], {}) if was_misread(row) else row for row in rows]
