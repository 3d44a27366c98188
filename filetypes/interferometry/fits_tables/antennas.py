"""Antennas and subarrays, from `AIPS AN`, or from FITS-IDI's ARRAY_GEOMETRY and ANTENNA."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from elfs.support.ndarrays import Array
from filetypes.fits_syntax.cards import Cards
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.fits_tables.cells import cells, numbered_names, other_cells, wholes
from filetypes.interferometry.fits_tables.keywords import named, version_of
from filetypes.interferometry.observation.description import (
    LIGHT_SPEED,
    Antenna,
    Feed,
    Numbers,
    Subarray,
)
from filetypes.interferometry.observation.sky import turned

_COLUMNS = {"ANNAME", "STABXYZ", "DERXYZ", "ORBPARM", "NOSTA", "MNTSTA", "STAXOF", "DIAMETER"}
_COLUMNS |= {"BEAMFWHM", "POLTYA", "POLAA", "POLCALA", "POLTYB", "POLAB", "POLCALB"}
_COLUMNS |= {"ANT NO.", "STATION", "LX", "LY", "LZ"}
_KEPT_KEYWORDS = "OBSCODE", "HASMNT", "HASFEED", "ELLIPSOI"
_METRES = {"SECONDS": LIGHT_SPEED, "NANOSEC": LIGHT_SPEED / 1e9}
_LEAST_GEOCENTRIC = 1e6


def antenna_tables(tables: Sequence[HDU]) -> dict[int, list[HDU]]:
    """By subarray. Of several, the last counts, and an ASCII one only where it is alone."""
    found: dict[int, list[HDU]] = {}
    for hdu in sorted(named(tables, "AIPS AN", "ARRAY_GEOMETRY"), key=_is_binary):
        found.setdefault(version_of(hdu), []).append(hdu)
    return dict(sorted(found.items()))


def antenna_numbers(tables: Sequence[HDU]) -> set[int]:
    """Those of the antennas in use."""
    rows = (row for own in antenna_tables(tables).values() for hdu in own for row in _names(hdu))
    return {number for number, name in rows if not _is_out(name)}


def time_scale(tables: Sequence[HDU], cards: Cards) -> str:
    """As astropy names it. AIPS kept atomic time before it had a keyword to say so."""
    for *_, hdu in list(antenna_tables(tables).values())[:1]:
        if {"TIMSYS", "TIMESYS"}.isdisjoint(hdu.values):
            return "tai" if cards.text("ORIGIN").startswith("AIPS") else "utc"
        stated = hdu.text("TIMSYS") or hdu.text("TIMESYS")
        return "tai" if stated.upper() in ("IAT", "TAI") else "utc"
    return "utc"


def read_arrays(
    tables: Sequence[HDU], bands: int, reference: float
) -> tuple[tuple[Subarray, ...], tuple[Antenna, ...]]:
    """`reference` is the frequency of the first subarray, according to the data's header."""
    listed = antenna_tables(tables)
    if 1 in listed and listed[1][-1].name.upper() == "AIPS AN":
        reference = listed[1][-1].optional("FREQ") or reference
    subarrays: list[Subarray] = []
    antennas: dict[tuple[int, int], Antenna] = {}
    for number, own in listed.items():
        antennas |= {one.place: one for hdu in own for one in _antennas(hdu, number, bands)}
        positions = [one.position for one in antennas.values() if one.subarray == number]
        offset = (own[-1].optional("FREQ") or reference) - reference if number > 1 else 0.0
        subarrays.append(evolve(_subarray(own[-1], positions, bands), frequency_offset=offset))
    for hdu in named(tables, "ANTENNA")[:1]:
        subarrays = [evolve(one, feed_model=hdu.text("POLTYPE")) for one in subarrays]
        for place, parts in dict(reversed(list(_idi_feeds(hdu, bands)))).items():
            antennas |= {place: evolve(antennas[place], **parts)} if place in antennas else {}
    return tuple(subarrays), tuple(antennas.values())


def _is_binary(hdu: HDU) -> bool:
    return hdu.text("XTENSION") != "TABLE"


def _is_out(name: str) -> bool:
    return name == "OUT" or name.endswith(":OUT")


def _names(hdu: HDU) -> list[tuple[int, str]]:
    return numbered_names(hdu, ("NOSTA", "ANT NO."), ("ANNAME", "STATION"))


def _centre(hdu: HDU) -> Numbers | None:
    centre = tuple(hdu.optional(f"ARRAY{axis}") or 0.0 for axis in "XYZ")
    return centre if any(centre) else None


def _subarray(hdu: HDU, positions: list[Numbers | None], bands: int) -> Subarray:
    reach = max((np.abs(one).max() for one in positions if one), default=0)
    frame = "MCMF" if hdu.text("FRAME").upper() == "MCMF" else "ITRF"
    # CASA turns the positions in an old VLA table, which it knows by the lack of FRAME. In all
    # others it does not, so they are written from the Earth's centre, where none needs turning.
    is_old_vla = hdu.text("ARRNAM") == "VLA" and "FRAME" not in hdu.values
    differences = tuple(hdu.optional(f"P_DIFF{band + 1:02}") or 0.0 for band in range(bands))
    return Subarray(
        version_of(hdu),
        hdu.text("ARRNAM"),
        frame if reach > _LEAST_GEOCENTRIC else "",
        _centre(hdu),
        counts_from_centre=hdu.name.upper() == "AIPS AN" and not is_old_vla,
        feed_model=hdu.text("POLTYPE"),
        reference_antenna=int(hdu.optional("P_REFANT") or 0),
        phase_differences=differences if "P_REFANT" in hdu.values else (),
        sidereal_time=hdu.optional("GSTIA0"),
        pole=(hdu.optional("POLARX") or 0.0, hdu.optional("POLARY") or 0.0),
        ut1_minus_utc=hdu.optional("UT1UTC") or 0.0,
        more={key: hdu.values[key] for key in _KEPT_KEYWORDS if key in hdu.values},
    )


def _positions(hdu: HDU) -> list[Numbers | None]:
    """AIPS gives them from the array's centre in a frame that is turned to its longitude."""
    given = hdu.numbers("STABXYZ", 3)
    if given is None:
        given = _old_positions(hdu)
    if given is None:
        return [None] * hdu.row_count
    given = np.where(np.isfinite(given).all(1, keepdims=True), given, 0.0)
    if hdu.text("XYZHAND").upper() == "LEFT":
        given[:, 1] *= -1
    if centre := _centre(hdu):
        given = centre + (turned(given, centre, 1) if hdu.name.upper() == "AIPS AN" else given)
    return [tuple(one) if any(one) else None for one in given.tolist()]


def _old_positions(hdu: HDU) -> Array | None:
    parts = [one for axis in "XYZ" if (one := hdu.numbers(f"L{axis}")) is not None]
    if len(parts) < 3:
        return None
    unit = hdu.text(f"TUNIT{list(hdu.columns).index('LX') + 1}").upper()
    return np.asarray(np.hstack(parts) * _METRES.get(unit[:7], 1.0))


def _antennas(hdu: HDU, subarray: int, bands: int) -> Iterator[Antenna]:
    names, mounts = _names(hdu), wholes(hdu, "MNTSTA", 0)
    offsets, diameters = cells(hdu, "STAXOF"), cells(hdu, "DIAMETER")
    orbits = cells(hdu, "ORBPARM", int(min(99, max(0, hdu.optional("NUMORB") or 0))))
    positions, beams = _positions(hdu), cells(hdu, "BEAMFWHM", bands)
    feeds, more = _feeds(hdu, bands), other_cells(hdu, _COLUMNS)
    for at, (number, name) in enumerate(names):
        yield Antenna(
            number,
            name,
            subarray,
            position=positions[at],
            mount=mounts[at],
            axis_offset=offsets[at][0] if offsets[at] else 0.0,
            diameter=diameters[at][0] if diameters[at] else None,
            beam_widths=beams[at],
            feeds=feeds[at],
            orbit=orbits[at],
            is_out=_is_out(name),
            more=more[at],
        )


def _feeds(hdu: HDU, bands: int) -> list[tuple[Feed, ...]]:
    """FITS-IDI has an angle for each band, and the first is taken."""
    both = []
    for letter in "AB":
        kinds = hdu.texts(f"POLTY{letter}") or [""] * hdu.row_count
        angles, terms = cells(hdu, f"POLA{letter}"), cells(hdu, f"POLCAL{letter}", 2 * bands)
        both.append(
            [
                Feed(kind[:1], sum(angle), tuple(zip(own[::2], own[1::2], strict=True)))
                for kind, angle, own in zip(kinds, angles, terms, strict=True)
            ]
        )
    return list(zip(*both, strict=True))


def _idi_feeds(hdu: HDU, bands: int) -> Iterator[tuple[tuple[int, int], dict[str, Any]]]:
    numbers, subarrays = cells(hdu, "ANTENNA_NO"), cells(hdu, "ARRAY")
    rows = zip(numbers, subarrays, _feeds(hdu, bands), cells(hdu, "BEAMFWHM", bands), strict=True)
    for number, subarray, feeds, beam_widths in rows:
        place: Any = sum(subarray) or 1, sum(number)  # Floats find the integers that they equal.
        yield place, {"feeds": feeds, "beam_widths": beam_widths}
