"""Where an array looks at each moment: sidereal time, apparent directions, and the axes of uvw.

Angles are in radians. The wander of the pole and the array's own speed are left out; each is worth
a third of an arcsecond.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from elfs.errors import ArgumentError, warn
from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import Numbers, Observation, Target
from filetypes.interferometry.observation.sky import (
    MJD_ZERO,
    SECOND,
    apparent_directions,
    bare_erfa,
)

_WGS84 = 1
_HIGHEST_SITE = 6000.0
_LEAST_GEOCENTRIC = 1e6
_NUDGE = 1e-5


class Site(NamedTuple):
    """A place on the Earth."""

    longitude: float
    latitude: float
    height: float

    @classmethod
    def of(cls, observation: Observation) -> "Site":
        """The stated centre, or else that of the antennas, which VLBI has deep underground."""
        stated = next((one.centre for one in observation.subarrays if one.centre), None)
        if not (centre := stated or _geocentric(observation)):
            return cls(0.0, 0.0, 0.0)
        longitude, latitude, height, _ = bare_erfa().gc2gd(
            _WGS84, np.mean(np.reshape(centre, (-1, 3)), 0)
        )
        return cls(float(longitude), float(latitude), float(height * (abs(height) < _HIGHEST_SITE)))

    @property
    def position(self) -> Array:
        """From the centre of the Earth."""
        return np.asarray(bare_erfa().gd2gc(_WGS84, *self)[0])


def _geocentric(observation: Observation) -> list[Numbers]:
    places = (one.position for one in observation.antennas if one.position and not one.is_out)
    return [one for one in places if np.linalg.norm(one) > _LEAST_GEOCENTRIC]


def placed(observation: Observation, form: str) -> Observation:
    """With every antenna somewhere on the Earth, for a format that knows no other way."""
    centre, antennas = Site.of(observation).position, []
    for one in observation.antennas:
        place = np.array(one.position or (0.0, 0.0, 0.0))
        is_known = one.is_out or np.linalg.norm(place) > _LEAST_GEOCENTRIC
        antennas.append(one if is_known else evolve(one, position=tuple((centre + place).tolist())))
    if not any(one.centre for one in observation.subarrays) and not _geocentric(observation):
        warn(f"the array's place is not known, so in {form} it is at longitude and latitude 0")
    return evolve(observation, antennas=tuple(antennas))


class Aim(NamedTuple):
    """A phase centre at some moments, against the equator and equinox of each."""

    sidereal_time: Array
    """At the site."""
    ra: Array
    dec: Array
    tilt: Array
    """The position angle of north in the source's own frame."""

    def axes(self, site: Site) -> Array:
        """For each moment, the matrix that makes uvw of a baseline that is fixed in the Earth."""
        erfa, hour_angle = bare_erfa(), self.sidereal_time - site.longitude - self.ra
        turn = erfa.rx(np.pi / 2 - self.dec, erfa.rz(np.pi / 2 - hour_angle, np.eye(3)))
        return np.asarray(erfa.rz(-self.tilt, turn))


@functools.cache
def _rotation_table() -> tuple[Array, Array]:
    """Dates and UT1 less UTC, from the IERS's bulletin that comes with astropy.

    Nothing is fetched. astropy's own reader would take a second and 60 MB for these two columns.
    """
    from astropy_iers_data import IERS_A_FILE

    with open(IERS_A_FILE) as lines:
        rows = [(float(one[7:15]), float(one[58:68])) for one in lines if one[58:68].strip()]
    dates, seconds = np.array(rows).T
    return dates + MJD_ZERO, seconds


def _ut1_minus_utc(midnight: float, days: Array) -> Array:
    """In days; 0 outside the table. A leap second comes only at the end of its day."""
    dates, seconds = _rotation_table()
    at = dates.searchsorted(when := midnight + np.nan_to_num(days), "right") - 1
    is_known, at = (at >= 0) & (at < len(dates) - 1), at.clip(0, len(dates) - 2)
    change = seconds[at + 1] - seconds[at]
    found = seconds[at] + (change - np.rint(change)) * (when - dates[at])
    return np.asarray(found * is_known * SECOND)


def in_utc(observation: Observation, days: Array) -> Array:
    """Some of an observation's times, from the midnight of the same date in UTC."""
    scale, midnight = observation.time_scale, observation.reference_jd
    if scale == "utc":
        return days
    if scale == "ut1":
        return np.asarray(days - _ut1_minus_utc(midnight, days))
    if scale not in ("tai", "tt", "tdb"):
        raise ArgumentError(f"times in {scale.upper()} cannot be turned into UTC")
    whole, part, _ = bare_erfa().taiutc(midnight, days - 32.184 * SECOND * (scale != "tai"))
    return np.asarray(whole - midnight + part)


def _sidereal_times(site: Site, midnight: float, days: Array) -> Array:
    """The apparent ones, at times in UTC."""
    angles = bare_erfa().gst06a(midnight, days + _ut1_minus_utc(midnight, days), midnight, days)
    return np.asarray((angles + site.longitude) % (2 * np.pi))


def aims(
    observation: Observation, days: Array, sources: Array, sidereal: Array | None = None
) -> Aim:
    """At some of its times, each with the number of a source, and any stated sidereal time."""
    site, days = Site.of(observation), np.nan_to_num(in_utc(observation, days))
    if sidereal is None:
        sidereal = _sidereal_times(site, observation.reference_jd, days)
    found = np.zeros((len(Aim._fields), len(days)))
    numbers = set(sources.tolist())
    for source in (one for one in observation.sources if one.number in numbers):
        own = sources == source.number
        found[:, own] = _aim(source, site, observation.reference_jd + days[own], sidereal[own])
    return Aim(*found)


def _aim(source: Target, site: Site, dates: Array, sidereal: Array) -> Aim:
    erfa, zeros = bare_erfa(), np.zeros(len(dates))
    across, up = np.radians(position_at(source, dates))
    if source.frame == "altaz":
        hour_angle, dec = erfa.ae2hd(across, up, site.latitude)
        return Aim(sidereal, (sidereal - hour_angle) % (2 * np.pi), dec + zeros, zeros)
    ra, dec = apparent_directions(source, across, up, dates)
    tilt = erfa.pas(ra, dec, *apparent_directions(source, across, up + _NUDGE, dates))
    return Aim(sidereal, ra % (2 * np.pi) + zeros, dec + zeros, tilt + zeros)


def position_at(source: Target, dates: Any) -> tuple[Any, ...]:
    """In its own frame, in degrees."""
    if not source.track:
        return source.position or (0.0, 0.0)
    known, across, up = np.array(source.track).T
    return np.interp(dates, known, np.unwrap(across, period=360)) % 360, np.interp(dates, known, up)


def catalogue_position(ra: float, dec: float, date: float) -> Numbers:
    """The place in the ICRS, in degrees, of what appears in a direction on a Julian date."""
    erfa = bare_erfa()
    ra, dec, _ = erfa.atic13(ra + erfa.eo06a(date, 0.0), dec, date, 0.0)
    return float(np.degrees(ra) % 360), float(np.degrees(dec))
