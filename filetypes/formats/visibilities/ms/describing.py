"""Antennas, sources and windows from the subtables of a Measurement Set."""

import glob
import os
from collections.abc import Callable, Iterator

import numpy as np

from filetypes.formats.visibilities.ms import codes
from filetypes.formats.visibilities.ms.tables import Table, cells, frames
from filetypes.interferometry.observation.description import (
    Antenna,
    Feed,
    Numbers,
    SpectralWindow,
    Spectrum,
    Subarray,
    Target,
)
from filetypes.interferometry.observation.sky import MJD_ZERO, bare_erfa

_MOST_TRACK_POINTS = 2000


def antennas(table: Table, feeds: Table | None) -> tuple[Antenna, ...]:
    """Where the names do not tell them apart, the stations' do."""
    names, stations = cells(table, "NAME", ""), cells(table, "STATION", "")
    if len(set(names) - {""}) < len(set(stations) - {""}) == len(names):
        names = stations
    receptors: dict[int, tuple[Feed, ...]] = {}
    columns = cells(feeds, "POLARIZATION_TYPE", ()), cells(feeds, "RECEPTOR_ANGLE", ())
    for number, kinds, angles in zip(cells(feeds, "ANTENNA_ID"), *columns, strict=True):
        own = zip(kinds, [*np.degrees(angles).tolist(), 0.0, 0.0], strict=False)
        receptors.setdefault(number, tuple(Feed(kind.upper()[:1], angle) for kind, angle in own))
    places, mounts = cells(table, "POSITION", (0, 0, 0)), cells(table, "MOUNT", "")
    diameters = cells(table, "DISH_DIAMETER", 0.0)
    return tuple(
        Antenna(
            number,
            name or f"ANT{number}",
            station="" if stations[number] == name else stations[number],
            position=tuple(map(float, places[number])) if any(places[number]) else None,
            mount=_mount(mounts[number]),
            diameter=diameters[number] if diameters[number] > 0 else None,
            feeds=receptors.get(number, ()),
            is_out=not any(places[number]) and name in ("", "OUT"),
        )
        for number, name in enumerate(names)
    )


def _mount(name: str) -> int:
    name = name.upper().strip() or "ALT-AZ"
    return codes.MOUNTS.index(name if name in codes.MOUNTS else "BIZARRE")


def subarray(listed: tuple[Antenna, ...], observations: Table | None) -> Subarray:
    """All of a set's subarrays draw on the same antennas."""
    is_placed = any(one.position and np.linalg.norm(one.position) > 1e6 for one in listed)
    stated = (
        tuple(np.ravel(one).tolist())
        for column in ("TELESCOPE_LOCATION", "ARRAY_CENTER")
        for one in cells(observations, column, ())[:1]
    )
    centre = next((one for one in stated if len(one) == 3 and np.linalg.norm(one) > 1e6), None)
    name = "".join(cells(observations, "TELESCOPE_NAME", "")[:1])
    return Subarray(1, name, "ITRF" if is_placed else "", centre)


def sources(
    fields: Table, lines: Table | None, open_table: Callable[[str], Table]
) -> tuple[Target, ...]:
    """One for each field. `lines` is the table SOURCE, for rest frequencies."""
    spectra: dict[int, dict[int, Spectrum]] = {}
    listed = (
        cells(lines, one, ()) for one in ("SOURCE_ID", "SPECTRAL_WINDOW_ID", "REST_FREQUENCY")
    )
    for number, window, rest in zip(*listed, strict=True):
        if len(rest) and rest[0] > 0:
            found = Spectrum(None if window < 0 else window, rest_frequencies=(float(rest[0]),))
            spectra.setdefault(number, {}).setdefault(window, found)
    return tuple(_targets(fields, spectra, open_table))


def _targets(
    fields: Table, spectra: dict[int, dict[int, Spectrum]], open_table: Callable[[str], Table]
) -> Iterator[Target]:
    names, marks = cells(fields, "NAME", ""), cells(fields, "CODE", "")
    lines, bodies = cells(fields, "SOURCE_ID", -1), cells(fields, "EPHEMERIS_ID", -1)
    references = frames(fields, "PHASE_DIR", "J2000")
    for number, terms in enumerate(cells(fields, "PHASE_DIR", ())):
        terms, reference = np.reshape(terms, (-1, 2)), references[number]
        if reference == "GALACTIC" and len(terms):
            terms, reference = np.array([bare_erfa().g2icrs(*terms[0])]), "ICRS"
        terms = np.degrees(terms).tolist()
        frame, equinox = codes.DIRECTION_FRAMES.get(reference, ("icrs", -1.0))
        is_known = terms and reference in codes.DIRECTION_FRAMES
        position: Numbers | None = (terms[0][0] % 360, terms[0][1]) if is_known else None
        if track := _track(fields, bodies[number], position or (0.0, 0.0), open_table):
            position, equinox = track[len(track) // 2][1:], -1.0
        yield Target(
            number,
            names[number],
            code="" if marks[number].lower() == "none" else marks[number].strip(),
            position=position,
            frame=frame,
            equinox=equinox,
            track=track,
            motion=tuple(86400 * one for one in terms[1]) if len(terms) > 1 else (0.0, 0.0),
            spectra=tuple(spectra.get(lines[number], {}).values()),
        )


def _track(
    fields: Table, body: int, offset: Numbers, open_table: Callable[[str], Table]
) -> tuple[Numbers, ...]:
    """With an ephemeris, a field's direction is only an offset from the body."""
    pattern = os.path.join(glob.escape(fields.name()), f"EPHEM{body}_*.tab")
    for path in sorted(glob.glob(pattern))[:1] if body >= 0 else ():
        table = open_table(path)
        step = table.nrows() // _MOST_TRACK_POINTS + 1
        dates, ra, dec = (table.getcol(one)[::step] for one in ("MJD", "RA", "DEC"))
        ra = (ra + offset[0] / np.cos(np.radians(dec))) % 360
        return tuple(map(tuple, np.c_[dates + MJD_ZERO, ra, dec + offset[1]].tolist()))
    return ()


def window(table: Table, number: int) -> SpectralWindow:
    """Not every writer gives descending channels a negative width."""
    frequencies = np.array(table.getcell("CHAN_FREQ", number), float)
    widths = np.resize(table.getcell("CHAN_WIDTH", number), len(frequencies)).astype(float)
    if len(frequencies) > 1:
        widths = np.copysign(widths, frequencies[-1] - frequencies[0])
    code = table.getcell("MEAS_FREQ_REF", number)
    frame = dict(enumerate(codes.FREQUENCY_FRAMES)).get(code, "")
    return SpectralWindow(frequencies, widths, frame, name=table.getcell("NAME", number))


def polarizations(table: Table, number: int) -> tuple[int, ...]:
    """As FITS codes them."""
    kinds = np.ravel(table.getcell("CORR_TYPE", number)).tolist()
    return tuple(codes.POLARIZATIONS.get(kind, kind) for kind in kinds)
