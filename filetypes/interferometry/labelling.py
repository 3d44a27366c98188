"""A window of visibilities as an xarray Dataset."""

import copy
from typing import Any

import numpy as np

from elfs.base.formats import Window
from elfs.errors import ArgumentError
from elfs.records.sources.distribution import kinds_of
from elfs.support.extras import require
from elfs.support.ndarrays import Array, names_of
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.channels import Channels, usual
from filetypes.interferometry.naming import Naming
from filetypes.interferometry.observation.sky import calendar_time

_DIMS = "time", "baseline", "frequency", "pol"
_BY_ROW = "u", "v", "w", "inttim"


def dataset_of(window: Window, naming: Naming, channels: Channels, setup_field: str) -> Any:
    """What no record fills is NaN, with the weight -0. Windows follow each other in frequency."""
    xarray, file = require("xarray", "xarray"), window.file
    names, keys = names_of(file.dtype), ("time", "baseline", "pol", setup_field)
    times, baselines, pols, setups = _distinct(
        window, [name for name in keys if name in names], keys
    )
    pols = pols[abs(pols).argsort()]
    bands, frequencies, windows = _bands(window, channels, setups, setup_field)
    shape = len(times), len(baselines), len(frequencies), len(pols)
    vis = np.full(shape, np.nan, file.dtype["vis"].base)
    weight = np.full(shape, -0.0, file.dtype["weight"].base)
    by_row = {name: np.full(shape[:2], np.nan) for name in _BY_ROW if name in names}
    sources, count = np.zeros(len(times), int), 0
    is_filled = np.zeros((len(times), len(baselines), len(setups), len(pols)), bool)
    fields = {*keys, *by_row, "source", "vis", "weight"}.intersection(names)
    for batch in copy.copy(window).columns(*fields):
        columns = usual(batch)
        at = times.searchsorted(batch["time"]), baselines.searchsorted(batch["baseline"])
        hands = (batch["pol"][:, None] == pols).argmax(1)
        is_filled[*at, setups.searchsorted(columns[setup_field]), hands] = True
        sources[at[0]], count = columns["source"], count + len(batch)
        for name, values in by_row.items():
            values[at] = batch[name]
        for number in np.unique(columns[setup_field]).tolist():
            own, (place, chosen) = columns[setup_field] == number, bands[number]
            for name, cube in ("vis", vis), ("weight", weight):
                cube[at[0][own], at[1][own], place, hands[own]] = batch[name][own][:, chosen]
    if count > np.count_nonzero(is_filled):
        raise ArgumentError(
            "some records share a time, baseline, frequency and pol; set 'source' or 'subarray'"
        )
    ends = {"ant1": first_antenna(baselines), "ant2": second_antenna(baselines)}
    coords = {
        "time": _dates(times, naming),
        "baseline": np.array(list(map(naming.baseline, baselines.tolist())), str),
        "frequency": ("frequency", frequencies, {"units": "Hz"}),
        "pol": np.array(list(map(naming.pol, pols.tolist())), str),
        "spw": ("frequency", windows),
        "source": ("time", np.array(list(map(naming.source, sources.tolist())), str)),
        **{name: ("baseline", numbers) for name, numbers in ends.items()},
        **{name: (_DIMS[:2], one, {"units": file.units[name]}) for name, one in by_row.items()},
    }
    unit = {"units": file.units["vis"]} if "vis" in file.units else {}
    about = {
        key: file.header[key]
        for key in ("telescope", "time_scale", "convention")
        if key in file.header
    }
    return xarray.Dataset({"vis": (_DIMS, vis, unit), "weight": (_DIMS, weight)}, coords, about)


def _distinct(window: Window, fields: list[str], keys: tuple[str, ...]) -> list[Array]:
    def of_batch(batch: Array) -> list[Array]:
        return [np.unique(usual(batch)[name]) for name in keys]

    nothing = of_batch(np.empty(0, window.file.dtype[fields]))
    return [
        np.unique(np.concatenate(own))
        for own in zip(nothing, *window.mapped(fields, of_batch), strict=True)
    ]


def _bands(
    window: Window, channels: Channels, setups: Array, setup_field: str
) -> tuple[dict[int, tuple[slice, Array]], Array, Array]:
    """For each setup, its place and the mask of its samples; then all frequencies and windows."""

    def of_batch(batch: Array) -> list[tuple[int, Array, Array, Array]]:
        tuned = channels.of(batch)
        numbers = usual(batch)[setup_field][kinds_of(tuned.kinds)[0]].tolist()
        return list(zip(numbers, tuned.frequencies, tuned.chosen, tuned.ifs, strict=True))

    grids: dict[int, dict[bytes, list[Array]]] = {number: {} for number in setups.tolist()}
    for found in window.mapped([*channels.fields, "weight"], of_batch):
        for number, *own in found:
            grids[number].setdefault(own[0].tobytes(), own)
    bands, frequencies, windows, start = {}, [np.empty(0)], [np.empty(0, int)], 0
    for number, distinct in grids.items():
        grid, chosen, ifs = map(np.array, zip(*distinct.values(), strict=True))
        if np.ptp(grid, axis=0).max(initial=0) > 0:
            one: Any = copy.copy(window)
            one = one.clear(setup_field).set(setup_field, number) if len(setups) > 1 else one
            grid = one.frequencies[None]  # It names what to set, unless they only drift.
        chosen = np.asarray(chosen.any(0))
        bands[number] = slice(start, start := start + int(chosen.sum())), chosen
        frequencies.append(grid[0][chosen])
        windows.append(
            np.broadcast_to(number if setup_field == "spw" else ifs[0], chosen.shape)[chosen]
        )
    return bands, np.concatenate(frequencies), np.concatenate(windows)


def _dates(times: Array, naming: Naming) -> Array:
    if "reference_jd" not in naming.header:
        return times
    midnight = np.datetime64(calendar_time(naming.header["reference_jd"], 0), "ns")
    return np.asarray(midnight + np.rint(times * 86400e6).astype("m8[us]"))
