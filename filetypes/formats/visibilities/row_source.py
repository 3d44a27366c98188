"""Records from the formats whose rows each hold the spectra of one window: MS and UVH5."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from elfs.records.sources.base import Batch, Source, Span
from elfs.support.ndarrays import Array, DType, scratch
from filetypes.interferometry import baselines

Fields = list[tuple[Any, ...]]


def leading_fields(sources: Sequence[int], windows: Sequence[int]) -> Fields:
    """Those of a record from FITS, and `spw`, given the numbers that they must hold."""

    def holding(numbers: Sequence[int]) -> str:
        return "i2" if max(map(abs, numbers), default=0) < 1 << 15 else "i4"

    fields: Fields = [("time", "f8"), ("baseline", "i4"), ("ant1", "i2"), ("ant2", "i2")]
    fields += [("subarray", "i2"), ("pol", "i1"), ("source", holding(sources)), ("freqsel", "i2")]
    fields += [(name, "f8") for name in ("inttim", "u", "v", "w")]
    return [*fields, ("spw", holding(windows))]


class RowSource(Source):
    """Rows of one shape. Each gives a record for each of its `hands`, or polarizations."""

    def __init__(self, dtype: DType, rows: int, hands: int) -> None:
        self.dtype, self.hands, self._rows = dtype, hands, rows

    @abstractmethod
    def rows(self, first: int, count: int) -> "RowBatch":
        """Some of them, which are read when they are needed."""

    def __len__(self) -> int:
        return self._rows * self.hands

    def spans(self, size: int) -> Iterator[Span]:
        step = max(1, size // (self.dtype.itemsize * self.hands)) * self.hands
        return ((start, min(start + step, len(self))) for start in range(0, len(self), step))

    def batch(self, start: int, stop: int) -> Batch:
        return self.rows(start // self.hands, (stop - start) // self.hands)


class RowBatch(Batch):
    """Whole rows."""

    def __init__(self, source: RowSource, count: int) -> None:
        self.count, self._hands, self._dtype = count, source.hands, source.dtype
        self._scalars: dict[str, Array] = {}

    @abstractmethod
    def read_scalars(self, field: str) -> dict[str, Array]:
        """A field, and any that fall out of the same work, by row or by row and hand."""

    @abstractmethod
    def read_spectra(self, field: str, out: Array) -> None:
        """Fill an array by row, hand and channel."""

    def scalar(self, field: str) -> Array:
        """As `read_scalars` gives it."""
        if field == "baseline" and field not in self._scalars:
            self._scalars[field] = baselines.encode(self.scalar("ant1"), self.scalar("ant2"))
        if field not in self._scalars:
            self._scalars |= self.read_scalars(field)
        return self._scalars[field]

    def values(self, field: str) -> tuple[Array, int]:
        kind = self._dtype[field]
        if kind.shape:
            out = np.empty((self.count, self._hands, kind.shape[1]), kind.base)
            self.read_spectra(field, out)
            return out.reshape(-1, *kind.shape), 1
        values = self.scalar(field).astype(kind, copy=False)
        return (values, self._hands) if values.ndim == 1 else (values.ravel(), 1)

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        rows = records.reshape(self.count, self._hands)
        for name in fields:
            if self._dtype[name].shape:
                self.read_spectra(name, rows[name][:, :, 0])
            else:
                rows[name] = self.scalar(name).reshape(self.count, -1)


def put_weights(weights: Array, flags: Array, out: Array) -> bool:
    """Set the sign bit where there is a flag. The inputs broadcast to the axes of `out`.

    A negative weight can only be a flagged one. The answer is whether there was one without a flag.
    """
    size, has_negatives = out.dtype.itemsize, False
    weights, bits = weights.astype(out.dtype, copy=False), np.dtype(f"u{size}")
    if weights.view(f"i{size}").min() < 0:
        has_negatives = bool(((weights < 0) & ~flags).any())
        weights = np.where(weights < 0, weights, np.abs(weights))
    signed = scratch("signed weights", out.size, bits).reshape(out.shape)
    np.left_shift(np.ascontiguousarray(flags), 8 * size - 1, out=signed, dtype=bits)
    signed |= weights.view(bits)
    out[...] = signed.view(out.dtype)
    return has_negatives
