"""Writes the items of `Header` that describe an observation, as version 1.2 has them."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from elfs.support.extras import require
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.numbering import distinct_antennas
from filetypes.formats.visibilities.uvh5 import describing
from filetypes.formats.visibilities.uvh5.header import MILLIARCSECONDS_A_YEAR, MOUNTS, Header
from filetypes.formats.visibilities.uvh5.source import header_name
from filetypes.interferometry.observation.description import Antenna, Observation, Target
from filetypes.interferometry.observation.pointing import Site

Items = dict[str, Any]

# Of a kept header, what describes its rows and channels, or is of an older version.
_OUTDATED = re.compile(
    r"N(blts|bls|times|freqs|pols|spws|phase|ants_data)|version|(multi_)?phase_.*|object_name"
    r"|(freq|spw|polarization)_array|channel_width|flex_spw.*|blts?_.*|time_axis_faster_than_bls"
    r"|antenna_(names|numbers)|telescope_name|vis_units"
)
_BY_ANTENNA = re.compile(
    r"Nants_telescope|antenna_.*|Nfeeds|feed_.*|mount_type|eq_coeffs.*|l.*itude|altitude"
)
_ASSUMED = "Nfeeds", "feed_", "mount_type"
_UNITS = {"JY": "Jy", "K STR": "K str"}


def put(group: Any, items: Mapping[str, Any]) -> None:
    """Text goes as bytes of fixed length, and dictionaries as groups."""
    for name, value in items.items():
        if isinstance(value, dict):
            put(group.create_group(name), value)
        elif value is None:
            group[name] = require("h5py", "hdf5").Empty("f")
        else:
            value = np.asarray(value)
            group[name] = np.char.encode(value, "utf-8") if value.dtype.kind == "U" else value


def write_description(group: Any, observation: Observation, excerpt: Excerpt) -> None:
    """What one UVH5 source said goes out again, where it is still true."""
    antennas = distinct_antennas(observation)
    items = _telescope(observation, antennas) | _feeds(antennas)
    items |= {"version": "1.2", "history": "Exported by ELFS."}
    items["vis_units"] = _UNITS.get(observation.unit.upper(), "uncalib")
    entries = {one.number: _entry(one) for one in observation.sources}
    with _kept_header(excerpt) as kept:
        if kept is not None:
            listed = kept.catalogue()
            for one in (one for one in observation.sources if one.own_number in listed):
                entries[one.number] |= _kept_entry(listed[one.own_number], one)
            is_same_array = kept.dataset("antenna_numbers").size == len(antennas)
            for name in _still_true(kept, observation, is_same_array):
                kept.group.copy(name, group)
            if is_same_array:  # What it left unsaid, the description has only assumed.
                items = {k: v for k, v in items.items() if not k.startswith(_ASSUMED)}
    items["Nphase"] = len(entries)
    items["phase_center_catalog"] = {str(number): one for number, one in entries.items()}
    put(group, {name: value for name, value in items.items() if name not in group})


def _kept_entry(entry: Items, source: Target) -> Items:
    """All but its name, and the oldest name of a type; or nothing, if it has been corrected."""
    if describing.source(0, entry).position != source.position:
        return {}
    return (
        entry
        | {"cat_name": source.name}
        | ({} if source.is_phased else {"cat_type": "unprojected"})
    )


def _still_true(kept: Header, observation: Observation, is_same_array: bool) -> Iterator[str]:
    channels = sum(setup.shape[1] for setup in observation.setups)
    for name in (one for one in kept.group if not _OUTDATED.fullmatch(one)):
        is_true = is_same_array or not _BY_ANTENNA.fullmatch(name)
        if name.startswith("eq_coeffs"):
            is_true &= channels == kept.dataset("freq_array").size
        if is_true and (name != "antenna_positions" or kept.group[name].shape[-1] == 3):
            yield name


@contextmanager
def _kept_header(excerpt: Excerpt) -> Iterator[Header | None]:
    container, (number, *others) = excerpt.file.container, excerpt.parts
    if others or not container.has_table(header_name(number)):
        yield None
        return
    with require("h5py", "hdf5").File(io.BytesIO(container.blob(header_name(number)))) as kept:
        yield Header(kept, excerpt.file.path)


def _telescope(observation: Observation, antennas: list[Antenna]) -> Items:
    site, name = Site.of(observation), observation.telescope or "unknown"
    centre, uses = site.position, Counter(one.name for one in antennas)
    items: Items = {
        "telescope_name": name,
        "instrument": observation.keywords.get("INSTRUME") or name,
    }
    items |= {"longitude": math.degrees(site.longitude), "latitude": math.degrees(site.latitude)}
    items |= {"altitude": site.height, "telescope_frame": "itrs", "Nants_telescope": len(antennas)}
    items["antenna_numbers"] = [one.number for one in antennas]
    items["antenna_names"] = [
        one.name if uses[one.name] == 1 else f"{one.name}-{one.number}" for one in antennas
    ]
    items["antenna_positions"] = np.array([one.position for one in antennas]) - centre
    if all(one.diameter for one in antennas):
        items["antenna_diameters"] = [one.diameter for one in antennas]
    items["mount_type"] = [dict(enumerate(MOUNTS)).get(one.mount, "other") for one in antennas]
    return items


def _feeds(antennas: list[Antenna]) -> Items:
    """Only if every antenna has as many, of kinds that UVH5 names."""
    feeds = [[one for one in antenna.feeds if one.polarization] for antenna in antennas]
    kinds = [[one.polarization.lower() for one in own] for own in feeds]
    if {len(own) for own in feeds} not in ({1}, {2}) or not np.isin(kinds, list("xyrl")).all():
        return {}
    angles = np.radians([[one.angle for one in own] for own in feeds])
    return {"Nfeeds": len(feeds[0]), "feed_array": kinds, "feed_angle": angles}


def _entry(source: Target) -> Items:
    across, up = np.radians(source.position or (0.0, 0.0))
    entry: Items = {"cat_name": source.name, "cat_type": "sidereal", "cat_frame": source.frame}
    entry |= {"cat_lon": across, "cat_lat": up, "cat_epoch": max(source.equinox, 0) or 2000.0}
    entry |= dict.fromkeys(["cat_times", "cat_pm_ra", "cat_pm_dec", "cat_dist", "cat_vrad"])
    if source.frame == "altaz":
        entry |= {"cat_type": "driftscan" if source.is_phased else "unprojected", "cat_epoch": None}
    elif source.track:
        dates, *place = np.array(source.track).T
        entry |= {"cat_type": "ephem", "cat_times": dates}
        entry["cat_lon"], entry["cat_lat"] = np.radians(place)
    elif any(source.motion):
        entry["cat_pm_ra"], entry["cat_pm_dec"] = np.divide(source.motion, MILLIARCSECONDS_A_YEAR)
    return entry | {"info_source": "file"}
