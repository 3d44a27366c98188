"""The blocks that a box meets, and which of their elements it takes."""

import math
from collections.abc import Sequence

import numpy as np

from elfs import kernels
from elfs.arrays.boxes.indexing import Box
from elfs.support.ndarrays import Array, as_bytes

Boxes = tuple[Array, Array, Array, int]
"""As the kernel `pass_blocks` takes them."""


class Cover:
    """For each block, in C order, its page and a span of `indices` along each dimension.

    `indices` holds the box's indices for all dimensions in turn.
    """

    def __init__(self, box: Box, block_shape: Sequence[int], room: Sequence[int]) -> None:
        self.shape = tuple(map(len, box))
        self._block_shape, self._block_elements = tuple(block_shape), math.prod(block_shape)
        self.indices, self._offsets, self._boxes = kernels.cover_box(box, block_shape, room)
        self.pages = self._boxes[:, 0]

    def spans(self, chosen: Array | slice) -> Array:
        """For each chosen block and each dimension, a start and a stop."""
        return self._boxes[chosen, 2:].reshape(-1, len(self.shape), 2)

    def counts(self) -> Array:
        """How many elements of each block are in the box."""
        return np.diff(self.spans(slice(None)))[..., 0].prod(axis=1)  # type: ignore[no-any-return]

    def block_offsets(self) -> Array:
        """For each of `indices`, what it adds to an element's place in its block."""
        return self._offsets[0, :]

    def lies_end_to_end(self, dense: Array) -> bool:
        """Whether an array of the box's shape is exactly its blocks, one after another."""
        if dense.size != len(self.pages) * self._block_elements or not dense.flags.c_contiguous:
            return False
        first = next((at for at, side in enumerate(self._block_shape) if side > 1), dense.ndim)
        return self._block_shape[first + 1 :] == self.shape[first + 1 :]

    def boxes_for(self, dense: Array) -> tuple[Array, Boxes]:
        """How to copy from the blocks to an array of the box's shape, in C or Fortran order.

        The array is given back in C order.
        """
        boxes, offsets = self._boxes, self._offsets * dense.itemsize
        if not dense.flags.c_contiguous:  # The innermost loop follows the dense array.
            pairs = zip(self.shape, dense.strides, strict=True)
            offsets[1] = np.concatenate([np.arange(length) * stride for length, stride in pairs])
            ends = np.arange(2, boxes.shape[1]).reshape(-1, 2)
            boxes, dense = boxes.take([0, 1, *ends[::-1].flat], 1), dense.T
        return dense, (boxes, offsets[0], offsets[1], len(self.shape))

    def copy_from(self, dense: Array, chosen: Array, blocks: Array, rows: Array) -> None:
        """Copy from such an array to the chosen blocks, which are these rows of `blocks`."""
        dense, (boxes, in_block, in_dense, _) = self.boxes_for(dense)
        boxes = boxes.take(chosen, 0)
        boxes[:, 0], boxes[:, 1] = 0, rows * self._block_elements * dense.itemsize
        kernels.copy_boxes(
            as_bytes(dense), as_bytes(blocks), boxes, in_dense, in_block, dense.itemsize
        )
