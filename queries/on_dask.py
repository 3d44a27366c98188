"""Windows as Dask collections."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from elfs.base.capabilities import Boxes
from elfs.base.file import File
from elfs.base.snapshot import Snapshot
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import Selection
from elfs.sorting.in_memory import SortKey
from elfs.storage.pages import Tally
from elfs.support.cores import available_threads
from elfs.support.extras import require
from elfs.support.ndarrays import Array, names_of
from elfs.support.resources import MIB
from queries.arrow import data_frame
from queries.pieces import Piece, partition
from queries.reduced_run import ReducedRun, run_of
from queries.run import Run

_PIECE_BYTES = 128 * MIB


def map_pieces(
    file: File, selection: Selection, function: Callable[[Array], Any], count: int | None
) -> Any:
    """A delayed list of a function's results."""
    delayed = require("dask", "dask").delayed
    pieces = partition(file, selection, count or _usual_count(run_of(file, selection)))
    return delayed(list)(
        [delayed(partial(_apply, function, piece), name=_name())() for piece in pieces]
    )


def collection(file: File, selection: Selection, count: int | None) -> Any:
    """An array for a box or for one array-valued field, and otherwise a DataFrame."""
    run = run_of(file, selection)
    count, dtype = count or _usual_count(run), run.dtype
    if isinstance(access := file.internals, Boxes) and access.is_box(selection):
        return _box(file, access, selection, count)
    pieces, (name, *others) = partition(file, selection, count), names_of(dtype)
    if others or not dtype[name].shape:
        return _frame(file, selection, pieces)
    chunks = (tuple(piece.count_points() for piece in pieces), *((n,) for n in dtype[name].shape))
    return _array([partial(_field, name, piece) for piece in pieces], chunks, dtype[name].base)


def _usual_count(run: Run | ReducedRun) -> int:
    size = run.most * run.dtype.itemsize
    return max(1, math.ceil(size / _PIECE_BYTES), min(2 * available_threads(), size // MIB))


def _name() -> str:
    return f"elfs-{uuid.uuid4().hex}"


def _apply(function: Callable[[Array], Any], piece: Piece) -> Any:
    return function(piece.read())


def _field(name: str, piece: Piece) -> Array:
    return piece.read()[name]


def _array(
    calls: Sequence[Callable[[], Array]], chunks: Sequence[Sequence[int]], dtype: Any
) -> Any:
    name, places = _name(), product(*(range(len(lengths)) for lengths in chunks))
    graph = {(name, *place): (call,) for place, call in zip(places, calls, strict=True)}
    return require("dask.array", "dask").Array(
        graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype)
    )


def _box(file: File, boxes: Boxes, selection: Selection, count: int) -> Any:
    snapshot, dims = Snapshot.of(file), list(file.internals.dimensions)
    tiles = boxes.cut_box(selection, count)
    calls = [partial(_tile, snapshot, _within(selection, dims, box)) for box in product(*tiles)]
    nothing = selection._replace(conditions=dict.fromkeys(dims, Intervals(())))
    dtype = boxes.read_dense(nothing, Tally(), False).dtype
    return _array(calls, [tuple(map(len, along)) for along in tiles], dtype)


def _within(selection: Selection, dims: Sequence[str], box: Sequence[Array]) -> Selection:
    """A step counts from the first index that is kept, so a tile's ends are enough to name it."""
    for dim, indices in zip(dims, box, strict=True):
        ends = [(int(indices[0]), int(indices[-1]))] if len(indices) else []
        selection = selection.narrowed(dim, Intervals.union(ends))
    return selection


def _tile(snapshot: Snapshot, selection: Selection) -> Array:
    with snapshot.open() as file:
        return np.asarray(file.internals.read_dense(selection, Tally(), False))


def _frame(file: File, selection: Selection, pieces: list[Piece]) -> Any:
    dask, frames = require("dask", "dask"), require("dask.dataframe", "dask")
    pieces, divisions = _divided(file, selection, pieces)
    index = selection.order[0].field if divisions else None
    convert = partial(_indexed, dict(file.nulls), index)
    empty = convert(np.empty(0, pieces[0].dtype))
    calls = [partial(_apply, convert, piece) for piece in pieces]
    with dask.config.set({"dataframe.convert-string": False}):  # It would make text of spectra.
        return frames.from_map(
            _call, calls, meta=empty, divisions=divisions, enforce_metadata=False
        )


def _call(call: Callable[[], Any]) -> Any:
    return call()


def _indexed(nulls: Mapping[str, int], index: str | None, records: Array) -> Any:
    """The index has no name, so that the key's own name still means its column."""
    frame = data_frame(records, nulls)
    return frame if index is None else frame.set_axis(frame[index].to_numpy())


def _divided(
    file: File, selection: Selection, pieces: list[Piece]
) -> tuple[list[Piece], tuple[Any, ...] | None]:
    """If sorted up an axis: the pieces with records, each one's least key, and the greatest."""
    field, descending = selection.order[0] if selection.order else SortKey("")
    if (
        field not in file.axes
        or descending
        or field in file.nulls
        or field not in names_of(pieces[0].dtype)
    ):
        return pieces, None
    heads = [
        (piece, head[field][:1].copy())
        for piece in pieces
        if (head := next(iter(piece), None)) is not None
    ]
    if not heads:
        return pieces, None
    ends = np.concatenate([*(least for _, least in heads), _last(heads[-1][0], field)])
    if (ends != ends).any():
        return pieces, None
    return [piece for piece, _ in heads], tuple(
        data_frame(ends.view([(field, ends.dtype)]), {})[field]
    )


def _last(piece: Piece, field: str) -> Array:
    for batch in piece:
        last = batch[field][-1:]
    return last
