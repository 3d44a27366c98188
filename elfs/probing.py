"""`elfs.probe`: measures the flat geometry of a folder's device."""

import os
import statistics
import tempfile
from time import perf_counter

import numpy as np

from elfs.arrays import Array
from elfs.devices import LocalDevice, Path
from elfs.devices.local import device_error
from elfs.errors import ArgumentError
from elfs.geometry import Geometry
from elfs.resources import MIB, Size, parse_size

_BLOCK = 4096
_LONG_READ = 4 * MIB
_READS = 256
_TRIALS = 5
_WORTH_SAVING = 100e-6  # Merging copies the data twice, which outweighs much quicker requests.


def probe(folder: Path, size: Size = "256MiB") -> Geometry:
    """Time cold reads of a nameless scratch file of `size`, issued as queries issue them."""
    chunks = parse_size(size, "size") // _LONG_READ
    if chunks < 2:
        raise ArgumentError("the scratch file must be at least 8 MiB")
    if not hasattr(os, "posix_fadvise"):
        raise ArgumentError("probing needs Linux; choose a preset, or write the TOML by hand")
    random = np.random.default_rng()
    scattered = np.sort(random.choice(chunks * _LONG_READ // _BLOCK, _READS, False)) * _BLOCK
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            for _ in range(chunks):
                file.write(random.bytes(_LONG_READ))
            os.fsync(descriptor := file.fileno())
            latency = _each(descriptor, random.permutation(scattered)[:, None], _BLOCK)
            queued = _each(descriptor, scattered[None], _BLOCK)
            streamed = _each(descriptor, np.arange(chunks)[:, None] * _LONG_READ, _LONG_READ)
    except OSError as error:
        raise device_error(error, os.fspath(folder)) from None
    bandwidth = _LONG_READ / streamed
    return Geometry(
        latency=float(f"{latency:.3g}"),
        bandwidth=float(f"{bandwidth:.3g}"),
        queue_depth=max(1, round(latency / queued)),
        merge_gap=int(queued * bandwidth) if queued > _WORTH_SAVING else 0,
    )


def _each(descriptor: int, batches: Array, length: int) -> float:
    """The median seconds for a request, when each row of offsets is issued together."""
    target, trials = np.ones(length, np.uint8), []
    ranges = np.stack(np.broadcast_arrays(batches, 0, length), 2).reshape(len(batches), -1)
    with LocalDevice(os.dup(descriptor), "the scratch file") as device:
        for _ in range(_TRIALS):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            started = perf_counter()
            for batch in ranges:
                device.read_ranges(batch, target)
            trials.append((perf_counter() - started) / batches.size)
    return statistics.median(trials)
