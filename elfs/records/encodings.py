"""Ways to store a column group in fewer bytes than its records have.

An encoding turns each page into a few *streams*, which are stored apart. A stream that a change
leaves as it was is not written again.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import attrs
import numpy as np

from elfs import kernels
from elfs.support.ndarrays import Array, DType, as_bytes, starts_of

Packed = tuple[Array, Array]
"""The bytes of some pages end to end, and the length of each, which may be 0."""


class Encoding(ABC):
    """Of the part of one field that makes up a group."""

    name: ClassVar[str]
    streams: ClassVar[int]
    run: int
    """What the pass over records needs to decode it."""

    @classmethod
    @abstractmethod
    def fitting(cls, field: DType, length: int) -> Self | None:
        """The encoding for so many bytes of a field, if it is worth having."""

    @abstractmethod
    def encode(self, data: Array, counts: Array) -> list[Packed]:
        """Pages of so many records each, none empty. Their bytes may be spoilt."""


@attrs.frozen
class Signs(Encoding):
    """For float32 whose sign is a flag, and whose magnitude is often the same along a row.

    One stream has a page's magnitudes: one in all, one for each row, or else every one. The other
    has its sign bits, if any is set.
    """

    name = "signs"
    streams = 2

    width: int
    """The values of a record."""
    run: int
    """Those of a row."""

    @classmethod
    def fitting(cls, field: DType, length: int) -> Self | None:
        if field.base != np.float32 or not field.shape or field.shape[-1] < 8:
            return None
        return cls(length // 4, min(length // 4, field.shape[-1]))

    def encode(self, data: Array, counts: Array) -> list[Packed]:
        signs, is_even = kernels.part_signs(data, self.width, self.run)
        starts, rows = starts_of(counts), self.width // self.run
        is_even = np.logical_and.reduceat(is_even, starts)
        firsts = np.ascontiguousarray(data.view(np.uint32)[:: self.run])
        least, most = (one.reduceat(firsts, starts * rows) for one in (np.minimum, np.maximum))
        lengths = 4 * np.where(
            is_even, np.where(least == most, 1, counts * rows), counts * self.width
        )
        places, magnitudes = starts_of(lengths), np.empty(lengths.sum(), np.uint8)
        for source, size, own in (as_bytes(firsts), rows, is_even), (data, self.width, ~is_even):
            ranges = kernels.merge_ranges(4 * size * starts[own], places[own], lengths[own])
            kernels.copy_ranges(source, magnitudes, ranges)
        return [(magnitudes, lengths), self.stream_of(signs.reshape(counts.sum(), -1), counts)]

    def bits_in(self, signs: Packed, counts: Array) -> Array:
        """The second stream, as a row of bits for each record."""
        data, lengths = signs
        size = -(-self.width // 8)
        if ((lengths != 0) & (lengths != counts * size)).any():
            raise ValueError("a page has an impossible length")
        bits = np.zeros((counts.sum(), size), np.uint8)
        bits[(lengths > 0).repeat(counts)] = data.reshape(-1, size)
        return bits

    def stream_of(self, bits: Array, counts: Array) -> Packed:
        """The inverse."""
        signs, size = bits.ravel(), bits.shape[1]
        is_set = np.maximum.reduceat(signs, starts_of(counts) * size) > 0
        return signs if is_set.all() else signs[
            is_set.repeat(counts * size)
        ], counts * size * is_set


ENCODINGS: dict[str, type[Encoding]] = {Signs.name: Signs}
