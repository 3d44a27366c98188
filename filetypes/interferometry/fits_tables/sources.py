"""Sources, from `AIPS SU`, from FITS-IDI's SOURCE, or from the header alone."""

import math
from collections.abc import Collection, Iterator, Sequence

from attrs import evolve

from filetypes.fits_syntax.cards import Cards
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.fits_tables.axes import DataAxes, titles
from filetypes.interferometry.fits_tables.cells import cells, numbered_names, other_cells, wholes
from filetypes.interferometry.fits_tables.keywords import equinox_of, frame_of, named, year_of
from filetypes.interferometry.observation.description import Numbers, Spectrum, Target

_NUMBERS = "ID. NO.", "SOURCE_ID", "ID_NO.", "SOURCE ID"
_FLUXES = "IFLUX", "QFLUX", "UFLUX", "VFLUX"
_COLUMNS = {*_NUMBERS, *_FLUXES, "SOURCE", "QUAL", "CALCODE", "FREQID", "FREQOFF", "BANDWIDTH"}
_COLUMNS |= {"RAEPO", "DECEPO", "EPOCH", "EQUINOX", "RAAPP", "DECAPP", "RAOBS", "DECOBS", "ALPHA"}
_COLUMNS |= {"LSRVEL", "SYSVEL", "VELTYP", "VELDEF", "RESTFREQ", "PMRA", "PMDEC"}


def names_its_sources(cards: Cards) -> bool:
    """Whether each row says which source it is of."""
    return not {"SOURCE", "SOURCE_ID", "SOURCE ID"}.isdisjoint(titles(cards))


def read_sources(
    tables: Sequence[HDU], cards: Cards, axes: DataAxes, used: Collection[int]
) -> tuple[Target, ...]:
    """All that a table lists. Rows that name no source are of the header's OBJECT, as number 1."""
    lone = _of_header(cards, axes)
    found = named(tables, "AIPS SU", "SOURCE")
    if not found:
        return (evolve(lone, number=min(used), own_number=min(used)),) if len(used) == 1 else ()
    listed = _of_table(found[0], cards, axes.band.length)
    if not names_its_sources(cards):
        listed = (evolve(_observed(listed, lone), number=1),)
    if len(listed) == 1 and not listed[0].pointing:
        return (evolve(listed[0], pointing=lone.pointing),)
    return listed


def _of_header(cards: Cards, axes: DataAxes) -> Target:
    ra, dec = map(float, axes.phase_centre)
    pointed = cards.optional("OBSRA"), cards.optional("OBSDEC")
    pointing = (
        (pointed[0] or 0.0, pointed[1] or 0.0) if None not in pointed and any(pointed) else None
    )
    if abs(dec) > 90 and pointing:  # Old ehtim wrote the right ascension on both axes.
        dec = pointing[1]
    equinox = equinox_of(cards)
    return Target(
        1,
        cards.text("OBJECT"),
        position=(ra, dec),
        frame=frame_of(cards, equinox, is_listed=False),
        equinox=equinox,
        pointing=pointing,
        is_listed=False,
    )


def _observed(listed: Sequence[Target], lone: Target) -> Target:
    """The table may be left from a larger file, and the header is then the later word."""
    has_position = any(lone.position or ())
    for source in listed:
        if source.name.casefold() == lone.name.casefold():
            if not has_position:
                return source
            here = source.position or ()
            is_there = here and max(map(abs, map(float.__sub__, here, lone.position or ()))) < 1e-6
            if is_there:
                return source
    return lone if has_position else min(listed, key=lambda source: source.number != 1)


def _of_table(hdu: HDU, cards: Cards, bands: int) -> tuple[Target, ...]:
    """FITS-IDI has a row for each source and setup."""
    sources: dict[int, Target] = {}
    for row in _rows(hdu, cards, bands):
        first = sources.setdefault(row.number, row)
        if first is not row:
            sources[row.number] = evolve(first, spectra=first.spectra + row.spectra)
    return tuple(evolve(one, spectra=_general(one.spectra)) for one in sources.values())


def _general(spectra: tuple[Spectrum, ...]) -> tuple[Spectrum, ...]:
    """A source's first row also stands for the setups that have none."""
    usual = evolve(spectra[0], setup=None)
    own = tuple(one for one in spectra if evolve(one, setup=None) != usual and one.setup)
    return () if not own and usual == Spectrum() else (*own, usual)


def _rows(hdu: HDU, cards: Cards, bands: int) -> Iterator[Target]:
    def pairs(first: str, second: str) -> list[Numbers]:
        halves = zip(cells(hdu, first), cells(hdu, second), strict=True)
        return [one + other if one and other else () for one, other in halves]

    def texts(title: str) -> list[str]:
        return hdu.texts(title) or [hdu.text(title)] * hdu.row_count

    positions, apparent = pairs("RAEPO", "DECEPO"), pairs("RAAPP", "DECAPP")
    pointings, motions = pairs("RAOBS", "DECOBS"), pairs("PMRA", "PMDEC")
    qualifiers, spectra = wholes(hdu, "QUAL", 0), list(_spectra(hdu, bands))
    codes, frames, definitions = texts("CALCODE"), texts("VELTYP"), texts("VELDEF")
    equinoxes, epochs = texts("EQUINOX"), cells(hdu, "EPOCH")
    more = other_cells(hdu, _COLUMNS)
    for at, (number, name) in enumerate(numbered_names(hdu, _NUMBERS, ["SOURCE"])):
        equinox = year_of(equinoxes[at]) or year_of(sum(epochs[at])) or equinox_of(cards)
        yield Target(
            number,
            name,
            qualifier=qualifiers[at],
            code=codes[at],
            position=positions[at] or None,
            frame=frame_of(cards, equinox, is_listed=True),
            equinox=equinox,
            apparent=apparent[at] if any(apparent[at]) else None,
            pointing=pointings[at] if any(pointings[at]) else None,
            motion=motions[at] or (0.0, 0.0),
            velocity_frame=frames[at],
            velocity_definition=definitions[at],
            spectra=(spectra[at],),
            more=more[at],
        )


def _spectra(hdu: HDU, bands: int) -> Iterator[Spectrum]:
    def stated(title: str) -> list[Numbers]:
        """Some writers give one value for all the bands, or NaN for none."""
        rows = zip(cells(hdu, title, bands), cells(hdu, title), strict=True)
        known = (
            [n if math.isfinite(n) else 0.0 for n in each or one * bands] for each, one in rows
        )
        return [tuple(one) if any(one) else () for one in known]

    stokes = [stated(title) for title in _FLUXES]
    velocities = stated("SYSVEL" if "SYSVEL" in hdu.columns else "LSRVEL")
    offsets, rests = stated("FREQOFF"), stated("RESTFREQ")
    for at, setup in enumerate(wholes(hdu, "FREQID", 0)):
        own = [one[at] for one in stokes]
        fluxes = zip(*(one or (0.0,) * bands for one in own), strict=True) if any(own) else ()
        yield Spectrum(setup or None, tuple(fluxes), offsets[at], velocities[at], rests[at])
