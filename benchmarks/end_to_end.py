"""Opening the line observation and reading from it, beside pyuvdata."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import elfs
from benchmarks import by_pyuvdata as peer
from benchmarks import workload
from benchmarks.measure import drop_from_page_cache, medians, milliseconds, print_markdown
from elfs.support.ndarrays import Array


def pyuvdata(folder: Path, rounds: int) -> None:
    """Queries 1 and 10. pyuvdata runs with its checks off, and selects as it reads."""
    paths = {"ELFS": folder / "line.plop", "UVFITS": workload.observation(folder, "line")}
    paths["UVH5"] = folder / "line.uvh5"
    elfs.convert(paths["UVFITS"], paths["ELFS"], overwrite=True).close()
    rows = [["Query", "ELFS", "pyuvdata UVFITS", "pyuvdata UVH5", "Better format / ELFS"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        paths["UVH5"].unlink(missing_ok=True)
        peer.write(peer.read(paths["UVFITS"]), paths["UVH5"])
        for title, narrow in (("1", False), ("10", True)):
            calls = {
                name: partial(_ours if name == "ELFS" else _theirs, path, narrow)
                for name, path in paths.items()
            }
            for name in ("UVFITS", "UVH5"):
                _check_equal(calls["ELFS"](), calls[name]())
            warm = medians(calls, rounds)
            cold = medians(calls, rounds, lambda name: drop_from_page_cache(paths[name]))
            for state, seconds in (("warm", warm), ("cold", cold)):
                ratio = min(seconds["UVFITS"], seconds["UVH5"]) / seconds["ELFS"]
                times = map(milliseconds, seconds.values())
                rows.append([f"{title}, {state}", *times, f"**{ratio:.1f}x**"])
    print_markdown("Line, from opening the file (ms)", rows)


def _ours(path: Path, narrow: bool) -> Array:
    with elfs.open(path, cache=0) as file:
        window = elfs.QueryWindow(file)
        if narrow:
            window.set("baseline", (3, 9)).set("pol", "RR").sort_by("time")
        return window.read()


def _theirs(path: Path, narrow: bool) -> Any:
    chosen = {"bls": [(3, 9)], "polarizations": [-1]} if narrow else {}
    return peer.read(path, **chosen)


def _check_equal(records: Array, theirs: Any) -> None:
    """pyuvdata conjugates the visibilities, negates uvw, and splits weights into size and flag."""
    records = records[np.lexsort([-records["pol"], records["baseline"], records["time"]])]

    def by_record(values: Array) -> Array:
        return values.transpose(0, 2, 1).reshape(records["vis"].shape)

    np.testing.assert_array_equal(by_record(theirs.data_array).conj(), records["vis"])
    np.testing.assert_array_equal(by_record(theirs.nsample_array), np.abs(records["weight"]))
    np.testing.assert_array_equal(by_record(theirs.flag_array), records["weight"] <= 0)
    np.testing.assert_allclose(-theirs.uvw_array[:, 0], records["u"][:: theirs.Npols], rtol=1e-6)
