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

_CACHE_SHARE = 12  # Each of the three datasets gets this part of the memory.


def cache_options(options: ReadOptions) -> dict[str, int]:
    """For `h5py.File`. Rows are read a few at a time, and a chunk should be unpacked only once."""
    return {"rdcc_nbytes": options.resources.memory // _CACHE_SHARE, "rdcc_nslots": 100_003}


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
        self._dataset = dataset
        if dataset.chunks and dataset.size:
            across = dataset.nbytes // rows * dataset.chunks[order[0]]
            if across > cache_options(options)["rdcc_nbytes"]:
                self._dataset = _in_short_chunks(dataset, order[0], options)

    def read(self, first: int, count: int, channels: Array) -> Array:
        """Some channels of some rows, in scratch memory."""
        order, ranges = self._order, [slice(None)] * len(self._order)
        ranges[order[0]], low, high = (
            slice(first, first + count),
            channels.min(),
            channels.max() + 1,
        )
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


def _in_short_chunks(dataset: Any, row_axis: int, options: ReadOptions) -> Any:
    """A temporary copy, where the chunks that one row touches would not fit the cache."""
    spool = options.held.enter_context(LocalDevice.temporary(options.folder))
    h5py = require("h5py", "hdf5")
    file = options.held.enter_context(h5py.File(DeviceStream(spool), "w", **cache_options(options)))
    block, budget = list(dataset.chunks), cache_options(options)["rdcc_nbytes"]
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
