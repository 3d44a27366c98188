"""An observation in a few lines."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.keys import STOKES
from filetypes.interferometry.observation.sky import calendar_time

_MOST_LISTED = 30


def summarize(
    header: Mapping[str, Any],
    times: tuple[float, float] | None,
    baselines: Array,
    setups: Mapping[str, Array],
) -> dict[str, str]:
    """The values that a user needs in order to write a window."""
    lines = {"telescope": header["telescope"], "reference jd": str(header["reference_jd"])}
    if times and len(baselines):
        lines["time"] = f"{times[0]:.6f} to {times[1]:.6f} days"
        with suppress(ArgumentError):
            first, last = (calendar_time(header["reference_jd"], float(days)) for days in times)
            scale = header["time_scale"].upper()
            lines["time"] += f" ({first:%Y-%m-%dT%H:%M:%S} to {last:%Y-%m-%dT%H:%M:%S} {scale})"
    names = {row["number"]: f" {row['name']}" for row in reversed(header["antennas"])}
    used = np.union1d(first_antenna(baselines), second_antenna(baselines)).tolist()
    lines["antennas"] = _listing(f"{number}{names.get(number, '')}" for number in used)
    lines["baselines"] = f"{len(baselines):,}"
    lines["sources"] = _listing(f"{row['number']} {row['name']}" for row in header["sources"])
    stokes = {code: name for name, code in reversed(STOKES.items())}
    lines["polarizations"] = _listing(
        stokes.get(code, str(code)) for code in header["polarizations"]
    )
    for label, grid in setups.items():
        band = f"{grid.min() / 1e6:,.3f} to {grid.max() / 1e6:,.3f} MHz"
        lines[label] = f"{len(grid)} IF x {grid.shape[1]:,} channels, {band}"
    return {topic: line for topic, line in lines.items() if line}


def _listing(items: Iterable[str]) -> str:
    listed = list(items)
    more = f" and {len(listed) - _MOST_LISTED:,} more" if len(listed) > _MOST_LISTED else ""
    return ", ".join(listed[:_MOST_LISTED]) + more
