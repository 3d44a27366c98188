"""`elfs.probe`: measures the flat geometry of a folder's device."""

import mmap
import os
import statistics
import tempfile
from time import perf_counter

import numpy as np

from elfs.devices import Path
from elfs.devices.local import device_error
from elfs.errors import ArgumentError
from elfs.geometry import Geometry
from elfs.parallel import map_all
from elfs.resources import MIB, Size, parse_size

_BLOCK = 4096
_LONG_READ = 4 * MIB
_DEPTHS = (2, 4, 8, 16, 32)
_READS = 256


def probe(folder: Path, size: Size = "256MiB") -> Geometry:
    """Time reads that bypass the system's cache, on a nameless scratch file of `size`."""
    chunks = parse_size(size, "size") // _LONG_READ
    if chunks < 2:
        raise ArgumentError("the scratch file must be at least 8 MiB")
    if not hasattr(os, "O_DIRECT"):
        raise ArgumentError("probing needs Linux; choose a preset, or write the TOML by hand")
    import fcntl

    random = np.random.default_rng()
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            for _ in range(chunks):
                file.write(random.bytes(_LONG_READ))
            os.fsync(descriptor := file.fileno())
            fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_DIRECT)

            def scattered(depth: int) -> float:
                places = random.integers(0, chunks * _LONG_READ // _BLOCK, _READS) * _BLOCK
                return _timed(descriptor, places.reshape(depth, -1).tolist(), _BLOCK) / _READS

            each = {n: statistics.median(scattered(n) for _ in range(3)) for n in (1, *_DEPTHS)}
            whole = [list(range(0, chunks * _LONG_READ, _LONG_READ))]
            seconds = statistics.median(_timed(descriptor, whole, _LONG_READ) for _ in range(3))
    except OSError as error:
        raise device_error(error, os.fspath(folder)) from None
    bandwidth, quickest = chunks * _LONG_READ / seconds, min(each.values())
    return Geometry(
        latency=float(f"{each[1]:.3g}"),
        bandwidth=float(f"{bandwidth:.3g}"),
        queue_depth=round(each[1] / quickest),
        merge_gap=int(quickest * bandwidth),
    )


def _timed(descriptor: int, queues: list[list[int]], length: int) -> float:
    def read(offsets: list[int]) -> None:
        with mmap.mmap(-1, length) as aligned:
            for offset in offsets:
                os.preadv(descriptor, [aligned], offset)

    started = perf_counter()
    map_all(read, queues, len(queues))
    return perf_counter() - started
