"""The subtables of a new Measurement Set, from the description of an observation."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from filetypes.formats.visibilities.bands import Bands
from filetypes.formats.visibilities.ms import codes
from filetypes.formats.visibilities.ms.main_table import definition
from filetypes.formats.visibilities.ms.tables import Row, Table, casacore, put_row
from filetypes.formats.visibilities.numbering import distinct_antennas
from filetypes.interferometry.observation.description import (
    Antenna,
    Feed,
    Observation,
    SpectralWindow,
    Target,
)
from filetypes.interferometry.observation.pointing import Site, placed
from filetypes.interferometry.observation.sky import MJD_ZERO

REQUIRED = ["ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "FLAG_CMD", "HISTORY", "OBSERVATION"]
REQUIRED += ["POINTING", "POLARIZATION", "PROCESSOR", "SOURCE", "SPECTRAL_WINDOW", "STATE"]
DIRECTIONS = "PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"

_CORR_TYPES = {code: kind for kind, code in codes.POLARIZATIONS.items()}
_FOR_EVER = 1e30
_OPTIONAL = {"SOURCE": ["REST_FREQUENCY", "SYSVEL", "TRANSITION"]}


def corr_type(code: int) -> int:
    """Of a polarization."""
    return _CORR_TYPES.get(code, code)


def frame_name(source: Target) -> str | None:
    """casacore's, if it has that frame."""
    own = source.frame, 2000.0 if source.frame == "icrs" else source.equinox
    return next((name for name, one in codes.DIRECTION_FRAMES.items() if one == own), None)


def seconds(observation: Observation, days: Any) -> Any:
    """As a TIME."""
    return (observation.reference_jd - MJD_ZERO) * 86400 + days * 86400


def set_frame(columns: Mapping[str, Any], column: str, frame: str) -> None:
    """In a table's definitions."""
    keywords = columns[column]["keywords"]
    keywords["MEASINFO"] = {"type": keywords["MEASINFO"]["type"], "Ref": frame}


def columns_of(name: str, observation: Observation) -> dict[str, Any]:
    """The definitions for one of `REQUIRED`."""
    columns = casacore().required_ms_desc(name)
    if optional := _OPTIONAL.get(name):
        complete = casacore().complete_ms_desc(name)
        columns |= {column: complete[column] for column in optional}
    if name == "OBSERVATION":  # pyuvdata looks here for the array's centre.
        columns["TELESCOPE_LOCATION"] = definition(np.dtype("f8"), 1)
    for column in {"FIELD": DIRECTIONS, "SOURCE": ["DIRECTION"]}.get(name, ()):
        set_frame(columns, column, frame_name(observation.sources[0]) or "J2000")
    return dict(columns)


def fill(table: Table, rows: Iterable[Row]) -> None:
    """Add rows."""
    for row in rows:
        put_row(table, table.nrows(), row)


def described_rows(
    observation: Observation, bands: Bands, feeds: Collection[int]
) -> dict[str, list[Row]]:
    """By table. A number that no antenna has gets a flagged row."""
    listed = {
        one.number: one for one in distinct_antennas(placed(observation, "a Measurement Set"))
    }
    antennas = [listed.get(n) or Antenna(n, "", is_out=True) for n in range(max(listed) + 1)]
    start, stop = (seconds(observation, one) for one in observation.span or (0.0, 0.0))
    usual = "XY" if min(observation.polarizations, default=0) <= -5 else "RL"
    lasting = {"TIME": (start + stop) / 2, "INTERVAL": _FOR_EVER}
    project = {
        "TELESCOPE_NAME": observation.telescope or "UNKNOWN",
        "TIME_RANGE": np.array([start, stop]),
    }
    project["OBSERVER"] = str(observation.keywords.get("OBSERVER", ""))
    project["TELESCOPE_LOCATION"] = Site.of(observation).position
    return {
        "ANTENNA": list(map(_antenna, antennas)),
        "FEED": [_feed(one, usual) | lasting | {"FEED_ID": n} for n in feeds for one in antennas],
        "FIELD": [_field(one) | {"TIME": start} for one in observation.sources],
        "SOURCE": [
            _source(one, bands, window) | lasting
            for one in observation.sources
            for window in range(len(bands.windows))
        ],
        "SPECTRAL_WINDOW": list(map(window_row, bands.windows)),
        "OBSERVATION": [project],
        "HISTORY": [_history(start)],
    }


def window_row(window: SpectralWindow) -> Row:
    """A frame that is not stated is the telescope's."""
    frames, widths = codes.FREQUENCY_FRAMES, abs(window.widths)
    frame = frames.index(window.frame if window.frame in frames else "TOPOCENT")
    row = {"NAME": window.name or window.band, "MEAS_FREQ_REF": frame, "NUM_CHAN": len(widths)}
    row |= {"CHAN_FREQ": window.frequencies, "REF_FREQUENCY": float(window.frequencies[0])}
    row |= {"CHAN_WIDTH": window.widths, "EFFECTIVE_BW": widths, "RESOLUTION": widths}
    return row | {
        "TOTAL_BANDWIDTH": float(widths.sum()),
        "NET_SIDEBAND": 1 if window.widths[0] >= 0 else -1,
    }


def polarization_row(hands: Sequence[int]) -> Row:
    """A correlation's receptors follow from its place among RR, RL, LR and LL, or their like."""
    kinds = [corr_type(code) for code in hands]
    products = [divmod((kind - 1) % 4, 2) for kind in kinds]
    row = {"NUM_CORR": len(kinds), "CORR_TYPE": np.array(kinds, "i4")}
    return row | {"CORR_PRODUCT": np.array(products, "i4")}


def _antenna(one: Antenna) -> Row:
    # CASA knows no fixed mounts, which see the sky turn as alt-azimuth ones do.
    mount = codes.MOUNTS[one.mount if 0 <= one.mount < codes.MOUNTS.index("PHASED") else 0]
    row: Row = {"NAME": one.name, "STATION": one.station or one.name, "MOUNT": mount}
    row |= {"POSITION": np.array(one.position or np.zeros(3)), "FLAG_ROW": one.is_out}
    row |= {"OFFSET": np.array([one.axis_offset, 0, 0.0]), "DISH_DIAMETER": one.diameter or 0.0}
    return row | {"TYPE": "SPACE-BASED" if mount == "ORBITING" else "GROUND-BASED"}


def _feed(antenna: Antenna, usual: str) -> Row:
    """CASA expects two receptors."""
    known = [one for one in antenna.feeds if one.polarization.strip()][:2]
    other = {"X": "Y", "Y": "X", "R": "L", "L": "R"}
    feeds = known or [Feed(usual[0])]
    feeds = [*feeds, Feed(other.get(feeds[0].polarization, usual[1]))][:2]
    row: Row = {
        "ANTENNA_ID": antenna.number,
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "NUM_RECEPTORS": 2,
    }
    row |= {"POLARIZATION_TYPE": [one.polarization for one in feeds], "POSITION": np.zeros(3)}
    row |= {"RECEPTOR_ANGLE": np.radians([one.angle for one in feeds])}
    return row | {"POL_RESPONSE": np.eye(2, dtype="c8"), "BEAM_OFFSET": np.zeros((2, 2))}


def _field(source: Target) -> Row:
    row = {"NAME": source.name, "CODE": source.code, "SOURCE_ID": source.number, "NUM_POLY": 0}
    return row | dict.fromkeys(DIRECTIONS, np.radians([source.position or (0.0, 0.0)]))


def _source(source: Target, bands: Bands, window: int) -> Row:
    setup, line = bands.setups[window], bands.windows[window].velocity
    spectrum = source.spectrum(setup)
    at = bands.setups[:window].count(setup)
    rests, velocities = spectrum.rest_frequencies, spectrum.velocities
    rest = (rests and rests[at % len(rests)]) or (line and line.rest_frequency)
    row = {"SOURCE_ID": source.number, "SPECTRAL_WINDOW_ID": window, "NAME": source.name}
    row |= {"CODE": source.code, "DIRECTION": np.radians(source.position or (0.0, 0.0))}
    row |= {"PROPER_MOTION": np.radians(source.motion) / 86400, "CALIBRATION_GROUP": -1}
    if rest:
        row |= {"NUM_LINES": 1, "REST_FREQUENCY": np.array([rest], float), "TRANSITION": [""]}
        row["SYSVEL"] = np.array([velocities[at % len(velocities)] if velocities else 0.0])
    return row


def _history(time: float) -> Row:
    row = {"TIME": time, "MESSAGE": "Exported by ELFS", "PRIORITY": "INFO", "ORIGIN": "elfs.export"}
    return row | {"APPLICATION": "ELFS", "APP_PARAMS": [""], "CLI_COMMAND": [""]}
