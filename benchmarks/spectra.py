"""Eight ways to read an observation's spectra, beside Measurement Sets, UVH5, HDF5 and Zarr."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from casacore import tables

import elfs
from benchmarks.measure import medians, milliseconds, print_markdown, remove
from benchmarks.set_workload import Shape, simulated
from benchmarks.spectra_stores import HDF5, UVH5, Arcae, Casacore, Elfs, Read, Store, TensorStore
from elfs.support.ndarrays import Array

SETS = (27, 960, 128), (64, 32, 1024)
"""Antennas, times and channels."""

_SMALL_TILE = 4, 32, 32
_ANTENNA = 7

Seconds = Mapping[str, Mapping[str, float]]
"""By read, and then by store."""


def reads(antennas: int, times: int, channels: int) -> dict[str, tuple[Read, dict[str, int]]]:
    """Each read, and what `access=` calls it."""

    def part(length: int, start: float, share: float = 0) -> slice:
        return slice(first := int(start * length), first + max(1, round(share * length)))

    def length(cut: slice) -> int:
        return int(cut.stop - cut.start)

    pairs = np.stack(np.triu_indices(antennas, 1))
    whole = Read(*(slice(0, n) for n in (times, pairs.shape[1], channels, 4)))
    baseline, channel = part(pairs.shape[1], 0.31), part(channels, 0.61)
    tenth, quarter, line = (
        part(times, 0.41, 0.1),
        part(times, 0.23, 0.25),
        part(channels, 0.43, 0.03),
    )
    with_antenna = np.flatnonzero((pairs == _ANTENNA).any(0))
    return {
        "One baseline": (whole._replace(baselines=baseline), {"baseline": 1}),
        "One antenna": (whole._replace(baselines=with_antenna), {"antenna": 1}),
        "One time": (whole._replace(times=part(times, 0.47)), {"time": 1}),
        "10% of times": (whole._replace(times=tenth), {"time": length(tenth)}),
        "One channel": (whole._replace(channels=channel), {"channel": 1}),
        "3% of channels": (whole._replace(channels=line), {"channel": length(line)}),
        "One pol of 25% of times": (
            whole._replace(times=quarter, pols=slice(0, 1)),
            {"time": length(quarter), "pol": 1},
        ),
        "One channel of one baseline": (
            whole._replace(baselines=baseline, channels=channel),
            {"baseline": 1, "channel": 1},
        ),
    }


def spectra(folder: Path, rounds: int) -> None:
    """Each set in its default layout, and then laid out for each read in turn."""
    for sides in SETS:
        compare(folder, sides, rounds)
        remove(folder / "spectra")


def compare(folder: Path, sides: tuple[int, int, int], rounds: int) -> None:
    """Print the tables of one set."""
    (folder := folder / "spectra").mkdir(exist_ok=True)
    antennas, times, channels = sides
    baselines, name = antennas * (antennas - 1) // 2, "x".join(map(str, sides))
    shape = Shape(antennas, channels, times * baselines)
    sets = {"MS": simulated(folder, shape), "tiled MS": simulated(folder, shape, _SMALL_TILE)}
    with tables.table(str(sets["MS"]), ack=False) as table:
        array = table.getcol("DATA").reshape(times, baselines, channels, 4)
    peers: dict[str, Store] = {}
    for kind, path in sets.items():
        peers |= {kind: Casacore(path, baselines), f"{kind}, arcae": Arcae(path, baselines)}
    peers["UVH5"] = UVH5(folder / f"{name}.uvh5", array)
    peers["h5py"] = HDF5(folder / f"{name}.h5", array)
    peers["TensorStore"] = TensorStore(folder / f"{name}.zarr", array)
    stores: dict[str, Store] = {"ELFS": _converted(sets["MS"], folder / f"{name}.plop"), **peers}
    found: dict[str, dict[str, Mapping[str, float]]] = {"warm": {}, "cold": {}}
    for title, (wanted, access) in reads(*sides).items():
        stores["Laid out"] = _converted(sets["MS"], folder / "fitted.plop", access=[access])
        _check(stores, wanted, array)
        calls = {name: partial(store.read, wanted) for name, store in stores.items()}
        found["warm"][title] = medians(calls, rounds)
        found["cold"][title] = medians(calls, rounds, lambda name: stores[name].chill())
        stores.pop("Laid out").close()
    for store in stores.values():
        store.close()
    for state, seconds in found.items():
        title = (
            f"Spectra, {antennas} antennas x {times} times x {channels:,} channels, {state} (ms)"
        )
        print_markdown(title, _rows(seconds, list(peers)))


def _converted(source: Path, path: Path, **options: list[dict[str, int]]) -> Elfs:
    elfs.convert(source, path, overwrite=True, **options).close()  # type: ignore[arg-type]
    return Elfs(path)


def _check(stores: Mapping[str, Store], wanted: Read, array: Array) -> None:
    truth = array[tuple(wanted)].ravel()
    for name, store in stores.items():
        if not np.array_equal(store.values(wanted).ravel(), truth):
            raise AssertionError(f"{name} is wrong at {wanted}")


def _rows(seconds: Seconds, peers: list[str]) -> list[list[str]]:
    ours = ["ELFS", "Laid out"]
    rows = [["Read", *ours, *peers, *(f"Best peer / {name}" for name in ours)]]
    ratios = [[min(own[p] for p in peers) / own[name] for name in ours] for own in seconds.values()]
    for (title, own), pair in zip(seconds.items(), ratios, strict=True):
        rows.append([title, *(milliseconds(own[name]) for name in (*ours, *peers))])
        rows[-1] += [f"**{ratio:.2f}x**" for ratio in pair]
    each = [geometric_mean(own[peer] / own["ELFS"] for own in seconds.values()) for peer in peers]
    means = map(geometric_mean, zip(*ratios, strict=True))
    last = [*(f"{one:.1f}x" for one in each), *(f"**{one:.2f}x**" for one in means)]
    return [*rows, ["Geometric mean, over ELFS", "", "", *last]]
