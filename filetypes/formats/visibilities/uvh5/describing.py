"""Antennas, sources and windows from the header of a UVH5 file."""

import math
from typing import Any, NamedTuple

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.formats.visibilities.uvh5.header import MILLIARCSECONDS_A_YEAR, MOUNTS, Header
from filetypes.interferometry.baselines import HIGHEST_ANTENNA
from filetypes.interferometry.fits_tables.keywords import year_of
from filetypes.interferometry.observation.description import (
    Antenna,
    Feed,
    SpectralWindow,
    Subarray,
    Target,
)
from filetypes.interferometry.observation.pointing import Site
from filetypes.interferometry.observation.sky import bare_erfa

_MOON_RADIUS = 1737.1e3


class Band(NamedTuple):
    """A spectral window, and where the data has it."""

    number: int
    window: SpectralWindow
    channels: Array
    """Among those of all windows."""
    polarizations: tuple[int, ...]


def subarray(header: Header) -> Subarray:
    """The only one."""
    place = [float(header.numbers(name)[0]) for name in ("longitude", "latitude", "altitude")]
    site = Site(math.radians(place[0]), math.radians(place[1]), place[2])
    centre, frame = site.position, "ITRF"
    if header.text("telescope_frame").lower() == "mcmf":
        centre, frame = bare_erfa().s2p(*site[:2], _MOON_RADIUS + site.height), "MCMF"
    return Subarray(
        1,
        header.text("telescope_name"),
        frame,
        tuple(centre.tolist()),
        ut1_minus_utc=float(header.numbers("dut1")[0]) if "dut1" in header else 0.0,
    )


def antennas(header: Header, array: Subarray, polarizations: list[int]) -> tuple[Antenna, ...]:
    """In the order of the file."""
    numbers, names = header.numbers("antenna_numbers"), header.get("antenna_names", [])
    count, places = len(numbers), np.asarray(header.dataset("antenna_positions"), float)
    places = places.T if places.shape == (3, count) != (3, 3) else places
    if places.shape != (count, 3) or len(names) != count:
        raise header.inconsistent("its antennas' names, numbers and positions do not pair up")
    if not 0 <= numbers.min(initial=0) <= numbers.max(initial=0) <= HIGHEST_ANTENNA:
        raise header.inconsistent(f"an antenna's number is not from 0 to {HIGHEST_ANTENNA:,}")
    has_sizes = "antenna_diameters" in header
    diameters = header.numbers("antenna_diameters", count).tolist() if has_sizes else [0] * count
    mounts = np.resize(header.get("mount_type", "alt-az"), count).tolist()
    feeds = _feeds(header, count, polarizations)
    return tuple(
        Antenna(
            int(numbers[at]),
            str(names[at]).strip(),
            position=tuple((places[at] + array.centre).tolist()),
            mount=MOUNTS.index(mounts[at] if mounts[at] in MOUNTS else "other"),
            diameter=float(diameters[at]) or None,
            feeds=feeds[at],
        )
        for at in range(count)
    )


def _feeds(header: Header, count: int, polarizations: list[int]) -> list[tuple[Feed, ...]]:
    if "feed_array" in header and "feed_angle" in header:
        kinds = np.reshape(header.get("feed_array"), (count, -1)).tolist()
        angles = np.degrees(header.get("feed_angle")).reshape(count, -1).tolist()
        return [
            tuple(Feed(kind.upper(), angle) for kind, angle in zip(*own, strict=True))
            for own in zip(kinds, angles, strict=True)
        ]
    angle = {"e": 90.0, "n": 0.0}.get(header.text("x_orientation").lower()[:1])
    if angle is None or min(polarizations) > -5:
        return [()] * count
    return [(Feed("X", angle), Feed("Y", 90 - angle))] * count


def source(number: int, entry: dict[str, Any]) -> Target:
    """From an entry in the catalogue of phase centres."""
    name, kind = str(entry["cat_name"]).strip(), entry["cat_type"]
    if kind in ("unprojected", "unphased"):
        return Target(number, name, position=(0.0, 90.0), frame="altaz", is_phased=False)
    across, up = (np.degrees(np.ravel(entry[key])) for key in ("cat_lon", "cat_lat"))
    position = float(across[len(across) // 2]), float(up[len(up) // 2])
    frame = "altaz" if kind == "driftscan" else str(entry.get("cat_frame") or "icrs").lower()
    frame = "fk4" if frame.startswith("fk4") else frame
    if kind == "ephem":
        track = np.c_[np.ravel(entry["cat_times"]), across, up].tolist()
        own = tuple(map(tuple, sorted(track)))
        return Target(number, name, position=position, frame=frame, equinox=-1.0, track=own)
    equinox = year_of(entry.get("cat_epoch")) if frame in ("fk4", "fk5") else None
    motion = (float(entry.get(key) or 0) for key in ("cat_pm_ra", "cat_pm_dec"))
    return Target(
        number,
        name,
        position=position,
        frame=frame,
        equinox=equinox or (1950.0 if frame == "fk4" else 2000.0),
        motion=tuple(one * MILLIARCSECONDS_A_YEAR for one in motion),
    )


def bands(header: Header) -> list[Band]:
    """The old shape has an axis of windows; since then, each channel names its window."""
    frequencies, numbers = header.numbers("freq_array").astype(float), header.numbers("spw_array")
    count, hands = len(frequencies), tuple(map(int, header.numbers("polarization_array")))
    widths = header.numbers("channel_width", count).astype(float)
    if not (count and len(numbers) and hands) or max(map(abs, hands)) > 127:
        raise header.inconsistent("it has no channels, no windows or no valid polarizations")
    if "flex_spw_id_array" in header:
        owners = header.numbers("flex_spw_id_array", count)
    elif header.dataset("freq_array").shape[0] == len(numbers) and not count % len(numbers):
        owners = numbers.repeat(count // len(numbers))
    else:
        owners = numbers[:1].repeat(count)
    flexible = {}
    if "flex_spw_polarization_array" in header:
        codes = header.numbers("flex_spw_polarization_array", len(numbers)).tolist()
        flexible = {n: (int(code),) for n, code in zip(numbers.tolist(), codes, strict=True)}
    found = []
    for number in dict.fromkeys(owners.tolist()):
        own = np.flatnonzero(owners == number)
        sense = frequencies[own[-1]] - frequencies[own[0]] if len(own) > 1 else widths[own]
        window = SpectralWindow(frequencies[own], np.copysign(widths[own], sense))
        found.append(Band(int(number), window, own, flexible.get(number, hands)))
    return found
