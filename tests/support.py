"""Data and comparisons that several test modules use."""

import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import elfs
from elfs.devices import LocalDevice

ROOT = Path(__file__).parent.parent


def points(count, seed=0):
    """Random records, of which `id` tells each from the rest."""
    random = np.random.default_rng(seed)
    records = np.empty(count, [("x", "f8"), ("y", "i4"), ("z", "f4"), ("id", "i8")])
    records["x"] = random.random(count)
    records["y"] = random.integers(0, 1000, count)
    records["z"] = random.normal(size=count)
    records["id"] = np.arange(count)
    return records


def assert_same(found, expected):
    """The same records, bit for bit, in any order."""
    assert found.dtype == expected.dtype
    assert len(found) == len(expected)
    opaque = f"V{found.itemsize}"
    assert np.sort(found.view(opaque)).tobytes() == np.sort(expected.view(opaque)).tobytes()


def streamed(window):
    return np.concatenate([np.empty(0, window.dtype), *window])


def flip(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 0x10]))


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.002)


def prefetch_threads():
    return [thread for thread in threading.enumerate() if thread.name == "elfs-prefetch"]


class WatchedDevice(LocalDevice):
    """Counts what is read and written, and can be told to fail."""

    bytes_read = 0
    bytes_written = 0
    calls = 0
    failure = None

    def read_ranges(self, ranges, target):
        if self.failure:
            raise self.failure
        self.calls += 1
        self.bytes_read += int(ranges[2::3].sum())
        super().read_ranges(ranges, target)

    def write(self, offset, data):
        self.bytes_written += len(data)
        super().write(offset, data)


def small_disk(**changes):
    """A disk on which a small array spans several zones."""
    figures = {"zones": [(60, 100), (60, 90), (600, 70)], "rpm": 10_000, "surfaces": 2}
    figures |= {"track_skew": 50, "cylinder_skew": 62, "conservatism": 10}
    figures |= {"settle_time": 1e-3, "settle_cylinders": 5, "short_seek": 1.3e-3}
    figures |= {"short_seek_cylinders": 7, "average_seek": 4e-3, "full_seek": 8e-3}
    return elfs.Disk(**figures | changes)


def proofs(*cases):
    """Cases of a test that only `make proofs` runs."""
    return [pytest.param(case, marks=pytest.mark.proof) for case in cases]


def real_files(kind="visibilities"):
    """The names in a folder of real files. Without it, one test skips."""
    folder = Path(os.environ.get("ELFS_TEST_DATA", "absent")) / kind
    return sorted(path.name for path in folder.glob("*")) or ["none"]
