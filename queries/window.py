"""QueryWindow."""

from collections.abc import Callable, Generator, Iterator, Sequence
from copy import copy
from enum import Enum
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

import numpy as np

from elfs import kernels
from elfs.base.capabilities import POSITION, Boxes, Coordinates, Detail, Labelled
from elfs.base.file import File
from elfs.base.reducing import Reduces
from elfs.errors import ArgumentError, StateError
from elfs.selecting.keys import Names
from elfs.selecting.selection import Selection
from elfs.sorting.in_memory import SortKey
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, Cursor
from elfs.support.parallel import prefetched
from elfs.support.resources import Resources, whole_number
from queries.conditions import Conditions
from queries.run import Run
from queries.stats import Explanation, Stats

if TYPE_CHECKING:
    from queries.mixed import MixedRun
    from queries.pieces import Piece
    from queries.reduced_run import ReducedRun


class Order(Enum):
    """The direction of a sort."""

    ASCENDING = "ascending"
    DESCENDING = "descending"


ASCENDING, DESCENDING = Order.ASCENDING, Order.DESCENDING

Result = TypeVar("Result")

_ABSENT: Any = object()
_UNLISTED = "described", "mapped", "resorted", "selection", "why_empty"
"""These are for the rest of ELFS, and are not promised."""


class QueryWindow:
    """A view of part of a file, in a chosen order.

    Setters change the window, rewind it and return it. Any number of windows may share a file
    across threads, but each belongs to one thread at a time.
    """

    def __init__(self, file: File) -> None:
        if not isinstance(file, File):
            raise ArgumentError(
                f"QueryWindow takes an open file, from elfs.open(path), not a {type(file).__name__}"
            )
        self.file = file
        """The file that it reads."""
        self._conditions = Conditions()
        self._reduction: Any = None
        self._sorts: dict[str, tuple[float | None, bool]] = {}
        self._columns: tuple[str, ...] | None = None
        self._strides: dict[str, int] = {}
        self._precision: int | None = None
        self._resolution = 0
        self._step = 1
        self._limit: int | None = None
        self._depth = file.cache_policy.prefetch
        self._reuse = False
        self._resources: Resources | None = None
        self._run: Run | ReducedRun | MixedRun | Stats | None = None
        self._cursor: Cursor | None = None
        self._is_lost = False

    def set(
        self,
        key: str,
        lo: Any,
        hi: Any = _ABSENT,
        closed: Literal["both", "left", "right", "neither"] = "both",
    ) -> Self:
        """Keep records whose `key` is from `lo` to `hi`; or, given no `hi`, is `lo` or is in it.

        None is an open end. Repeats on one key are a union, and different keys intersect.
        """
        self._conditions.add(
            self.file.key(key), (lo,) if hi is _ABSENT else (lo, hi), closed, False
        )
        return self.rewind()

    def exclude(
        self,
        key: str,
        lo: Any,
        hi: Any = _ABSENT,
        closed: Literal["both", "left", "right", "neither"] = "both",
    ) -> Self:
        """Leave out just what `set` would keep. So NaN and nulls stay."""
        self._conditions.add(self.file.key(key), (lo,) if hi is _ABSENT else (lo, hi), closed, True)
        return self.rewind()

    def clear(self, key: str | None = None) -> Self:
        """Undo `set` and `exclude` for one key, or for all."""
        name = None if key is None else self.file.key(key).name
        self._conditions = self._conditions.only(
            one for one in self._conditions if name not in (None, one[0])
        )
        return self.rewind()

    def average(self, time: Any = None, channels: int | str | None = None) -> Self:
        """Average visibilities by weight, over a time such as "30s" and over so many channels.

        `time` may also be seconds or "scan", and `channels` "all". Given neither, stop averaging.
        """
        return self._reduce("average", time, channels)

    def stokes(self, *parameters: str) -> Self:
        """Give some of I, Q, U and V in place of the correlations; or, given none, those again."""
        return self._reduce("stokes", *parameters)

    def sort_by(self, key: str, priority: float | None = None, order: Order = ASCENDING) -> Self:
        """Add a sort key, or restate one. NaN sorts last in either direction.

        Keys with a `priority` lead, lowest number first; the others follow in the order of calls.
        """
        field = self.file.internals.ordered_field(key)
        if isinstance(priority, Order):
            priority, order = None, priority
        if not isinstance(order, Order):
            raise ArgumentError(f"order must be ASCENDING or DESCENDING, not {order!r}")
        if priority is not None and not hasattr(priority, "__float__"):
            raise ArgumentError(f"priority must be a number, not {priority!r}")
        self._sorts[field] = (priority, order is DESCENDING)
        return self.rewind()

    sortBy = sort_by  # noqa: N815

    def columns(self, *names: str) -> Self:
        """Return only these fields, in this order; or, given none, all fields."""
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        self._columns = (
            tuple(dict.fromkeys(self.file.internals.fields[name] for name in names)) or None
        )
        return self.rewind()

    def step(self, n: int, dim: str | None = None) -> Self:
        """Keep every nth record, after sorting; or every nth index along the dimension `dim`."""
        n = whole_number(n, "the step")
        if dim is None:
            self._step = n
        else:
            dimensions = Names({one: one for one in self.file.internals.dimensions}, "dimension")
            self._strides[dimensions[dim]] = n
        return self.rewind()

    def precision(self, nbytes: int | None) -> Self:
        """Read only the first `nbytes` of each value in an MLOCFile; or, given None, all.

        Conditions are still judged on the full values. See `error_bound`.
        """
        if nbytes is not None:
            self._check_detail("precision", nbytes := whole_number(nbytes, "the precision", 2))
        self._precision = nbytes
        return self.rewind()

    def resolution(self, level: int) -> Self:
        """Keep only the elements of an MLOCFile whose indices are all multiples of `2**level`."""
        if level := whole_number(level, "the level", least=0):
            self._check_detail("resolution", level)
        self._resolution = level
        return self.rewind()

    def limit(self, n: int | None) -> Self:
        """Keep only the first `n` records, after sorting and stepping; or, given None, all."""
        self._limit = None if n is None else whole_number(n, "the limit", least=0)
        return self.rewind()

    def prefetch(self, depth: int = 2) -> Self:
        """While the caller works on one batch, read up to `depth` more. Zero turns this off."""
        self._depth = whole_number(depth, "depth", least=0)
        return self.rewind()

    def reuse(self) -> Self:
        """Declare that the window will be read again, so that the file's cache keeps its pages."""
        self._reuse = True
        return self.rewind()

    def rewind(self) -> Self:
        """Make `get_records` start again, and stop any reading ahead for it."""
        self._cursor, self._is_lost = None, False
        return self

    def count_points(self) -> int:
        """How many records `read` would return. Reads only keys, and only of edge pages."""
        started = perf_counter()
        run = self._run = self._run_of(self._frozen((), ()))
        run.records = run.count()
        run.seconds = perf_counter() - started
        return run.records

    def read(self) -> Array:
        """All the records, as a structured array that the caller owns."""
        return self._read(self._columns)

    def read_array(self) -> Array:
        """The dense box of an array file. With conditions on values, what fails them is masked."""
        if self._step > 1 or self._limit is not None or self._sorts:
            raise ArgumentError("a box has no order, limit or step of records; use step(n, dim)")
        started, tally = perf_counter(), Tally()
        values = self._boxes("not an array; use read()").read_dense(
            self._selection(), tally, self._reuse
        )
        self._run = Stats.of(values.size, values.itemsize, tally, perf_counter() - started)
        return values

    def positions(self) -> Array:
        """The flat C-order indices of the matches in an array file, in the window's order."""
        self._boxes("which have no positions")
        return self._read((POSITION,)).view(np.int64)

    def coords(self, dim: str) -> Array:
        """The coordinate values that the window keeps along a dimension of an array file."""
        return self._coordinates(dim)

    def get_records(self, n: int) -> Array:
        """The next `n` records: fewer at the end, and then none."""
        n = whole_number(n, "n", least=0)
        self.file.check_open()
        if self._cursor is None:
            run = self._run = self._prepare()
            self._cursor = Cursor(_stream(run, self._depth), run.dtype)
        if self._is_lost:
            raise StateError("the last get_records failed or was interrupted; call rewind()")
        self._is_lost = True  # Stays so if anything goes wrong, as records may then be missing.
        records = self._cursor.take(n)
        records = records if records.base is None else kernels.take_rows(records, None)
        self._is_lost = False
        return records

    def __iter__(self) -> Iterator[Array]:
        """All the records from the start, in batches, within the file's memory budget."""
        run = self._run = self._any_shapes(self._selection())
        return _stream(run, self._depth)

    def statistics(self, quantity: str, by: str | Sequence[str] = ()) -> Any:
        """The count, flagged, mean, deviation, least and greatest of a field, or of such as "amp".

        The result is one record; or with `by`, a structured array with a row for each group.
        """
        from queries.statistics import statistics

        by = [by] if isinstance(by, str) else list(by or ())
        table = statistics(
            self.file.internals.measures(self._selection()), self.mapped, quantity, by
        )
        return table if by else table[0]

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of a box, or of visibilities by time, baseline, frequency, pol."""
        if not isinstance(access := self.file.internals, Labelled):
            raise ArgumentError(f"a {self.file.type_name} has no axes to label; use to_pandas()")
        return access.to_dataset(self)

    def to_arrow(self) -> Any:
        """All the records, as a `pyarrow.Table`."""
        return self._arrow_reader().read_all()

    def to_pandas(self) -> Any:
        """All the records, as a `pandas.DataFrame`."""
        from queries.arrow import data_frame

        return data_frame(self.read(), self.file.nulls)

    def partitions(self, n: int) -> "list[Piece]":
        """The window in `n` pieces of about one size, which other threads or processes can read.

        They are pinned to this handle's snapshot, which lasts at least while the handle is open.
        """
        from queries.pieces import partition

        return partition(self.file, self._divisible(), whole_number(n, "the number of pieces"))

    def to_dask(self, npartitions: int | None = None) -> Any:
        """A lazy dask array for a box or for one array-valued field; otherwise a DataFrame."""
        from queries.on_dask import collection

        return collection(self.file, self._divisible(), _count_or_none(npartitions))

    def map_partitions(self, func: Callable[[Array], Any], npartitions: int | None = None) -> Any:
        """A `dask.delayed` list, with `func`'s result for the records of each piece."""
        from queries.on_dask import map_pieces

        return map_pieces(self.file, self._divisible(), func, _count_or_none(npartitions))

    def read_mpi(self, comm: Any = None, root: int | None = 0) -> Array | None:
        """`read`, shared among MPI ranks, all of which must call this. Rank 0's window counts.

        The `root` gets all the records, and the others None. Without a root, each keeps its own.
        """
        from queries.on_mpi import Team

        return Team(comm).read(self.file, self._divisible, root)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._arrow_reader().__arrow_c_stream__(requested_schema)

    @property
    def dtype(self) -> Any:
        """The type of the records that the window returns."""
        return self._prepare().dtype

    @property
    def frequencies(self) -> Array:
        """The frequency in Hz of each IF and channel that the window keeps."""
        return self._coordinates("frequency")

    @property
    def error_bound(self) -> float:
        """The greatest relative error of a value, from `precision` and from a lossy file."""
        access, selection = self.file.internals, self._selection()
        return access.error_bound(selection) if isinstance(access, Detail) else 0.0

    @property
    def stats(self) -> Stats:
        """What the last run did, or has done so far."""
        found = self._run or Stats()
        return found if isinstance(found, Stats) else found.stats()

    def explain(self) -> Explanation:
        """What reading the window would take, found without reading any data."""
        return self._any_shapes(self._selection()).explain()

    def selection(self, allow_step: bool = False) -> Selection:
        """The window's conditions, for the code that changes, exports or plots its records."""
        if (self._step > 1 or self._limit is not None) and not allow_step:
            raise ArgumentError("a window with a step or a limit cannot be used to change records")
        if self._reduction and not allow_step:
            raise ArgumentError(
                f"a window that is {self._reduction} cannot be used to change records"
            )
        return self._frozen(self._columns, ())

    def resorted(self, fields: Sequence[str], resources: Resources) -> Iterator[Array]:
        """The same records in batches, by some of their fields instead of the window's order."""
        twin = copy(self)
        twin._resources = resources  # noqa: SLF001
        if self._step == 1 and self._limit is None:
            twin._sorts = dict.fromkeys(fields, (None, False))  # noqa: SLF001
            return iter(twin)
        from queries.mixed import sorted_afresh

        return sorted_afresh(twin, list(map(SortKey, fields)), resources)

    def mapped(
        self, fields: Sequence[str], function: Callable[[Array], Result]
    ) -> Iterator[Result]:
        """A function's result for each batch with these fields, on threads and in any order."""
        is_thinned = self._step > 1 or self._limit is not None
        selection = self._frozen(tuple(dict.fromkeys(fields)), self._order() if is_thinned else ())
        self._run = run = self._any_shapes(selection)
        return run.mapped(function)

    def described(self) -> list[str]:
        """What it selects and makes of that, in the user's words."""
        steps = [f"every {n} in {dim}" for dim, n in self._strides.items() if n > 1]
        steps += [f"every {self._step}"] * (self._step > 1)
        steps += [f"first {self._limit}"] * (self._limit is not None)
        return [*self._conditions.as_given(), *map(str, filter(None, [self._reduction])), *steps]

    def why_empty(self) -> str | None:
        """If its conditions leave no record: which of them, and what the file has."""
        from queries.emptiness import explain_emptiness

        def frozen(conditions: Conditions) -> Selection:
            return self._frozen((), (), conditions)._replace(reduction=None)

        return explain_emptiness(self.file, self._conditions, frozen)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _UNLISTED]

    def __repr__(self) -> str:
        parts = self._conditions.exactly() + [str(self._reduction)] * bool(self._reduction)
        parts += [f"by {key.field}{' descending' * key.descending}" for key in self._order()]
        parts += [f"columns {', '.join(self._columns)}"] if self._columns else []
        parts += [f"every {self._step}"] if self._step > 1 else []
        parts += [f"{self._precision} bytes"] if self._precision else []
        parts += [f"level {self._resolution}"] if self._resolution else []
        return f"<QueryWindow on {self.file.path!r}: {'; '.join(parts) or 'everything'}>"

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        own = {name: copy(one) if type(one) is dict else one for name, one in vars(self).items()}
        twin.__dict__ = own | {"_conditions": self._conditions.only(self._conditions), "_run": None}
        return twin.rewind()

    def _reduce(self, setter: str, *given: Any) -> Self:
        if not isinstance(access := self.file.internals, Reduces):
            raise ArgumentError(
                f"a {self.file.type_name} holds no visibilities, so it has no {setter}"
            )
        self._reduction = access.revised(self._reduction, setter, *given)
        return self.rewind()

    def _frozen(
        self,
        columns: tuple[str, ...] | None,
        order: tuple[SortKey, ...],
        conditions: Conditions | None = None,
    ) -> Selection:
        own = self._conditions if conditions is None else conditions
        thinning = dict(self._strides), self._precision, self._resolution
        selection = Selection(
            own.intervals(False),
            columns,
            order,
            *thinning,
            excluded=own.intervals(True),
            reduction=self._reduction,
        )
        return self.file.internals.prepared(selection)

    def _selection(self) -> Selection:
        return self._frozen(self._columns, self._order())

    def _order(self) -> tuple[SortKey, ...]:
        if not self._sorts:
            return ()
        ranked = sorted(self._sorts.items(), key=lambda sort: (sort[1][0] is None, sort[1][0] or 0))
        return tuple(SortKey(field, descending) for field, (_, descending) in ranked)

    def _divisible(self) -> Selection:
        if self._step > 1 or self._limit is not None:
            raise ArgumentError(
                "a window with a step of records or a limit cannot be cut in pieces"
            )
        return self._selection()

    def _run_of(self, selection: Selection) -> "Run | ReducedRun":
        if not selection.reduction:
            return Run(self.file, selection, **self._manner())
        from queries.reduced_run import run_of

        return run_of(self.file, selection, **self._manner())

    def _manner(self) -> dict[str, Any]:
        thinning = {"step": self._step, "limit": self._limit}
        return {**thinning, "reuse": self._reuse, "resources": self._resources}

    def _prepare(self) -> "Run | ReducedRun":
        return self._run_of(self._selection())

    def _any_shapes(self, selection: Selection) -> "Run | ReducedRun | MixedRun":
        selections = self.file.internals.uniform(selection)
        if len(selections) == 1:
            return self._run_of(selections[0])
        from queries.mixed import MixedRun

        return MixedRun(self.file, selections, **self._manner())

    def _read(self, columns: tuple[str, ...] | None) -> Array:
        started = perf_counter()
        run = self._run = self._run_of(self._frozen(columns, self._order()))
        records = run.read()
        run.records, run.seconds = len(records), perf_counter() - started
        return records

    def _boxes(self, otherwise: str) -> Boxes:
        if not isinstance(access := self.file.internals, Boxes):
            raise ArgumentError(f"a {self.file.type_name} holds records, {otherwise}")
        return access

    def _coordinates(self, name: str) -> Array:
        if not isinstance(access := self.file.internals, Coordinates):
            raise ArgumentError(f"a {self.file.type_name} has no {name} coordinate")
        return access.coordinates(name, self._selection())

    def _check_detail(self, setting: str, value: int) -> None:
        if not isinstance(access := self.file.internals, Detail):
            raise ArgumentError(
                f"a {self.file.type_name} has only one {setting}; an MLOCFile offers less"
                + ", and step(n, dim) thins any array" * (setting == "resolution")
            )
        access.check_detail(setting, value)

    def _arrow_reader(self) -> Any:
        from queries.arrow import batch_reader

        run = self._run = self._prepare()
        return batch_reader(_stream(run, self._depth), run.dtype, self.file.nulls, self.file.units)


def _count_or_none(count: int | None) -> int | None:
    return None if count is None else whole_number(count, "npartitions")


def _stream(run: "Run | ReducedRun | MixedRun", depth: int) -> Generator[Array, None, None]:
    """Holds no reference to the window, so dropping the window stops any prefetch at once."""
    batches = run.batches()
    if depth:
        batches = prefetched(batches, run.affordable(depth), run.cancel)
    try:
        while True:
            started = perf_counter()
            batch = next(batches, None)
            run.seconds += perf_counter() - started
            if batch is None:
                return
            run.records += len(batch)
            yield batch
    finally:
        batches.close()
