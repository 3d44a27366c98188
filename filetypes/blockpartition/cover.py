"""The blocks that a box meets, and which of their elements it takes."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from elfs import kernels
from elfs.arrays import Array, as_bytes
from elfs.dense.indexing import Box


def c_strides(shape: Sequence[int], size: int = 1) -> list[int]:
    """The strides of a C-order array with elements of `size`."""
    strides = [size]
    for length in shape[:0:-1]:
        strides.append(strides[-1] * length)
    return strides[::-1]


class Cover:
    """For each block, in C order, its page and a span of the box's indices along each dimension."""

    def __init__(self, box: Box, block_shape: Sequence[int], room: Sequence[int]) -> None:
        self.shape = tuple(map(len, box))
        self._block_shape = block_shape
        self.indices: Array = np.concatenate(box)
        """The box's indices for all dimensions in turn, which is what spans refer to."""
        self._firsts = [sum(self.shape[:at]) for at in range(len(box))]
        self.dimension_of = np.arange(len(box)).repeat(self.shape)
        blocks, self._within = np.divmod(self.indices, np.array(block_shape)[self.dimension_of])
        self._places = np.arange(len(blocks)) - np.array(self._firsts)[self.dimension_of]
        is_first = self._places == 0
        is_first[1:] |= blocks[1:] != blocks[:-1]
        starts = is_first.nonzero()[0]
        runs = np.empty((len(starts), 2), np.int64)
        runs[:, 0], runs[:-1, 1], runs[-1:, 1] = starts, starts[1:], len(blocks)
        cuts = [*starts.searchsorted(self._firsts).tolist(), len(starts)]
        self.grid = [stop - start for start, stop in pairwise(cuts)]
        """How many blocks are met along each dimension."""
        boxes = np.zeros((*self.grid, 2 + 2 * len(box)), np.int64)
        pages: Array = np.zeros(self.grid, np.int64)
        for at, stride in enumerate(c_strides(room)):
            own, ones = runs[cuts[at] : cuts[at + 1]], (1,) * (len(box) - at - 1)
            boxes[..., 2 + 2 * at : 4 + 2 * at] = own.reshape(len(own), *ones, 2)
            pages += (blocks[own[:, 0]] * stride).reshape(len(own), *ones)
        self.pages = pages.ravel()
        self._boxes = boxes.reshape(len(self.pages), 2 + 2 * len(box))

    def spans(self, chosen: Array | slice) -> Array:
        """For each chosen block and each dimension, a start and a stop."""
        return self._boxes[chosen, 2:].reshape(-1, len(self.shape), 2)

    def counts(self) -> Array:
        """How many elements of each block are in the box."""
        return np.diff(self.spans(slice(None)))[..., 0].prod(axis=1)  # type: ignore[no-any-return]

    def block_offsets(self, size: int = 1) -> Array:
        """For each of `indices`, what it adds to an element's offset in its block."""
        return self._within * np.array(c_strides(self._block_shape, size))[self.dimension_of]  # type: ignore[no-any-return]

    def copier(self, dense: Array) -> "Copier":
        """Copies to or from an array of the box's shape, in C or Fortran order."""
        dense_offsets = self._places * np.array(dense.strides)[self.dimension_of]
        boxes, depth = self._boxes, len(self.shape)
        if not dense.flags.c_contiguous:  # The innermost loop follows the dense array.
            boxes = boxes[
                :, [0, 1, *(2 + 2 * at + end for at in reversed(range(depth)) for end in (0, 1))]
            ]
        flat = as_bytes(dense if dense.flags.c_contiguous else dense.T)
        size = dense.itemsize
        return Copier(
            boxes,
            self.block_offsets(size),
            dense_offsets,
            flat,
            size,
            math.prod(self._block_shape) * size,
        )


class Copier:
    """Moves elements between a dense array and a buffer of whole blocks."""

    def __init__(
        self,
        boxes: Array,
        in_block: Array,
        in_dense: Array,
        dense: Array,
        size: int,
        block_bytes: int,
    ) -> None:
        self._boxes, self._in_block, self._in_dense = boxes, in_block, in_dense
        self._dense, self._size, self._block_bytes = dense, size, block_bytes

    def out_of(self, blocks: Array, chosen: Array) -> None:
        """Fill the dense array from the chosen blocks, which lie in turn in `blocks`."""
        boxes = self._boxes.take(chosen, 0)
        boxes[:, 0] = np.arange(0, len(chosen) * self._block_bytes, self._block_bytes)
        kernels.copy_boxes(
            as_bytes(blocks), self._dense, boxes, self._in_block, self._in_dense, self._size
        )

    def into(self, blocks: Array, chosen: Array, slots: Array) -> None:
        """Copy from the dense array to the chosen blocks, which are these rows of `blocks`."""
        boxes = self._boxes.take(chosen, 0)
        boxes[:, 1] = slots * self._block_bytes
        kernels.copy_boxes(
            self._dense, as_bytes(blocks), boxes, self._in_dense, self._in_block, self._size
        )
