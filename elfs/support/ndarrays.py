"""Small helpers for arrays of records and streams of them."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]

_LARGEST_KEPT_SCRATCH = 16 << 20
_per_thread = threading.local()


def as_bytes(array: Array) -> Array:
    """The bytes of a contiguous array, as a flat view."""
    return np.ndarray(array.nbytes, np.uint8, array)


def offset_of(dtype: DType, name: str) -> int:
    """Where a field starts within its record."""
    assert dtype.fields is not None
    return dtype.fields[name][1]


def names_of(dtype: DType) -> tuple[str, ...]:
    """The field names of a structured type."""
    return dtype.names or ()


def starts_of(lengths: Array) -> Array:
    """Where each item starts when items of these lengths are laid end to end."""
    return lengths.cumsum() - lengths  # type: ignore[no-any-return]


def running_total(lengths: Array) -> Array:
    """`starts_of`, followed by where the last item ends."""
    totals = np.zeros(len(lengths) + 1, np.int64)
    totals[1:] = lengths
    return np.add.accumulate(totals, out=totals)


def spread(starts: Array, lengths: Array) -> Array:
    """All the integers of the ranges `start, ..., start + length - 1`, in turn."""
    shifts = (starts - starts_of(lengths)).repeat(lengths)
    return shifts + np.arange(len(shifts))  # type: ignore[no-any-return]


def scratch(purpose: str, count: int, dtype: DType) -> Array:
    """An array that this thread may use until it next asks for the same purpose.

    Fresh memory costs a page fault for every 4 KiB, which is more than reading into it does.
    """
    size = count * dtype.itemsize
    if size > _LARGEST_KEPT_SCRATCH:
        return np.empty(count, dtype)
    kept = _per_thread.__dict__.get(purpose)
    if kept is None or len(kept) < size:
        kept = _per_thread.__dict__[purpose] = np.empty(size + size // 4, np.uint8)
    return np.ndarray(count, dtype, kept)


def mapped(count: int, dtype: DType) -> Array:
    """A new array whose memory goes back to the system with it.

    The allocator keeps what is freed for the thread that asked, so large arrays that threads take
    turns to make would be resident once for each thread.
    """
    import mmap

    memory = mmap.mmap(-1, max(1, count * dtype.itemsize), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    return np.ndarray(count, dtype, memory)


def join(batches: Sequence[Array], dtype: DType) -> Array:
    """Contiguous batches end to end, in a new array."""
    joined = np.empty(sum(map(len, batches)), dtype)
    if len(joined):
        np.concatenate([as_bytes(batch) for batch in batches], out=as_bytes(joined))
    return joined


class Cursor:
    """Hands out a stream of contiguous batches in pieces of the caller's size."""

    def __init__(self, batches: Iterable[Array], dtype: DType) -> None:
        self._batches = iter(batches)
        self._dtype = dtype
        self._rest = np.empty(0, dtype)

    def wait(self) -> bool:
        """Advance the stream until an item is at hand; return False if it has ended."""
        while not len(self._rest):
            batch = next(self._batches, None)
            if batch is None:
                return False
            self._rest = batch
        return True

    def take(self, count: int) -> Array:
        """The next `count` items, or as many as are left. May be a view of a batch."""
        pieces = []
        while count and self.wait():
            pieces.append(self._rest[:count])
            self._rest = self._rest[count:]
            count -= len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else join(pieces, self._dtype)


def subset(dtype: DType, names: Sequence[str]) -> DType:
    """A packed type of some of the fields."""
    return np.dtype([(name, dtype[name]) for name in names])


def table_of(columns: Mapping[str, Array]) -> Array:
    """Columns of one length, as records."""
    count = len(next(iter(columns.values())))
    table = np.empty(count, [(name, one.dtype, one.shape[1:]) for name, one in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table


def c_strides(shape: Sequence[int], size: int = 1) -> list[int]:
    """The strides of a C-order array with elements of `size`."""
    strides = [size]
    for length in shape[:0:-1]:
        strides.append(strides[-1] * length)
    return strides[::-1]
