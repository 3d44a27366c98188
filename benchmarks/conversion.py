"""What converting costs in time, space and memory, and how fast the command starts."""

import compileall
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
from astropy.io import fits

import elfs
from benchmarks import workload
from benchmarks.measure import fingerprint, medians, milliseconds, print_markdown

_PEAK = "print(next(l for l in open('/proc/self/status') if l.startswith('VmHWM')).split()[1])"
_SORT = """
last, count = -1e30, 0
with elfs.open(sys.argv[2]) as file:
    for batch in elfs.QueryWindow(file).sort_by("u"):
        u = batch["u"]
        assert u[0] >= last and (u[1:] >= u[:-1]).all()
        last, count = u[-1], count + len(u)
    assert count == len(file)
"""


def conversion(folder: Path, rounds: int) -> None:
    """Beside astropy and pyarrow, which unlike ELFS hold everything in memory and do not sync."""
    rows = [["File", "ELFS (ms)", "astropy + pyarrow (ms)", "Ratio", "Bytes a record"]]
    rows[0] += ["Size / FITS", "Utilization", "With source as an axis"]
    for kind in ("continuum", "line"):
        source, target = workload.observation(folder, kind), folder / f"{kind}.plop"
        paths = {"ELFS": target, "peer": folder / f"{kind}-converted.parquet"}
        calls = {
            "ELFS": partial(_to_plop, source, target),
            "peer": partial(_to_parquet, source, paths["peer"]),
        }
        seconds = medians(calls, rounds, partial(_remove, paths))
        _check_equal(target, paths["peer"])
        with elfs.open(target) as file:
            stats = file.report_stats()
        axes = ["time", "source", "baseline", "pol"]
        with elfs.convert(source, folder / "related.plop", axes=axes, overwrite=True) as file:
            related = file.report_stats()["storage_utilization"]
        rows.append([kind, *map(milliseconds, seconds.values())])
        rows[-1] += [
            f"**{seconds['peer'] / seconds['ELFS']:.2f}x**",
            f"{stats['storage_used'] / stats['records']:.1f}",
            f"{stats['storage_used'] / source.stat().st_size:.3f}",
            f"{stats['storage_utilization']:.1%}",
            f"{related:.1%}",
        ]
    print_markdown("Conversion", rows)


def _remove(paths: dict[str, Path], name: str) -> None:
    paths[name].unlink(missing_ok=True)


def _to_plop(source: Path, target: Path) -> None:
    elfs.convert(source, target).close()


def _to_parquet(source: Path, target: Path) -> None:
    with fits.open(source) as hdus:
        groups = hdus[0].data
        data = groups.data[:, 0, 0, 0].transpose(0, 2, 1, 3)  # Row, polarization, channel, part.
        rows, pols, channels, _ = data.shape
        per_row = {
            "time": groups.par("DATE"),
            "baseline": groups.par("BASELINE").astype("i4"),
            "source": groups.par("SOURCE").astype("i2"),
            **{name: (groups.par(2 * name.upper()) * 299792458.0).astype("f4") for name in "uvw"},
        }
        columns = {name: values.repeat(pols) for name, values in per_row.items()}
        columns["pol"] = np.tile(-1 - np.arange(pols, dtype="i1"), rows)
        for part, name in enumerate(("real", "imag", "weight")):
            flat = data[..., part].astype("f4", order="C").ravel()
            wide = pyarrow.FixedSizeListArray.from_arrays(flat, channels)
            columns[name] = wide if channels > 1 else flat
    keys = ["time", "baseline", "source", "pol"]  # Dictionaries for noise would only slow it.
    pyarrow.parquet.write_table(pyarrow.table(columns), target, use_dictionary=keys)


def _check_equal(plop: Path, parquet: Path) -> None:
    with elfs.open(plop) as file:
        records = elfs.QueryWindow(file).read()
    ours = {name: records[name] for name in ("baseline", "source", "pol", "weight")}
    ours |= {"real": records["vis"].real, "imag": records["vis"].imag}
    table = pyarrow.parquet.read_table(parquet, columns=list(ours))
    theirs = {}
    for name in ours:
        column = table[name].combine_chunks()
        flat = column.flatten() if pyarrow.types.is_nested(column.type) else column
        theirs[name] = flat.to_numpy().reshape(len(table), -1)
    if fingerprint(ours, list(ours), None) != fingerprint(theirs, list(ours), None):
        raise AssertionError("the two conversions differ")


def memory(folder: Path, rounds: int) -> None:
    """Peak resident memory of whole processes, at the continuum size and at ten times that."""
    rows = [["Records", "Convert (s)", "Peak (MiB)", "Streamed sort by u (s)", "Peak (MiB)"]]
    for scale in (1, 10):
        source, target = workload.observation(folder, "continuum", scale), folder / "large.plop"
        rows.append([f"{scale * workload.CONTINUUM_TIMES * 351 * 4:,}"])
        for work in ("elfs.convert(sys.argv[1], sys.argv[2], overwrite=True)", _SORT):
            started = time.perf_counter()
            script = f"import sys, elfs\n{work}\n{_PEAK}"
            peak = int(subprocess.check_output([sys.executable, "-c", script, source, target]))
            rows[-1] += [f"{time.perf_counter() - started:.1f}", f"{peak / 1024:.0f}"]
        target.unlink()
    source.unlink()
    print_markdown("Memory, with the default budget of 512 MiB", rows)


def startup(folder: Path, rounds: int) -> None:
    """A whole `elfs query --count` process, beside one that only imports NumPy."""
    target = folder / "continuum.plop"
    elfs.convert(workload.observation(folder, "continuum"), target, overwrite=True).close()
    for package in (
        "elfs",
        "filetypes",
        "queries",
    ):  # As pip does for NumPy, but not in a checkout.
        compileall.compile_dir(Path(elfs.__file__).parents[1] / package, quiet=1)
    query = [Path(sys.executable).with_name("elfs"), "query", target, "--count"]
    query += ["--set", "time=0.30:0.31", "--set", "baseline=3-9"]
    calls = {
        "elfs query --count": partial(subprocess.check_output, query),
        "import numpy": partial(subprocess.check_output, [sys.executable, "-c", "import numpy"]),
    }
    medians(calls, 1)
    seconds = medians(calls, 3 * rounds)
    ours, numpy = seconds.values()
    row = [*map(milliseconds, seconds.values()), f"**{ours / numpy:.2f}x**"]
    print_markdown("Start-up (ms)", [[*calls, "ELFS / NumPy"], row])
