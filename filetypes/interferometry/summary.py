"""An observation in a few lines, for those who are about to write a window on it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.intervals import Intervals
from elfs.support.ndarrays import Array
from elfs.support.quoting import listing
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.keys.names import STOKES_NAMES
from filetypes.interferometry.naming import Naming
from filetypes.interferometry.observation.sky import MJD_ZERO, calendar_time
from filetypes.interferometry.scan_list import Reader, ScanList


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
    lines["antennas"] = listing(f"{number}{names.get(number, '')}" for number in used)
    lines["baselines"] = f"{len(baselines):,}"
    lines["sources"] = listing(f"{row['number']} {row['name']}" for row in header["sources"])
    lines["polarizations"] = listing(
        STOKES_NAMES.get(code, str(code)) for code in header["polarizations"]
    )
    for label, grid in setups.items():
        band = f"{grid.min() / 1e6:,.3f} to {grid.max() / 1e6:,.3f} MHz"
        lines[label] = f"{len(grid)} IF x {grid.shape[1]:,} channels, {band}"
    return {topic: line for topic, line in lines.items() if line}


def holdings(
    key: str, naming: Naming, scans: ScanList, setups: Mapping[int, Array], read: Reader
) -> str | None:
    """What a file has of a key, in the words that the key takes."""

    def present(fields: Sequence[str], compute: Callable[[Array], Array]) -> list[Any]:
        found = [np.unique(compute(batch)) for batch in read(fields)]
        return list(np.unique(np.concatenate(found)).tolist()) if found else []

    if key in ("pol", "source", "baseline", "ant1", "ant2"):
        numbers = sorted(present([key], itemgetter(key)), key=abs)
        hint = "; Stokes parameters are formed by stokes(), or --stokes"
        is_wanted = key == "pol" and max(numbers, default=1) < 0
        return listing(map(naming.by_field[key], numbers)) + hint * is_wanted
    if key in ("antenna", "auto"):
        baselines = np.array(present(["baseline"], itemgetter("baseline")), int)
        first, second = first_antenna(baselines), second_antenna(baselines)
        if key == "auto":
            return f"{'only' if (first == second).all() else 'no'} autocorrelations"
        return listing(f"{n} named {naming.antenna(n)}" for n in np.union1d(first, second).tolist())
    if key in ("time", "mjd") and "reference_jd" in naming.header:
        start, stop = scans.span
        zero = (naming.header["reference_jd"] - MJD_ZERO) * (key == "mjd")
        dates = f"{naming.time(start)} to {naming.time(stop)} {naming.scale}"
        return f"{dates}, or {zero + start:.5f} to {zero + stop:.5f} in {'MJD' if zero else 'days'}"
    if key == "scan":
        runs = Intervals.of_values(np.array(present(scans.fields, scans.numbers), int)).pairs
        return "scans " + listing(
            f"{low} to {high}" if low < high else str(low) for low, high in runs
        )
    if key == "intent":
        modes = (scans.modes[at] for at in present(scans.intent_fields, scans.intents))
        return listing(sorted({one for mode in modes for one in mode.split(",") if one})) or "none"
    if key == "uvdist":
        ends = present(["u", "v"], lambda own: _extremes(np.hypot(own["u"], own["v"])))
        return f"{ends[0]:,.1f} to {ends[-1]:,.1f} m"
    if key == "frequency":
        return bands(setups.values())
    return None


def bands(grids: Iterable[Array]) -> str:
    """The frequencies that some setups cover."""
    ends = sorted({(one.min() / 1e6, one.max() / 1e6) for grid in grids for one in grid})
    shown = (f"{low:,.3f} to {high:,.3f}" if low < high else f"{low:,.3f}" for low, high in ends)
    return listing((f"{one} MHz" for one in shown), 8)


def _extremes(values: Array) -> Array:
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
