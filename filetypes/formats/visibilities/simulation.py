"""Writes a simulated observation, of any size, as UVFITS."""

import math
from typing import BinaryIO, NamedTuple, cast

import numpy as np

from elfs.devices import Path
from elfs.devices.draft import Draft
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array, as_bytes
from elfs.support.resources import MIB, whole_number
from filetypes.formats.fits.writer import pad
from filetypes.formats.visibilities.uvfits.header import Groups, Stokes, primary_header
from filetypes.formats.visibilities.uvfits.index import ScanIndex
from filetypes.formats.visibilities.uvfits.tables import write_tables
from filetypes.interferometry.baselines import encode
from filetypes.interferometry.observation.description import (
    LIGHT_SPEED,
    Antenna,
    Feed,
    Observation,
    Setup,
    SpectralWindow,
    Subarray,
    Target,
)
from filetypes.interferometry.observation.sky import turned

_LATITUDE, _LONGITUDE = math.radians(34.0787), math.radians(-107.6184)
_ARRAY_CENTRE = (-1601185.4, -5041977.5, 3554875.9)
_ARM_AZIMUTHS = np.radians([355.0, 115.0, 236.0])
_ARM_LENGTH = 1950.0  # Metres, as in the VLA's C configuration.
_MIDNIGHT_JD, _SIDEREAL_DEGREES_AT_MIDNIGHT = 2460389.5, 178.0188  # 2024-03-20
_DEGREES_PER_DAY = 360.9856473
_FREQUENCY, _CHANNEL_WIDTH = 1.4e9, 97656.25
_NOISE = 0.05
_PARAMETERS = ("UU", "VV", "WW", "DATE", "DATE", "BASELINE", "SOURCE", "INTTIM")


class _Field(NamedTuple):
    name: str
    ra: float
    dec: float
    points: tuple[tuple[float, float, float], ...]
    """The flux in Jy of each point source, and its offsets east and north in arcseconds."""


_FIELDS = (
    _Field("3C286", 202.7845, 30.5092, ((15.0, 0, 0),)),
    _Field("J1310+3220", 197.6194, 32.3455, ((1.5, 0, 0),)),
    _Field("NGC5055", 198.9555, 42.0293, ((0.3, 0, 0), (0.12, 95, -40), (0.06, -150, 110))),
)


def simulate_uvfits(
    path: Path,
    times: int = 360,
    *,
    channels: int = 1,
    polarizations: int = 4,
    antennas: int = 27,
    seed: int = 0,
    overwrite: bool = False,
) -> int:
    """Write a VLA-like observation, and return how many records it holds.

    A Y-shaped array tracks three fields of point sources for eight hours: a flux calibrator at
    each end, and between them a phase calibrator and a target by turns. There is thermal noise,
    and one sample in a hundred is flagged.
    """
    times, channels = whole_number(times, "times", 0), whole_number(channels, "channels")
    if polarizations not in (1, 2, 4) or not 2 <= whole_number(antennas, "antennas") <= 2047:
        raise ArgumentError("there can be 1, 2 or 4 polarizations, and 2 to 2,047 antennas")
    array = _Array(times, channels, polarizations, antennas)
    observation, random, scans = array.description(), np.random.default_rng(seed), ScanIndex(())
    parameters = [(name, 1.0, 0.0) for name in _PARAMETERS]
    parameters[_PARAMETERS.index("DATE")] = ("DATE", 1.0, _MIDNIGHT_JD)
    groups = Groups(4, Stokes.covering(observation.polarizations), parameters)
    step = max(1, 2 * MIB // (array.baselines * channels * polarizations * 12))
    with Draft(path, overwrite) as draft:
        stream = cast(BinaryIO, DeviceStream(draft))
        history = ["Simulated by ELFS; not real sky data."]
        stream.write(primary_header(observation, groups, times * array.baselines, history))
        for first in range(0, times, step):
            rows = array.rows(np.arange(first, min(first + step, times)), random)
            stream.write(as_bytes(rows).data)
            scans.add(_keys(rows.reshape(-1, rows.shape[-1])))
        pad(stream)
        write_tables(stream, observation)
        scans.write(stream)
        draft.publish()
    return times * array.baselines * polarizations


def _keys(rows: Array) -> dict[str, Array]:
    date, ones = _PARAMETERS.index("DATE"), np.ones(len(rows), int)
    keys = {name: rows[:, _PARAMETERS.index(name.upper())] for name in ("source", "inttim")}
    return keys | {
        "time": rows[:, date : date + 2].sum(1, float),
        "subarray": ones,
        "freqsel": ones,
    }


class _Array:
    def __init__(self, times: int, channels: int, polarizations: int, antennas: int) -> None:
        self._times, self._channels, self._polarizations = times, channels, polarizations
        self._first, self._second = np.triu_indices(antennas, 1)
        self.baselines = len(self._first)
        self._interval = 8 * 3600 / max(times, 1)
        station, arm = np.divmod(np.arange(antennas), 3)
        radius = _ARM_LENGTH * ((station + 1) / (station.max() + 1)) ** 1.716
        east, north = radius * np.sin(_ARM_AZIMUTHS[arm]), radius * np.cos(_ARM_AZIMUTHS[arm])
        # X points at the local meridian on the equator, Y east, and Z at the pole.
        self._positions = np.c_[-north * math.sin(_LATITUDE), east, north * math.cos(_LATITUDE)]

    def rows(self, steps: Array, random: np.random.Generator) -> Array:
        """The stored rows of some integrations."""
        sidereal_at_midnight = _SIDEREAL_DEGREES_AT_MIDNIGHT + math.degrees(_LONGITUDE)
        transit = (_FIELDS[2].ra - sidereal_at_midnight) / _DEGREES_PER_DAY
        days = transit + ((steps + 0.5) * self._interval - 4 * 3600) / 86400
        share = (steps + 0.5) / self._times
        field = np.where(abs(share - 0.5) > 0.44, 0, np.where(share * 16 % 1 < 0.25, 1, 2))
        ra, dec = np.radians([(one.ra, one.dec) for one in _FIELDS])[field].T[:, :, None]
        hour_angle = np.radians(sidereal_at_midnight + _DEGREES_PER_DAY * days)[:, None] - ra
        x, y, z = (self._positions[self._first] - self._positions[self._second]).T / LIGHT_SPEED
        towards = np.cos(hour_angle) * x - np.sin(hour_angle) * y
        u = np.sin(hour_angle) * x + np.cos(hour_angle) * y
        v, w = np.cos(dec) * z - np.sin(dec) * towards, np.sin(dec) * z + np.cos(dec) * towards
        coarse = days.astype(np.float32).astype(float)[:, None]
        baseline = encode(self._first + 1, self._second + 1)
        values = (
            u,
            v,
            w,
            coarse,
            days[:, None] - coarse,
            baseline,
            field[:, None] + 1,
            self._interval,
        )
        parameters = np.stack(np.broadcast_arrays(*values), axis=-1)
        data = self._data(u, v, field, random).reshape(*u.shape, -1)
        return np.concatenate([parameters, data], axis=-1, dtype=">f4")

    def _data(self, u: Array, v: Array, field: Array, random: np.random.Generator) -> Array:
        frequencies = _FREQUENCY + _CHANNEL_WIDTH * np.arange(self._channels)
        sky = np.zeros((*u.shape, self._channels), np.complex64)
        for number, one in enumerate(_FIELDS):
            seen = field == number
            for flux, east, north in one.points:
                delay = (u[seen] * east + v[seen] * north) * math.radians(1 / 3600)
                sky[seen] += flux * np.exp(2j * np.pi * delay[..., None] * frequencies)
        data = _NOISE * random.standard_normal((*sky.shape, self._polarizations, 3), np.float32)
        data[..., :2, 0] += sky.real[..., None]  # The sky is unpolarized: only RR and LL see it.
        data[..., :2, 1] += sky.imag[..., None]
        data[..., 2] = np.where(data[..., 2] > 2.326 * _NOISE, -1, 1) / _NOISE**2
        return data

    def description(self) -> Observation:
        """All but the rows."""
        places = _ARRAY_CENTRE + turned(self._positions, _ARRAY_CENTRE, 1)
        feeds = Feed("R"), Feed("L")
        return Observation(
            _MIDNIGHT_JD,
            tuple(range(-1, -1 - self._polarizations, -1)),
            telescope="VLA",
            unit="JY",
            subarrays=(Subarray(1, "VLA", sidereal_time=_SIDEREAL_DEGREES_AT_MIDNIGHT),),
            antennas=tuple(
                Antenna(n, f"VA{n:02}", position=tuple(place), diameter=25.0, feeds=feeds)
                for n, place in enumerate(places.tolist(), 1)
            ),
            sources=tuple(
                Target(n, one.name, position=(one.ra, one.dec)) for n, one in enumerate(_FIELDS, 1)
            ),
            setups=(Setup(1, (SpectralWindow.even(_FREQUENCY, _CHANNEL_WIDTH, self._channels),)),),
        )
