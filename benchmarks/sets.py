"""What it costs to bring Measurement Sets in and out, and to convert UVFITS beside CASA."""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from casacore import tables

import elfs
from benchmarks.casa import casa
from benchmarks.measure import medians, print_markdown, remove
from benchmarks.set_workload import BATCH_BYTES, Shape, add_rows, new_set, simulated
from elfs.support.ndarrays import Array
from elfs.support.resources import MIB
from elfs.testing.budget import peak_memory

SHAPES = Shape(27, 128, 351 * 1400), Shape(64, 1024, 2016 * 31)
_EXTREMES = Shape(512, 128, 130816 * 4), Shape(27, 16384, 351 * 11), Shape(512, 16384, 3900)
_BUDGET = 192 << 20
_LIBRARIES = "import casacore.tables, h5py, erfa, filetypes.conversion"
_STEP = """
if target.suffix == ".plop": elfs.convert(source, target, memory=memory).close()
else: elfs.export(QueryWindow(elfs.open(source, memory=memory)), target)
"""


def sets(folder: Path, rounds: int) -> None:
    """Beside plain reads and writes of as much. All that is written is synced."""
    rows = [["Set", "Read + write (s)", "Convert (s)", "Ratio", "Read + casacore's write (s)"]]
    rows[0] += ["Export (s)", "Ratio", "Size / DATA and FLAG", "Flagging 4 channels writes (MB)"]
    for shape in SHAPES:
        source, stored = simulated(folder, shape), folder / "set.plop"
        elfs.convert(source, stored, overwrite=True).close()
        paths = {name: folder / name for name in ("floor", "new.plop", "floor.ms", "new.ms")}
        calls = {
            "floor": partial(_read_and_write, source, paths["floor"], shape),
            "new.plop": partial(_convert, source, paths["new.plop"]),
            "floor.ms": partial(_read_and_put, stored, source, paths["floor.ms"], shape),
            "new.ms": partial(_export, stored, paths["new.ms"]),
        }
        seconds = medians(calls, rounds, partial(_clear, paths))
        _clear(paths, "")
        calls["new.ms"]()
        for ours, theirs in zip(
            *(_columns(one, shape) for one in (paths["new.ms"], source)), strict=True
        ):
            if not all(np.array_equal(ours[name], theirs[name]) for name in theirs):
                raise AssertionError("the export differs from the set")
        _clear(paths, "")
        rows.append([str(shape)])
        for floor, ours in (("floor", "new.plop"), ("floor.ms", "new.ms")):
            rows[-1] += [f"{seconds[floor]:.1f}", f"{seconds[ours]:.1f}"]
            rows[-1].append(f"**{seconds[ours] / seconds[floor]:.2f}x**")
        size = sum(_bytes_of(source, column) for column in ("DATA", "FLAG"))
        rows[-1] += [f"{stored.stat().st_size / size:.3f}", f"{_flagging(stored) / 1e6:.1f}"]
        stored.unlink()
    print_markdown("Measurement Sets of 2 GB", rows)


def _clear(paths: dict[str, Path], _: str) -> None:
    remove(*paths.values())


def _columns(path: Path, shape: Shape) -> Iterator[dict[str, Array]]:
    """All that are filled, through buffers that are used again."""
    with tables.table(str(path), ack=False) as table:
        names = [name for name in table.colnames() if table.iscelldefined(name, 0)]
        buffers = {name: table.getcol(name, 0, shape.step) for name in names}
        for first in range(0, shape.rows, shape.step):
            batch = {name: one[: shape.rows - first] for name, one in buffers.items()}
            for name, buffer in batch.items():
                table.getcolnp(name, buffer, first, len(buffer))
            yield batch


def _read_and_write(source: Path, target: Path, shape: Shape) -> None:
    with target.open("wb", buffering=0) as file:
        for batch in _columns(source, shape):
            for values in batch.values():
                file.write(values.data)
        os.fsync(file.fileno())


def _read_and_put(stored: Path, source: Path, target: Path, shape: Shape) -> None:
    """Reads the ELFS file as plain bytes, and puts one batch of the set again and again."""
    batch, buffer = next(_columns(source, shape)), bytearray(BATCH_BYTES)
    with stored.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    with new_set(target, shape) as table:
        for first in range(0, shape.rows, shape.step):
            add_rows(table, {name: one[: shape.rows - first] for name, one in batch.items()})
    for path in filter(Path.is_file, target.rglob("*")):
        with path.open("rb+") as written:
            os.fsync(written.fileno())


def _convert(source: Path, target: Path) -> None:
    elfs.convert(source, target).close()


def _export(stored: Path, target: Path) -> None:
    with elfs.open(stored) as file:
        elfs.export(elfs.QueryWindow(file), target)


def _bytes_of(path: Path, column: str) -> int:
    """On disk, where a flag takes one bit."""
    with tables.table(str(path), ack=False) as table:
        number = table.getdminfo(column)["SEQNR"]
    return sum(one.stat().st_size for one in path.glob(f"table.f{number}_TSM*"))


def _flagging(stored: Path) -> int:
    def written() -> int:
        return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])

    before = written()
    with elfs.open(stored, "r+") as file:
        window = elfs.QueryWindow(file).set("channel", 40, 43)
        file.update(window, weight=lambda records: -abs(records["weight"]))
    return written() - before


def set_memory(folder: Path, rounds: int) -> None:
    """How far each step raises the peak of a process that has made its imports."""
    steps = ("set", "a.plop"), ("a.plop", "a.ms"), ("a.plop", "a.uvh5"), ("a.uvh5", "b.plop")
    rows = [["Set of 2 GB", "From MS", "To MS", "To UVH5", "From UVH5"]]
    for shape in (*SHAPES, *_EXTREMES):
        paths = {target: folder / target for _, target in steps}
        rows.append([str(shape)])
        for source, target in steps:
            given = paths.get(source) or simulated(folder, shape)
            started = time.perf_counter()
            growth = peak_memory(
                _STEP, _LIBRARIES, source=given, target=paths[target], memory=_BUDGET
            )
            rows[-1].append(f"{growth / MIB:.0f} ({time.perf_counter() - started:.0f} s)")
        _clear(paths | ({"set": simulated(folder, shape)} if shape in _EXTREMES else {}), "")
    print_markdown(f"Memory for visibilities, with a budget of {_BUDGET >> 20} MiB (MiB)", rows)


def importer(folder: Path, rounds: int) -> None:
    """CASA's time is taken after it has started. Unlike ELFS, it does not sync."""
    source = folder / "spectra.uvfits"
    elfs.simulate_uvfits(source, times=240, channels=128, overwrite=True)
    paths = {name: folder / f"imported.{name}" for name in ("plop", "ms")}
    calls: dict[str, Callable[[], object]] = {
        "ELFS": partial(_convert, source, paths["plop"]),
        "CASA": partial(casa, "importuvfits", source, paths["ms"]),
    }
    ours, theirs = medians(calls, rounds, partial(_clear, paths)).values()
    _clear(paths, "")
    for call in calls.values():
        call()
    with elfs.open(paths["plop"]) as file, tables.table(str(paths["ms"]), ack=False) as table:
        window = elfs.QueryWindow(file).set("pol", "RR").sort_by("time").sort_by("baseline")
        if not np.array_equal(window.read()["vis"][:, 0], table.getcol("DATA")[..., 0]):
            raise AssertionError("the two conversions differ")
    row = [
        f"{source.stat().st_size / 1e6:.0f} MB",
        f"{ours:.2f}",
        f"{theirs:.2f}",
        f"**{theirs / ours:.2f}x**",
    ]
    _clear(paths | {"source": source}, "")
    print_markdown("UVFITS, beside CASA's importer (s)", [["File", "ELFS", "CASA", "Ratio"], row])
