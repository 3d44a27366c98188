"""The tables that describe an observation: antennas, frequencies, sources and offsets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.formats.fits.writer import write_small_table
from filetypes.formats.visibilities.uvfits.conforming import lists_sources, spacings
from filetypes.formats.visibilities.uvfits.header import (
    date_of,
    reference_frequencies,
    reference_frequency,
)
from filetypes.interferometry.observation import sky
from filetypes.interferometry.observation.description import (
    Antenna,
    Feed,
    Observation,
    Subarray,
    Target,
)

_UNITS = dict.fromkeys(["STABXYZ", "STAXOF", "DIAMETER"], "METERS")
_UNITS |= dict.fromkeys(["POLAA", "POLAB", "RAEPO", "DECEPO", "RAAPP", "DECAPP"], "DEGREES")
_UNITS |= dict.fromkeys(["IF FREQ", "CH WIDTH", "TOTAL BANDWIDTH", "BANDWIDTH"], "HZ")
_UNITS |= dict.fromkeys(["FREQOFF", "RESTFREQ", "DOPOFF"], "HZ")
_UNITS |= dict.fromkeys(["IFLUX", "QFLUX", "UFLUX", "VFLUX"], "JY")
_UNITS |= dict.fromkeys(["TIME", "TIME INTERVAL"], "DAYS")
_UNITS |= {"RAOBS": "DEGREES", "DECOBS": "DEGREES", "BEAMFWHM": "DEGR/M", "EPOCH": "YEARS"}
_UNITS |= {"LSRVEL": "M/SEC", "PMRA": "DEG/DAY", "PMDEC": "DEG/DAY"}
_SAME_SIDEREAL_TIME = 0.2  # Degrees, which allows for any time scale.


def write_tables(stream: BinaryIO, observation: Observation) -> None:
    """All that the observation needs."""
    for subarray in observation.subarrays:
        antennas = _listed_in(subarray, observation)
        columns = _antennas(antennas, subarray, observation)
        keywords = _array_keywords(subarray, observation) | {"NUMORB": columns["ORBPARM"].shape[1]}
        write_aips_table(stream, "AN", columns, keywords, subarray.number)
    bands = {"NO_IF": len(observation.setups[0].windows)}
    write_aips_table(stream, "FQ", _frequencies(observation), bands)
    if lists_sources(observation):
        write_aips_table(stream, "SU", _sources(observation), bands | _source_keywords(observation))
    if observation.shifts:
        most = {"NO_ANT": max(one.number for one in observation.antennas), "REVISION": 1}
        write_aips_table(stream, "FO", _shifts(observation), bands | most)


def write_aips_table(
    stream: BinaryIO,
    kind: str,
    columns: Mapping[str, Array],
    keywords: Mapping[str, Any],
    version: int = 1,
) -> None:
    """`kind` is the two letters of its name."""
    units = {f"TUNIT{n}": _UNITS[title] for n, title in enumerate(columns, 1) if title in _UNITS}
    names = {"EXTNAME": f"AIPS {kind}", "EXTVER": version}
    write_small_table(stream, columns, units | names | dict(keywords))


def _column(values: Iterable[Any], kind: str, width: int | None = None) -> Array:
    """With a `width`, each row is a tuple of numbers, or empty for zeros."""
    rows = [np.ravel(one) if len(one) else np.zeros(width) for one in values] if width else values
    with np.errstate(over="ignore"):
        return np.array(list(rows), float).astype(kind)


def _text(values: Iterable[str], least: int) -> Array:
    encoded = [value.encode("ascii", "backslashreplace") for value in values]
    width = max(least, *map(len, encoded))
    return np.array([one.ljust(width) for one in encoded], f"S{width}")


def _more(rows: Sequence[Antenna | Target]) -> dict[str, Array]:
    columns = {}
    for title, model in {t: one for row in rows for t, one in row.more.items()}.items():
        given = [row.more.get(title) for row in rows]
        values = [one if type(one) is type(model) else type(model)() for one in given]
        columns[title] = _text(map(str, values), 1) if isinstance(model, str) else np.array(values)
    return columns


def _listed_in(subarray: Subarray, observation: Observation) -> list[Antenna]:
    """CASA reads only the first table, and wants every antenna in it."""
    listed = {one.number: one for one in observation.antennas if one.subarray == subarray.number}
    for one in observation.antennas if subarray is observation.subarrays[0] else ():
        if one.number not in listed or listed[one.number].is_out > one.is_out:
            listed[one.number] = one
    return list(listed.values())


def _centre(subarray: Subarray) -> tuple[float, ...]:
    return subarray.centre if subarray.centre and subarray.counts_from_centre else (0.0, 0.0, 0.0)


def _antennas(
    rows: list[Antenna], subarray: Subarray, observation: Observation
) -> dict[str, Array]:
    bands, centre = len(observation.setups[0].windows), _centre(subarray)
    positions = np.array([one.position or centre for one in rows]) - centre
    elements = max(len(one.orbit) for one in rows)
    columns = {
        "ANNAME": _text((one.name for one in rows), 8),
        "STABXYZ": sky.turned(positions, centre, -1),
        "ORBPARM": np.array([[*one.orbit, *[np.nan] * elements][:elements] for one in rows]),
        "NOSTA": _column((one.number for one in rows), "i4"),
        "MNTSTA": _column((one.mount for one in rows), "i4"),
        "STAXOF": _column((one.axis_offset for one in rows), "f4"),
    }
    if any(one.diameter is not None for one in rows):
        columns["DIAMETER"] = _column((one.diameter or 0 for one in rows), "f4")
    if any(one.beam_widths for one in rows):
        columns["BEAMFWHM"] = _column((one.beam_widths for one in rows), "f4", bands)
    usual = "XY" if min(observation.polarizations, default=0) <= -5 else "RL"
    for at, letter in enumerate("AB"):
        feeds = [(*one.feeds, Feed(""), Feed(""))[at] for one in rows]
        is_known = [any(feed.polarization for feed in one.feeds) for one in rows]
        kinds = [
            one.polarization if known else usual[at]
            for one, known in zip(feeds, is_known, strict=True)
        ]
        columns[f"POLTY{letter}"] = _text(kinds, 1)
        columns[f"POLA{letter}"] = _column((feed.angle for feed in feeds), "f4")
        columns[f"POLCAL{letter}"] = _column((feed.leakages for feed in feeds), "f4", 2 * bands)
    return columns | _more(rows)


def _array_keywords(subarray: Subarray, observation: Observation) -> dict[str, Any]:
    """The memo's table says TIMESYS and its text TIMSYS. CASA and Difmap know only the latter."""
    midnight, is_atomic = observation.reference_jd, observation.time_scale == "tai"
    leaps, scale = sky.leap_seconds(midnight), "IAT" if is_atomic else "UTC"
    sidereal = sky.sidereal_time(midnight, subarray.ut1_minus_utc - leaps * is_atomic)
    stated = subarray.sidereal_time
    if stated and abs((stated - sidereal + 180) % 360 - 180) < _SAME_SIDEREAL_TIME:
        sidereal = stated % 360
    frequency = reference_frequency(observation) + subarray.frequency_offset
    keywords: dict[str, Any] = dict(
        zip(("ARRAYX", "ARRAYY", "ARRAYZ"), _centre(subarray), strict=True)
    )
    keywords |= {"GSTIA0": sidereal, "DEGPDY": sky.DEGREES_PER_DAY, "RDATE": date_of(observation)}
    keywords["FREQ"] = frequency + observation.stated_offset * (
        observation.subarrays[0].number == 1
    )
    keywords |= {"POLARX": subarray.pole[0], "POLARY": subarray.pole[1]}
    keywords |= {"UT1UTC": subarray.ut1_minus_utc, "DATUTC": leaps * is_atomic, "IATUTC": leaps}
    keywords |= {
        "TIMSYS": scale,
        "TIMESYS": scale,
        "ARRNAM": subarray.name or observation.telescope,
    }
    keywords |= {"XYZHAND": "RIGHT", "FRAME": subarray.frame or "????"}
    keywords |= {"NO_IF": len(observation.setups[0].windows), "FREQID": _setup_id(observation)}
    keywords |= {"NOPCAL": 2, "POLTYPE": subarray.feed_model}
    if subarray.phase_differences:
        keywords["P_REFANT"] = subarray.reference_antenna
        keywords |= {f"P_DIFF{n:02}": one for n, one in enumerate(subarray.phase_differences, 1)}
    return keywords | dict(subarray.more)


def _setup_id(observation: Observation) -> int:
    return 1 if len(observation.setups) == 1 else -1


def _frequencies(observation: Observation) -> dict[str, Array]:
    """CASA refuses widths in double precision. The header has the first exactly."""
    steps, setups = np.array(spacings(observation)), observation.setups
    columns = {
        "FRQSEL": _column((one.number for one in setups), "i4"),
        "IF FREQ": np.array(reference_frequencies(observation)) - reference_frequency(observation),
        "CH WIDTH": _column(steps, "f4"),
        "TOTAL BANDWIDTH": _column(abs(steps) * len(setups[0].windows[0].frequencies), "f4"),
        "SIDEBAND": np.where(steps < 0, -1, 1).astype("i4"),
    }
    if any(window.band for one in setups for window in one.windows):
        codes = ("".join(f"{window.band:8.8}" for window in one.windows) for one in setups)
        columns["BANDCODE"] = _text(codes, 8)
    return columns


def _sources(observation: Observation) -> dict[str, Array]:
    rows, setup = sorted(observation.sources, key=lambda one: one.number), observation.setups[0]
    spectra, bands = [one.spectrum(setup.number) for one in rows], len(setup.windows)
    columns = {
        "ID. NO.": _column((one.number for one in rows), "i4"),
        "SOURCE": _text((one.name for one in rows), 16),
        "QUAL": _column((one.qualifier for one in rows), "i4"),
        "CALCODE": _text((one.code for one in rows), 4),
    }
    fluxes = _column((one.fluxes for one in spectra), "f4", 4 * bands).reshape(len(rows), bands, 4)
    columns |= {f"{letter}FLUX": fluxes[..., at] for at, letter in enumerate("IQUV")}
    columns["FREQOFF"] = _column((one.offsets for one in spectra), "f8", bands)
    width = abs(spacings(observation)[0][0]) * len(setup.windows[0].frequencies)
    columns["BANDWIDTH"] = np.full(len(rows), width)
    columns["RAEPO"], columns["DECEPO"] = _column((one.position or () for one in rows), "f8", 2).T
    columns["EPOCH"] = _column((one.equinox for one in rows), "f8")
    seen = (one.apparent or sky.apparent_position(one, observation.reference_jd) for one in rows)
    columns["RAAPP"], columns["DECAPP"] = _column(seen, "f8", 2).T
    if any(one.pointing for one in rows):
        pointings = (one.pointing or one.position or () for one in rows)
        columns["RAOBS"], columns["DECOBS"] = _column(pointings, "f8", 2).T
    columns["LSRVEL"] = _column((one.velocities for one in spectra), "f8", bands)
    line = setup.windows[0].velocity
    usual = (line.rest_frequency,) * bands if line and line.rest_frequency else ()
    columns["RESTFREQ"] = _column((one.rest_frequencies or usual for one in spectra), "f8", bands)
    columns["PMRA"], columns["PMDEC"] = _column((one.motion for one in rows), "f8", 2).T
    return columns | _more(rows)


def _source_keywords(observation: Observation) -> dict[str, Any]:
    """The table has one kind of velocity, which is that of a source that has a velocity."""
    source = max(
        observation.sources,
        key=lambda one: (any(own.velocities for own in one.spectra), bool(one.velocity_frame)),
    )
    keywords = {"VELTYP": source.velocity_frame, "VELDEF": source.velocity_definition}
    return {"FREQID": _setup_id(observation), **keywords}


def _shifts(observation: Observation) -> dict[str, Array]:
    """AIPS has no 0 for any antenna, subarray or setup here."""
    rows = [
        (shift, antenna, subarray.number, setup.number)
        for shift in observation.shifts
        for subarray in observation.subarrays
        if shift.subarray in (0, subarray.number)
        for setup in observation.setups
        if shift.setup in (0, setup.number)
        for antenna in shift.antennas
        or [one.number for one in observation.antennas if one.subarray == subarray.number]
    ]
    shifts, *numbers = zip(*rows, strict=True)
    columns = {
        "TIME": _column((one.time for one in shifts), "f8"),
        "TIME INTERVAL": _column((one.interval for one in shifts), "f4"),
        "SOURCE ID": _column((one.source for one in shifts), "i4"),
    }
    titles = "ANTENNA NO.", "SUBARRAY", "FREQ ID"
    columns |= {title: _column(own, "i4") for title, own in zip(titles, numbers, strict=True)}
    return columns | {"DOPOFF": _column((one.offsets for one in shifts), "f4")}
