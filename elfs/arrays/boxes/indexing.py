"""Reduces any NumPy index to boxes, each of which has ascending indices along every dimension."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from elfs.errors import IndexingError
from elfs.selecting.runs import Extent, Indices, indices_in
from elfs.support.ndarrays import Array, DType

Box = Sequence[Array]


class Index:
    """A key, as a compact array to fetch and a simpler key that NumPy then applies to it.

    Index arrays along several dimensions pick points, not a box. The first of those dimensions
    then counts the points, and the others have length 1.
    """

    def __init__(self, key: Any, shape: Sequence[int]) -> None:
        items = [_checked(item) for item in (key if isinstance(key, tuple) else (key,))]
        self.box: list[Indices] = []
        self._then: list[Any] = []
        self._points: dict[int, Array] = {}
        self._places: dict[int, int] = {}
        spare = len(shape) - sum(map(_dimensions_used, items))
        if spare < 0 or sum(item is Ellipsis for item in items) > 1:
            raise IndexingError(f"too many indices or ellipses for {len(shape)} dimensions")
        for item in items:
            self._add(item, shape, spare)
        self.box += [indices_in(range(length)) for length in shape[len(self.box) :]]
        if len(self._points) == 1:
            self._make_box(*self._points.popitem())
        elif self._points:
            self._flatten_points()
        self.shape = tuple(map(len, self.box))

    def _add(self, item: Any, shape: Sequence[int], spare: int) -> None:
        at = len(self.box)
        if item is Ellipsis:
            self.box += [indices_in(range(length)) for length in shape[at : at + spare]]
            self._then.append(item)
        elif not _dimensions_used(item):
            self._then.append(item)
        elif isinstance(item, slice):
            try:
                start, stop, step = item.indices(shape[at])
            except (TypeError, ValueError) as error:
                raise IndexingError(str(error)) from None
            self.box.append(indices_in(range(start, stop, step)[:: 1 if step > 0 else -1]))
            self._then.append(slice(None, None, 1 if step > 0 else -1))
        elif isinstance(item, int):
            if not -shape[at] <= item < shape[at]:
                raise _out_of_bounds(item, at, shape)
            self.box.append(np.array([item % shape[at]]))
            self._then.append(0)
        elif item.dtype == bool:
            if item.shape != tuple(shape[at : at + item.ndim]):
                raise IndexingError(
                    f"a mask of shape {item.shape} does not fit from dimension {at} of {shape}"
                )
            for indices in item.nonzero():
                self._add(indices, shape, spare)
        else:
            if len(wrong := item[(item < -shape[at]) | (item >= shape[at])]):
                raise _out_of_bounds(wrong[0], at, shape)
            self._points[at], self._places[at] = (
                item.astype(np.int64) % max(1, shape[at]),
                len(self._then),
            )
            self.box.append(np.zeros(1, np.int64))
            self._then.append(0)

    def _make_box(self, at: int, indices: Array) -> None:
        """A lone index array picks a box. If it ascends, nothing is left for NumPy to do."""
        others = self._then[: self._places[at]] + self._then[self._places[at] + 1 :]
        is_plain = not any(isinstance(item, int | np.ndarray) for item in others)
        if is_plain and indices.ndim == 1 and (indices[1:] > indices[:-1]).all():
            self.box[at], self._then[self._places[at]] = indices, slice(None)
        else:
            self.box[at], places = np.unique(indices, return_inverse=True)
            self._then[self._places[at]] = places.reshape(indices.shape)

    def _flatten_points(self) -> None:
        try:
            arrays = np.broadcast_arrays(*self._points.values())
        except ValueError:
            raise IndexingError("the index arrays cannot be broadcast together") from None
        self._points = {at: array.ravel() for at, array in zip(self._points, arrays, strict=True)}
        first = min(self._points)
        self.box[first] = numbers = np.arange(arrays[0].size)
        self._then[self._places[first]] = numbers.reshape(arrays[0].shape)

    def get(self, read: Callable[[Extent], Array], dtype: DType, unit: Sequence[int]) -> Any:
        """The result, given a way to read boxes. Points are fetched a `unit` at a time."""
        if not self._points:
            return read(self.box)[tuple(self._then)]
        compact = np.empty(self.shape, dtype)
        for box, within, among in self._point_clusters(unit):
            compact[among] = read(box)[within]
        return compact[tuple(self._then)]

    def spread(self, values: Array) -> Array:
        """Values for the key, laid out as the compact array. A view, where slices allow."""
        if all(not isinstance(item, np.ndarray) for item in self._then):
            result_shape = np.broadcast_to(0, self.shape)[tuple(self._then)].shape
            extra = max(0, values.ndim - len(result_shape))
            if result_shape and set(values.shape[:extra]) <= {1}:
                values = values.reshape(values.shape[extra:])
            flips = tuple(
                item if isinstance(item, slice) or item is Ellipsis else slice(None)
                for item in self._then
                if item is not None
            )
            return np.broadcast_to(values, result_shape).reshape(self.shape)[flips]
        if not values.ndim:
            return np.broadcast_to(values, self.shape)
        compact = np.empty(self.shape, values.dtype)
        compact[tuple(self._then)] = values
        return compact

    def updates(
        self, compact: Array, read: Callable[[Extent], Array], unit: Sequence[int]
    ) -> Iterator[tuple[Extent, Array]]:
        """The boxes to write, and their values."""
        if any(
            isinstance(item, np.ndarray) and item.dtype == bool and not item for item in self._then
        ):
            return
        if not self._points:
            yield self.box, compact
            return
        for box, within, among in self._point_clusters(unit):
            values = read(box)
            values[within] = compact[among]
            yield box, values

    def _point_clusters(self, unit: Sequence[int]) -> Iterator[tuple[Extent, Any, Any]]:
        """For the points in each unit: their box, their places in it, and in the compact array."""
        units = np.stack([indices // unit[at] for at, indices in self._points.items()])
        order = np.lexsort(units)
        starts = np.flatnonzero(np.diff(units[:, order]).any(0)) + 1
        for cluster in np.split(order, starts) if len(order) else ():
            box = list(self.box)
            within: list[Any] = [slice(None)] * len(box)
            among = list(within)
            for at, indices in self._points.items():
                box[at], within[at] = np.unique(indices[cluster], return_inverse=True)
                among[at] = cluster if at == min(self._points) else 0
            yield box, tuple(within), tuple(among)


def plain_box(key: Any, shape: Sequence[int]) -> tuple[list[range], list[int]] | None:
    """For a key of sound integers and ascending slices alone: its box, and its result's shape."""
    items = key if type(key) is tuple else (key,)
    if len(items) > len(shape):
        return None
    box, kept = list(map(range, shape)), []
    try:
        for at, item in enumerate(items):
            if type(item) is slice and (own := box[at][item]).step > 0:
                kept.append(len(own))
            elif type(item) is int:
                own = range(first := box[at][item], first + 1)
            else:
                return None
            box[at] = own
    except (IndexError, TypeError, ValueError):
        return None
    return box, [*kept, *shape[len(items) :]]


def _checked(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    if isinstance(item, int | np.integer) and not isinstance(item, bool):
        return operator.index(item)
    array = np.asarray(item)
    if not array.size and not isinstance(item, np.ndarray):
        array = array.astype(np.int64)
    if array.dtype.kind not in "biu":
        raise IndexingError(f"only integers, slices, ..., None and masks are indices, not {item!r}")
    return array


def _dimensions_used(item: Any) -> int:
    if isinstance(item, np.ndarray) and item.dtype == bool:
        return item.ndim
    return int(item is not None and item is not Ellipsis)


def _out_of_bounds(index: int, at: int, shape: Sequence[int]) -> IndexingError:
    return IndexingError(f"index {index} is out of bounds for dimension {at} of length {shape[at]}")
