"""The datasets of `Data`, by row, channel and polarization, however they are stored."""

import math
from contextlib import suppress
from itertools import permutations, product
from typing import Any

import numpy as np

from elfs.base.formats import ReadOptions
from elfs.devices import LocalDevice
from elfs.devices.stream import DeviceStream
from elfs.errors import FormatError
from elfs.support.extras import require
from elfs.support.ndarrays import Array, scratch
from filetypes.formats.visibilities.uvh5.header import Header

_CACHE_SHARE = 16  # Each of the three datasets may take this part of the memory.
_INDEX_CACHE = 1 << 17
_CACHE_SLOTS = 20_011


def limit_index_cache(file: Any) -> None:
    """HDF5 would let what it remembers of a file's chunks grow to 32 MiB, and take far more."""
    settings = file.id.get_mdc_config()
    settings.min_size = settings.initial_size = settings.max_size = _INDEX_CACHE
    settings.set_initial_size = True
    file.id.set_mdc_config(settings)


class Cube:
    """One of them."""

    def __init__(self, dataset: Any, header: Header, hands: int, options: ReadOptions) -> None:
        rows, windows = header.dataset("time_array").size, header.dataset("freq_array").shape
        channels = math.prod(windows)
        windows = windows if len(windows) == 2 and 1 not in windows else (1, channels)
        due = (rows, *windows, hands) if dataset.ndim == 4 else (rows, channels, hands)
        # Programs whose arrays are column-major may write every axis in the opposite order.
        usual, is_reversed = tuple(range(len(due))), header.dataset("uvw_array").shape[0] != rows
        orders = [*[usual, usual[::-1]][:: -1 if is_reversed else 1], *permutations(usual)]
        fitting = (
            one for one in orders if dataset.ndim == len(due) and _shape(dataset, one) == due
        )
        if (order := next(fitting, None)) is None:
            raise header.inconsistent(
                f"its {dataset.name[1:]} has the shape {dataset.shape}, but {due} is due"
            )
        _check_filters(dataset, header.label)
        self._order, self._channels, self.dtype = order, channels, dataset.dtype
        self._dataset, budget = dataset, options.resources.memory // _CACHE_SHARE
        if dataset.chunks and dataset.size and not _is_direct(dataset, order[0]):
            if _across(dataset, order[0]) > budget:
                dataset = _in_short_chunks(dataset, order[0], budget, options)
            self._dataset = _with_cache(dataset, min(budget, 2 * _across(dataset, order[0])))

    def read(self, first: int, count: int, channels: Array) -> Array:
        """Some channels of some rows, in scratch memory."""
        order, ranges = self._order, [slice(None)] * len(self._order)
        ranges[order[0]] = slice(first, first + count)
        low, high = channels.min(), channels.max() + 1
        if self._dataset.shape[order[-2]] == self._channels:
            ranges[order[-2]], channels = slice(low, high), channels - low
        shape = [len(range(n)[own]) for n, own in zip(self._dataset.shape, ranges, strict=True)]
        out = scratch(f"cube {self._dataset.name}", math.prod(shape), self.dtype)
        self._dataset.read_direct(out := out.reshape(shape), tuple(ranges))
        out = out.transpose(order).reshape(count, -1, shape[order[-1]])
        is_all = len(channels) == out.shape[1] and (np.diff(channels) == 1).all()
        return out if is_all else out[:, channels]


def _shape(dataset: Any, order: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(dataset.shape[axis] for axis in order)


def _is_direct(dataset: Any, row_axis: int) -> bool:
    """Whether its chunks hold whole rows as they are, which need no cache."""
    is_plain = not dataset.id.get_create_plist().get_nfilters()
    return is_plain and row_axis == 0 and dataset.chunks[1:] == dataset.shape[1:]


def _across(dataset: Any, row_axis: int) -> int:
    """The bytes in the chunks that one row touches."""
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    count = math.prod(-(-size // side) for at, (size, side) in enumerate(sides) if at != row_axis)
    return int(count * math.prod(dataset.chunks) * dataset.dtype.itemsize)


def _with_cache(dataset: Any, size: int) -> Any:
    """Rows are read a few at a time, and a chunk should be unpacked only once."""
    h5py, file, name = require("h5py", "hdf5"), dataset.file, dataset.name
    dataset.id.close()  # Or its cache would be shared.
    (access := h5py.h5p.create(h5py.h5p.DATASET_ACCESS)).set_chunk_cache(_CACHE_SLOTS, size, 0.0)
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access), readonly=True)


def _check_filters(dataset: Any, label: str) -> None:
    available, plan = require("h5py", "hdf5").h5z.filter_avail, dataset.id.get_create_plist()
    for code, _, _, name in map(plan.get_filter, range(plan.get_nfilters())):
        if not available(code):
            with suppress(ImportError):
                __import__("hdf5plugin")
        if not available(code):
            named = name.decode(errors="replace").partition(";")[0] or f"filter {code}"
            raise FormatError(
                f"{label} is compressed with {named}, which h5py lacks; try: pip install hdf5plugin"
            )


def _in_short_chunks(dataset: Any, row_axis: int, budget: int, options: ReadOptions) -> Any:
    """A temporary copy, where the chunks that one row touches would not fit the cache."""
    spool = options.held.enter_context(LocalDevice.temporary(options.folder))
    h5py = require("h5py", "hdf5")
    file = options.held.enter_context(h5py.File(DeviceStream(spool), "w", rdcc_nbytes=0))
    block = list(dataset.chunks)
    for axis in (one for one in reversed(range(dataset.ndim)) if one != row_axis):
        fitting = max(1, budget // (math.prod(block) * dataset.dtype.itemsize))
        block[axis] = min(dataset.shape[axis], block[axis] * fitting)
    block = np.minimum(block, dataset.shape).tolist()
    chunks, rows = list(block), dataset.shape[row_axis]
    chunks[row_axis] = min(block[row_axis], max(1, budget // 8 // (dataset.nbytes // rows)))
    copy = file.create_dataset(dataset.name, dataset.shape, dataset.dtype, chunks=tuple(chunks))
    starts = [range(0, size, step) for size, step in zip(dataset.shape, block, strict=True)]
    for done, corner in enumerate(product(*starts), 1):
        box = tuple(slice(at, at + step) for at, step in zip(corner, block, strict=True))
        copy[box] = dataset[box]
        options.progress("Unpacking", done, math.prod(map(len, starts)))
    return copy
