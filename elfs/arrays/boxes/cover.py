"""The blocks that a box meets, and which of their elements it takes."""

import math
from collections.abc import Sequence

import numpy as np

from elfs import kernels
from elfs.support.ndarrays import Array, as_bytes

Boxes = tuple[Array, Array, Array, int]
"""As the kernel `pass_blocks` takes them."""


class Cover:
    """For each block, in C order, its page and a span of `indices` along each dimension.

    `indices` holds the box's indices for all dimensions in turn.
    """

    def __init__(
        self,
        box: Sequence[Array | range],
        block_shape: Sequence[int],
        room: Sequence[int],
        size: int = 1,
    ) -> None:
        """Offsets are best made for the `size` of the elements that are to be copied."""
        self.shape, self._size = tuple(map(len, box)), size
        self._block_shape, self._block_elements = tuple(block_shape), math.prod(block_shape)
        self.indices, self._in_block, self._in_box, self.pages, self._rows = kernels.cover_box(
            box, block_shape, room, size
        )

    @property
    def _boxes(self) -> Array:
        return self._rows.reshape(-1, 2 + 2 * len(self.shape))

    def spans(self, chosen: Array | slice) -> Array:
        """For each chosen block and each dimension, a start and a stop."""
        return self._boxes[chosen, 2:].reshape(-1, len(self.shape), 2)

    def counts(self) -> Array:
        """How many elements of each block are in the box."""
        return np.diff(self.spans(slice(None)))[..., 0].prod(axis=1)  # type: ignore[no-any-return]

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
        boxes, in_block, in_box = self._rows, self._in_block, self._in_box
        if dense.itemsize != self._size:
            in_block, in_box = (one // self._size * dense.itemsize for one in (in_block, in_box))
        if not dense.flags.c_contiguous:  # The innermost loop follows the dense array.
            pairs = zip(self.shape, dense.strides, strict=True)
            in_box = np.concatenate([np.arange(length) * stride for length, stride in pairs])
            ends = np.arange(2, 2 + 2 * len(self.shape)).reshape(-1, 2)
            boxes, dense = self._boxes.take([0, 1, *ends[::-1].flat], 1), dense.T
        return dense, (boxes, in_block, in_box, len(self.shape))

    def copy_from(self, dense: Array, chosen: Array, blocks: Array, rows: Array) -> None:
        """Copy from such an array to the chosen blocks, which are these rows of `blocks`."""
        dense, (boxes, in_block, in_dense, _) = self.boxes_for(dense)
        boxes = boxes.reshape(len(self.pages), -1).take(chosen, 0)
        boxes[:, 0], boxes[:, 1] = 0, rows * self._block_elements * dense.itemsize
        kernels.copy_boxes(
            as_bytes(dense), as_bytes(blocks), boxes, in_dense, in_block, dense.itemsize
        )
