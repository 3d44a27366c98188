"""Probed settings beside the fixed ones, and the speed of the disk simulator."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import attrs
import numpy as np

import elfs
from benchmarks.boxes import AXES, cloud
from benchmarks.measure import drop_from_page_cache, medians, milliseconds, print_markdown
from elfs.cli import main
from elfs.support.ndarrays import Array

QUERIES: dict[str, tuple[str, dict[str, tuple[float, float]]]] = {
    "Points: 0.1% box": ("points", dict.fromkeys(AXES, (0.4, 0.5))),
    "Points: 1% slab across z": ("points", {"z": (0.5, 0.51)}),
    "Points: 10% slab across y": ("points", {"y": (0.2, 0.3)}),
    "Cube: beam": ("cube", {"y": (100, 100), "x": (200, 200)}),
    "Cube: plane": ("cube", {"x": (200, 200)}),
    "Cube: 1% box": ("cube", dict.fromkeys(AXES, (100, 182))),
}


def probed(folder: Path, rounds: int) -> None:
    """The same data in two folders, of which one has had `elfs probe --save`."""
    folders = {name: folder / name.lower() for name in ("Fixed", "Probed")}
    for one in folders.values():
        shutil.rmtree(one, ignore_errors=True)
        one.mkdir()
    print("\n```text", flush=True)
    main(["probe", str(folders["Probed"]), "--save"])
    print("```")
    points, cube = cloud("uniform"), np.random.default_rng(0).random((384,) * 3)
    for one in folders.values():
        elfs.PLOPFile.from_records(one / "points", points, AXES).close()
        elfs.BlockPartitionFile.from_array(one / "cube", cube, AXES[::-1]).close()
    rows = [["Query", *folders, "Fixed / probed"]]
    for title, (name, ranges) in QUERIES.items():
        calls = {label: partial(_read, one / name, ranges) for label, one in folders.items()}
        first, second = (np.sort(call(), None) for call in calls.values())
        if not np.array_equal(first, second):
            raise AssertionError(f"the results of {title} differ")
        times = medians(calls, 3 * rounds, lambda label: drop_from_page_cache(folders[label]))
        ratio = times["Fixed"] / times["Probed"]
        rows.append([title, *map(milliseconds, times.values()), f"**{ratio:.2f}x**"])
    print_markdown("Probed and fixed settings, cold, with opening (ms)", rows)
    for one in folders.values():
        shutil.rmtree(one)


def _read(path: Path, ranges: dict[str, tuple[float, float]]) -> Array:
    with elfs.open(path) as file:
        window = elfs.QueryWindow(file).columns("value")
        for key, ends in ranges.items():
            window.set(key, *ends)
        return window.read_array() if isinstance(file, elfs.ArrayFile) else window.read()["value"]


def simulator(folder: Path, rounds: int) -> None:
    """Random requests on the Atlas."""
    offsets, disk = (
        np.random.default_rng(0).integers(0, 2**34, 100_000),
        elfs.Geometry.load("atlas10k3"),
    )
    calls: dict[str, Callable[[], object]] = {
        f"Queue of {depth}": partial(attrs.evolve(disk, queue_depth=depth).cost, offsets, 512)
        for depth in (1, 4, 16, 32)
    }
    rates = [f"{len(offsets) / seconds:,.0f}" for seconds in medians(calls, rounds).values()]
    print_markdown("Simulated requests a second", [["", *calls], ["Atlas 10k III", *rates]])
