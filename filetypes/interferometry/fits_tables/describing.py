"""The whole description, from a source's keywords and tables."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from attrs import evolve

from filetypes.fits_syntax.cards import Cards
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.fits_tables import antennas, times
from filetypes.interferometry.fits_tables.axes import data_axes, data_column, titles
from filetypes.interferometry.fits_tables.setups import Tell, frequency_axis, is_idi, read_setups
from filetypes.interferometry.fits_tables.sources import names_its_sources, read_sources
from filetypes.interferometry.observation.description import Numbers, Observation
from filetypes.interferometry.observation.renumbering import Renumbering

_USUAL_WEIGHTS = {"VLBA": "CORRTIME", "EVN": "NORMAL"}


class Contents(NamedTuple):
    """What only the rows can tell."""

    reference_jd: float
    span: Numbers | None
    sources: Collection[int]
    setups: Collection[int]


def describe(cards: Cards, tables: Sequence[HDU], contents: Contents, tell: Tell) -> Observation:
    """`cards` are those of the primary header, and then of the table of rows if there is one."""
    axes = data_axes(cards)
    axis, bands = frequency_axis(cards, axes), axes.band.length
    subarrays, listed = antennas.read_arrays(tables, bands, axis.value)
    origin = times.table_origin(tables, cards, contents.reference_jd, contents.span)
    stated = [own[-1].optional("FREQ") for own in [antennas.antenna_tables(tables).get(1)] if own]
    observation = Observation(
        contents.reference_jd,
        tuple(axes.polarizations.astype(int).tolist()),
        antennas.time_scale(tables, cards),
        contents.span,
        projection="NCP" if any(title.endswith("-NCP") for title in titles(cards)) else "SIN",
        telescope=cards.text("TELESCOP"),
        unit=cards.text("BUNIT"),
        is_double=_is_double(cards),
        subarrays=subarrays,
        antennas=listed,
        sources=read_sources(tables, cards, axes, contents.sources),
        setups=read_setups(tables, cards, axes, contents.setups, tell),
        shifts=times.read_shifts(tables, bands, origin, tell),
        scans=times.read_scans(tables, origin),
        reference_channel=axis.pixel - 1.0,
        stated_offset=stated[0] - axis.value if any(stated) and stated[0] else 0.0,
        table_origin=origin,
        keywords=cards.values,
    )
    observation = _in_records_numbers(observation, cards)
    if not is_idi(cards):
        return observation
    usual = _USUAL_WEIGHTS.get(observation.telescope.upper(), "CORRELAT")
    return evolve(
        observation,
        convention="fits-idi",
        weight_type=cards.text("WEIGHTYP") or usual,
        vis_scale=cards.number("VIS_SCAL", 1.0),
        stated_offset=0.0,
    )


def _is_double(cards: Cards) -> bool:
    if column := data_column(cards):
        return cards.text(f"TFORM{column}").upper().lstrip("0123456789")[:1] in ("D", "K")
    return abs(cards.number("BITPIX")) == 64


def _in_records_numbers(observation: Observation, cards: Cards) -> Observation:
    """Rows without a SOURCE or FREQSEL have 1, whatever the tables call their source or setup."""
    numbers = {one.own_number: one.number for one in observation.setups}
    own = tuple(evolve(one, number=one.own_number) for one in observation.setups)
    observation = Renumbering(setups=numbers).of(evolve(observation, setups=own))
    if len(observation.sources) != 1 or (
        names_its_sources(cards) and observation.sources[0].is_listed
    ):
        return observation
    (source,) = observation.sources
    shifts = (
        evolve(one, source=0)
        for one in observation.shifts
        if one.source in (0, source.own_number) or not source.is_listed
    )
    scans = (evolve(one, source=source.number) for one in observation.scans)
    return evolve(observation, shifts=tuple(shifts), scans=tuple(scans))
