"""Dates, the Earth's turning, and where a source appears, for one day at a time."""

from __future__ import annotations

import datetime
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array

if TYPE_CHECKING:
    from filetypes.interferometry.observation.description import Numbers, Target

MJD_ZERO = 2400000.5
DEGREES_PER_DAY = 360.98564736629
SECOND = 1 / 86400

_UNIX_EPOCH = datetime.datetime(1970, 1, 1)
_UNIX_EPOCH_JD = 2440587.5
_DAY = datetime.timedelta(days=1)


def bare_erfa() -> Any:
    """The bare functions, which give a status where the others warn of a distant year."""
    import erfa

    return erfa.ufunc


def calendar_time(reference_jd: float, days: float) -> datetime.datetime:
    """The date and time that a `time` value stands for, in the file's time scale."""
    try:
        return _UNIX_EPOCH + (reference_jd - _UNIX_EPOCH_JD) * _DAY + days * _DAY
    except (OverflowError, ValueError):
        raise ArgumentError(
            f"the Julian date {reference_jd + days:,.1f} is in no calendar; the source's dates "
            "are wrong, and the header's 'reference_jd' can be corrected with write_header"
        ) from None


def julian_date(day: datetime.date) -> float:
    """That of the day's first midnight."""
    return _UNIX_EPOCH_JD + (day - _UNIX_EPOCH.date()).days


def leap_seconds(midnight: float) -> float:
    """TAI less UTC, on the day that begins at a Julian date."""
    day = calendar_time(midnight, 0)
    return float(bare_erfa().dat(day.year, day.month, day.day, 0.0)[0])


def sidereal_time(midnight: float, seconds_to_ut1: float) -> float:
    """The apparent sidereal time at Greenwich, in degrees."""
    return math.degrees(bare_erfa().gst06a(midnight, seconds_to_ut1 * SECOND, midnight, 0.0))


def apparent_position(source: Target, date: float) -> Numbers:
    """As seen from the centre of the Earth, against the equator and equinox of a Julian date."""
    if source.position is None or source.equinox <= 0 or not np.isfinite(source.position).all():
        return source.position or (0.0, 0.0)
    ra, dec = np.radians(source.position)
    ra, dec = np.degrees(apparent_directions(source, ra, dec, date))
    return float(ra % 360), float(dec)


def apparent_directions(source: Target, ra: Any, dec: Any, dates: Any) -> tuple[Any, Any]:
    """Of directions in the source's frame, which must be fixed on the sky. All are in radians."""
    erfa = bare_erfa()
    if source.frame == "tete":
        return ra, dec
    if source.frame == "gcrs":
        return tuple(erfa.c2s(erfa.rxp(erfa.pnm06a(dates, 0.0), erfa.s2c(ra, dec))))
    if source.frame == "fk4" and source.equinox not in (1950, -1):
        from astropy.coordinates import SkyCoord

        given = SkyCoord(ra, dec, unit="rad", frame="fk4", equinox=f"B{source.equinox}").icrs
        ra, dec = given.ra.rad, given.dec.rad
    elif source.frame == "galactic":
        ra, dec = erfa.g2icrs(ra, dec)
    elif source.frame == "fk4":
        ra, dec = erfa.fk45z(ra, dec, 1950.0)
    elif source.frame == "fk5" and source.equinox not in (2000, -1):
        precession = erfa.bp06(*erfa.epj2jd(source.equinox))[1]
        ra, dec = erfa.c2s(erfa.trxp(precession, erfa.s2c(ra, dec)))
    ra, dec, origins = erfa.atci13(ra, dec, 0.0, 0.0, 0.0, 0.0, dates, 0.0)
    return ra - origins, dec


def separation(first: Numbers, second: Numbers) -> float:
    """The angle between two nearby directions, in degrees."""
    across = (first[0] - second[0] + 180) % 360 - 180
    return math.hypot(across * math.cos(math.radians(first[1] % 360)), first[1] - second[1])


def turned(positions: Array, centre: Numbers, sense: int) -> Array:
    """Vectors from the frame whose x lies in the centre's meridian to Greenwich's; or, -1, back."""
    angle = sense * math.atan2(centre[1], centre[0])
    cosine, sine = math.cos(angle), math.sin(angle)
    return np.asarray(positions @ [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
