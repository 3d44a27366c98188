"""Asks outside programs what a file holds, and compares their answers."""

import json
import subprocess
from pathlib import Path

import numpy as np

from tests.readers.program import samples

PROGRAMS = "casa", "pyuvdata", "ehtim"
ORIGIN = ("time", "antennas", "pol", "vis", "weight", "flag", "uvw", "frequency")
"""What a window's records tell of a sample."""

# Times are doubles of seconds or of a Julian date, and uvw and widths are singles.
_TOLERANCES = {"time": (0, 1e-4), "uvw": (2e-7, 1e-9), "frequency": (1e-14, 0), "width": (1e-7, 0)}
_TOLERANCES |= {"positions": (0, 1e-6), "direction": (0, 1e-10)}


class RefusalError(Exception):
    """The program cannot read the file."""


class Reader:
    """One program, in a process that lasts."""

    def __init__(self, python, program, folder):
        self._folder, pipes = folder, {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with open(folder / "log", "w") as log:
            command = [python, "-P", Path(__file__).with_name("program.py"), program]
            self._process = subprocess.Popen(command, **pipes, stderr=log, cwd=folder, text=True)

    def read(self, path, **options):
        (refusal := self._folder / "refusal").unlink(missing_ok=True)
        print(json.dumps([str(path), options]), file=self._process.stdin, flush=True)
        assert self._process.stdout.readline(), (self._folder / "log").read_text()[-3000:]
        if refusal.exists():
            raise RefusalError(refusal.read_text())
        return np.load(self._folder / "samples.npy")

    def close(self):
        self._process.communicate()


def samples_of(window):
    """What a reader should find in an export of the window."""
    records, header = window.read(), window.file.header
    names = {row["number"]: row["name"] for row in header["antennas"]}
    ends = np.c_[records["ant1"], records["ant2"]].tolist()
    by_row = {
        "time": (header["reference_jd"] - 2400000.5) * 86400 + records["time"] * 86400,
        "antennas": [[names.get(number, f"ANT{number}") for number in pair] for pair in ends],
        "uvw": np.c_[records["u"], records["v"], records["w"]],
        "pol": records["pol"],
    }
    vis = records["vis"].conj() if header["convention"] == "fits-idi" else records["vis"]
    weights = records["weight"]
    by_sample = {"vis": vis, "weight": abs(weights), "flag": weights <= 0}
    return samples(by_row, by_sample | {"frequency": window.frequencies})


def assert_same_samples(found, expected, names=None, rounded=False):
    """In any order. `rounded` data have lost their double precision."""
    assert len(found) == len(expected) > 0
    found, expected = found[_order(found)], expected[_order(expected)]
    for own in (found, expected):  # Readers that add the parts spread a NaN to both.
        own["vis"][~np.isfinite(own["vis"])] = np.nan
    for name in names or found.dtype.names:
        if found.dtype[name].base.kind in "fc":
            usual = (1e-7, 0) if rounded else (0, 0)
            relative, absolute = _TOLERANCES.get(name, usual)
            absolute += 1e-7 * np.ptp(expected[name]) if name == "frequency" else 0
            np.testing.assert_allclose(
                found[name], expected[name], relative, absolute, err_msg=name
            )
        else:
            np.testing.assert_array_equal(found[name], expected[name], name)


def _order(found):
    def ranks(values, apart):
        distinct, at = np.unique(values, return_inverse=True)
        return (np.diff(distinct, prepend=-np.inf) > apart).cumsum()[at]

    names = np.ascontiguousarray(found["antennas"]).view("u8")
    keys = ranks(found["frequency"], 10), found["pol"], *names.T, ranks(found["time"], 1e-3)
    return np.lexsort([found["vis"].real.astype("f4"), *keys])
