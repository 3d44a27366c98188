"""The coordinate values of one dimension, which may be too many to hold."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from elfs.selecting.domains import comparable
from elfs.selecting.intervals import Intervals
from elfs.selecting.runs import Indices, cuts_at, indices_in
from elfs.storage.container import Container
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType

_PIECE_BYTES = 1 << 18


def table_of(dim: str) -> str:
    """The name of a dimension's table of coordinates."""
    return f"coordinates of {dim}"


class StoredCoordinates:
    """Read a piece at a time. They stay in memory only if they take no more than `room`."""

    def __init__(
        self, container: Container, dim: str, dtype: DType, length: int, room: int
    ) -> None:
        self.dtype, self.shape = dtype, (length,)
        self._table = container.table(table_of(dim), dtype)
        if len(self._table) != length:
            raise container.damaged(f"its coordinates do not fit the dimension {dim!r}")
        self._are_kept = length * dtype.itemsize <= room
        self._step = max(1, _PIECE_BYTES // dtype.itemsize)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._table.peek(0, len(self)), dtype)

    def pieces(self, indices: Indices | None = None) -> Iterator[Array]:
        """The values at some indices, or at all. The caller must not change them."""
        indices = indices_in(range(len(self))) if indices is None else indices
        for start, stop in pairwise(cuts_at(indices, self._step).tolist()):
            first, last = int(indices[start]), int(indices[stop - 1])
            rows = self._rows(first, last + 1)
            is_whole = len(rows) == stop - start
            yield rows if is_whole else rows.take(np.asarray(indices[start:stop]) - first)

    def take(self, indices: Indices) -> Array:
        """The values at some indices."""
        values, done = np.empty(len(indices), self.dtype), 0
        for piece in self.pieces(indices):
            values[done : done + len(piece)] = piece
            done += len(piece)
        return values

    def ends(self, indices: Indices | None = None) -> Array:
        """The values at the first and the last of some indices, or of all."""
        places = (0, len(self) - 1) if indices is None else (int(indices[0]), int(indices[-1]))
        return np.concatenate([self._table.peek(at, at + 1) for at in places])

    def near(self, value: Any, reach: float) -> Any:
        """The coordinate within reach of a value, if a thousand times nearer than any other.

        Times are counts of their unit.
        """
        (lows, highs), wide = self._extremes, 1e3 * reach
        gaps: dict[Any, float] = {}
        for piece in np.flatnonzero((lows <= value + wide) & (highs >= value - wide)).tolist():
            rows = self._rows(piece * self._step, min(len(self), (piece + 1) * self._step))
            rows = comparable(rows) if self.dtype.kind == "M" else rows.astype(float)
            rows = np.unique(rows[abs(rows.astype(float) - value) <= wide])
            gaps |= {
                one: abs(one - value) for one in rows[abs(rows - value).argsort()[:2]].tolist()
            }
        first, second, *_ = *sorted(gaps.values()), np.inf, np.inf
        return min(gaps, key=gaps.__getitem__) if first <= min(reach, second / 1e3) else None

    @property
    def largest(self) -> float:
        """The greatest finite magnitude, or 0."""
        return float(np.nan_to_num(abs(self._extremes), posinf=0).max(initial=0))

    @cached_property
    def _extremes(self) -> Array:
        """The least and the greatest value of each piece."""
        pieces = map(comparable, self.pieces())
        ends = [(np.fmin.reduce(one), np.fmax.reduce(one)) for one in pieces if len(one)]
        return np.array(ends, float).reshape(-1, 2).T

    def where(
        self, allowed: Intervals, keys_of: Callable[[Array], Array] = np.asarray
    ) -> Intervals:
        """The indices whose values, or the keys of those, are allowed."""
        pairs: list[tuple[int, int]] = []
        for start in range(0, len(self), self._step):
            mask = allowed.contains(keys_of(self._rows(start, min(len(self), start + self._step))))
            if mask.any():
                edges = start + np.flatnonzero(np.diff(mask, prepend=False, append=False))
                pairs += zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True)
        return Intervals.union(pairs)

    def _rows(self, start: int, stop: int) -> Array:
        return self._table.read()[start:stop] if self._are_kept else self._table.peek(start, stop)


def coordinate_types(container: Container) -> dict[str, DType]:
    """The type of each dimension's coordinates, if it has any."""
    return {
        dim: np.dtype(str(code)) for dim, code in container.state["array"]["coordinates"].items()
    }
