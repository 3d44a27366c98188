"""Interleaved timing, and the check that contenders agree."""

import gc
import os
import shutil
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elfs.support.ndarrays import Array, as_bytes

Columns = Mapping[str, Array]


class Timed(NamedTuple):
    """What a call returns if it has timed itself, as in a process that must start first."""

    seconds: float
    result: Any


def medians(
    calls: Mapping[str, Callable[[], object]],
    rounds: int,
    before: Callable[[str], object] = lambda name: None,
) -> dict[str, float]:
    """Median seconds of each call. Each round runs every call once, in a shuffled order."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    random = np.random.default_rng(0)
    gc.disable()
    try:
        for _ in range(rounds):
            for name in random.permutation(list(calls)).tolist():
                before(name)
                started = time.perf_counter()
                result = calls[name]()
                elapsed = time.perf_counter() - started
                seconds[name].append(result.seconds if isinstance(result, Timed) else elapsed)
                del result
    finally:
        gc.enable()
    return {name: statistics.median(times) for name, times in seconds.items()}


def drop_from_page_cache(path: Path) -> None:
    """Make the next read of a file, or of a folder's files, go to the disk."""
    os.sync()  # Pages that are not yet written cannot be dropped.
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        descriptor = os.open(file, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)


def remove(*paths: Path) -> None:
    """Delete files and folders, and wait until the disk is quiet."""
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    os.sync()


class Limit:
    """The time to read just the useful bytes: in one piece, from a plain file, into a new array."""

    def __init__(self, path: Path, most: int) -> None:
        self._path = path
        np.ones(most, np.uint8).tofile(path)
        self._file = path.open("rb", buffering=0)

    def read(self, size: int) -> Array:
        """The first so many bytes."""
        os.preadv(self._file.fileno(), [(data := np.empty(size, np.uint8)).data], 0)
        return data

    def stream(self) -> Iterator[Array]:
        """All the bytes, through one buffer."""
        data = np.empty(4 << 20, np.uint8)
        for offset in range(0, self._path.stat().st_size, len(data)):
            os.preadv(self._file.fileno(), [data.data], offset)
            yield data

    def chill(self) -> None:
        """Make the next read go to the disk."""
        drop_from_page_cache(self._path)

    def remove(self) -> None:
        """Close and delete the file."""
        self._file.close()
        self._path.unlink()


def fingerprint(columns: Columns, names: Sequence[str], sort: str | None) -> tuple[int, int]:
    """The number of records, and a hash of all their bytes that ignores only their order."""
    if sort and (np.diff(columns[sort]) < 0).any():
        raise AssertionError(f"a result is not sorted by {sort}")
    count = len(columns[names[0]])
    mixed = np.zeros(count, np.uint64)
    for name in names:
        data = as_bytes(np.ascontiguousarray(columns[name]))
        width = len(data) // max(1, count)
        word = min(8, width & -width) or 1
        for words in data.view(f"u{word}").reshape(count, width // word).T:
            mixed += words
            mixed *= np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
    return count, int(mixed.sum())


def print_markdown(title: str, rows: Sequence[Sequence[object]]) -> None:
    """Print a titled table whose first row names the columns."""
    print(f"\n### {title}\n")
    for row in [rows[0], ["---"] + ["--:"] * (len(rows[0]) - 1), *rows[1:]]:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def milliseconds(seconds: float) -> str:
    """A time in milliseconds, to about three figures."""
    value = seconds * 1e3
    return f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"
