"""The base of file types that hold N-dimensional arrays."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs
import numpy as np

from elfs.arrays import sky
from elfs.arrays.access import ArrayAccess
from elfs.arrays.assignments import by_variable, continuation
from elfs.arrays.boxes.indexing import Box
from elfs.arrays.calendars import is_date, ordinals
from elfs.arrays.coordinates import coordinate_types, table_of
from elfs.arrays.keys import BY_COORDINATE, CalendarKey, CoordinateKey, IndexKey, PixelKey
from elfs.arrays.sources import LONE_VARIABLE, ArraySource, Unwritten, numeric_type
from elfs.arrays.variable import Variable, assign
from elfs.base.file import File
from elfs.base.handle import kept_internals
from elfs.devices import Path
from elfs.errors import ArgumentError
from elfs.selecting.domains import is_ordered
from elfs.selecting.keys import Key, Names
from elfs.selecting.runs import indices_in
from elfs.selecting.selection import Selection
from elfs.selecting.units import MeasuredKey
from elfs.storage.container import Container
from elfs.storage.pages import Tally
from elfs.support.casting import cast
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array
from elfs.support.resources import DEFAULT_MEMORY, Progress, Resources, Size, whole_number

if TYPE_CHECKING:
    from elfs.storage.writer import ContainerWriter

_MOST_ELEMENTS = 2**62

Layout = tuple[Callable[..., None], dict[str, Any]]
"""A `lay_out`, and the keywords to give it."""


class ArrayFile(File):
    """One or more variables on the same named dimensions, indexed as NumPy arrays are.

    A type supplies `lay_out`, `read_box`, `write_box` and `grow`.
    """

    _unlisted: ClassVar[tuple[str, ...]] = ("as_source", "salvage_layout")

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        state = container.state["array"]
        self.dims: tuple[str, ...] = tuple(map(str, state["dims"]))
        """The names of the dimensions."""
        self.axes = self.dims
        self.shape: tuple[int, ...] = tuple(map(int, state["shape"]))
        """The length of each dimension."""
        self.variables = {
            name: numeric_type(code, name) for name, code in state["variables"].items()
        }
        """The type of each variable, by name."""
        self._coordinate_types = coordinate_types(container)
        if len(self.dims) != len(self.shape) or min(self.shape) < 0 or self.size > _MOST_ELEMENTS:
            raise ValueError("the shape is impossible")
        if not all(is_ordered(one) and one.itemsize for one in self._coordinate_types.values()):
            raise ValueError("a coordinate's type is impossible")
        if len({*self.dims, *self.variables}) < len(self.dims) + len(self.variables):
            raise ValueError("two dimensions or variables have one name")
        first, *others = self.variables.values()
        self.dtype = np.dtype(list(self.variables.items())) if others else first

    @kept_internals
    def internals(self) -> ArrayAccess:
        return ArrayAccess(self, self._reading_gate())

    @classmethod
    def from_array(
        cls,
        path: Path,
        array: Any,
        dims: Sequence[str] | None = None,
        *,
        coords: Mapping[str, Any] | None = None,
        header: Mapping[str, Any] | None = None,
        memory: Size = DEFAULT_MEMORY,
        threads: int | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
        **layout: Any,
    ) -> Self:
        """Write an array, or a mapping of names to arrays of one shape; return the file open.

        An array is anything with a shape and dtype that can be sliced, and is read piece by piece.
        Further keywords are the type's own: see its `lay_out`.
        """
        from elfs.arrays.creation import Recipe, fill, source_for

        source, resources = source_for(array, dims, coords, header), Resources.of(memory, threads)
        filling = partial(
            fill, Recipe(cls.type_name, cls.lay_out, layout), source, resources, progress
        )
        return cls._created(path, filling, resources, overwrite)

    @classmethod
    def create(
        cls,
        path: Path,
        shape: Sequence[int],
        dtype: Any = "f8",
        dims: Sequence[str] | None = None,
        **options: Any,
    ) -> Self:
        """Write a blank array, and return it open for writing. Takes `from_array`'s options.

        `dtype` may be a mapping from the names of variables. A length of 0 leaves room to append.
        """
        lengths = tuple(whole_number(n, "a length", 0) for n in np.atleast_1d(shape).tolist())
        types = dtype if isinstance(dtype, Mapping) else {LONE_VARIABLE: dtype}
        blank = {name: Unwritten(lengths, one) for name, one in types.items()}
        file = cls.from_array(path, blank, dims, **options)
        file.writer()
        return file

    def as_source(self) -> ArraySource:
        """All that the file holds, to be written again."""
        access = self.internals
        attached = {name: self.container.chunks(name) for name in self.container.attachments()}
        variables = {name: self.variable(name) for name in self.variables}
        grain = access.grain_shape(access.most_in_a_tile(self.dtype.itemsize))
        return ArraySource(variables, self.dims, access.stored_coords, self.header, grain, attached)

    def compact(self, *, progress: Progress | None = None) -> None:
        """Commit, by replacing the file with one that is laid out afresh, with no free space."""
        from elfs.arrays.creation import Recipe, fill

        with self._lock:
            self._save_changes(self.writer())
            source = attrs.evolve(self.as_source(), written=self.internals.written())
            recipe = Recipe(self.type_name, self.lay_out, self.layout())
            self._replace_with(partial(fill, recipe, source, self.resources, progress))

    def report_stats(self) -> dict[str, Any]:
        return {
            "storage_used": self.stored_size(),
            "storage_required": self.size * self.dtype.itemsize,
        }

    def layout(self) -> dict[str, Any]:
        """The keywords with which `lay_out` would write this file again."""
        return {}

    def salvage_layout(self) -> Layout:
        """What stores the values that `internals.read_intact` gives.

        The built-in types read them as they are stored, past a subclass's hooks, and so name
        their own `lay_out`.
        """
        return self.lay_out, self.layout()

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of elements in each variable."""
        return math.prod(self.shape)

    @property
    def unit_shape(self) -> tuple[int, ...]:
        """The shape of the pieces that are best read and written whole."""
        return (1,) * self.ndim

    @cached_property
    def coords(self) -> dict[str, Array]:
        """The coordinate values of each dimension that has them."""
        return {dim: np.asarray(values) for dim, values in self.internals.stored_coords.items()}

    def __len__(self) -> int:
        return self.shape[0]

    def summary(self) -> str:
        sides = " x ".join(f"{dim} {length:,}" for dim, length in self.internals.dimensions.items())
        return (
            f"{', '.join(f'{name} {dtype}' for name, dtype in self.variables.items())} on {sides}"
        )

    def describe(self) -> dict[str, str]:
        named = {
            dim + BY_COORDINATE: one.ends()
            for dim, one in self.internals.stored_coords.items()
            if len(one)
        }
        spans = {
            key: f"{values[0]} to {values[-1]} {self.units.get(key, '')}".rstrip()
            for key, values in named.items()
        }
        if self._has_sky and sky.is_celestial(self.dims):
            spans[sky.SKY] = "selects by position and size, as in --set sky=83.6,22,2arcmin"
        return spans | super().describe()

    def __getitem__(self, key: Any) -> Any:
        """As NumPy does. A variable's name gives that variable; several together are structured."""
        if isinstance(key, str):
            return self.variable(key)
        return self.internals.get(list(self.variables), key)

    def __setitem__(self, key: Any, values: Any) -> None:
        if isinstance(key, str):
            self.variable(key)[...] = values
        else:
            assign(self, by_variable(self.internals, values), key)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ArgumentError("a file's values cannot be had without reading a copy")
        return np.asarray(self[...], dtype)

    def __iter__(self) -> Iterator[Any]:
        from elfs.arrays.streaming import rows_of

        return rows_of(self)

    def variable(self, name: str) -> Variable:
        """One variable, which is indexed as the file is."""
        return Variable(self, Names({n: n for n in self.variables}, "variable")[name])

    def append(self, values: Any, dim: str | int = 0, *, coords: Any = None) -> None:
        """Add values at the end of a dimension, with their coordinates if it has any."""
        self.writer()
        at, parts = continuation(self.internals, values, dim)
        name, count = self.dims[at], next(iter(parts.values())).shape[at]
        if (coords is None) == (name in self._coordinate_types):
            raise ArgumentError(f"give `coords` exactly if {name!r} has coordinates")
        if coords is not None:
            coords = cast(coords, name, self._coordinate_types[name], count)
        self.run_change(partial(self._extend, at, parts, coords))

    def _extend(self, at: int, parts: Mapping[str, Array], coords: Array | None) -> None:
        writer, length = self.writer(), self.shape[at] + next(iter(parts.values())).shape[at]
        self.shape = (*self.shape[:at], length, *self.shape[at + 1 :])
        writer.state["array"]["shape"] = list(self.shape)
        if coords is not None:
            writer.table(table_of(self.dims[at]), coords.dtype).extend(coords)
        self._forget_cached()
        self.grow()
        for variable, part in parts.items():
            self._write_appended(variable, at, part)

    def define_keys(self) -> dict[str, Key]:
        keys: list[Key] = list(map(PixelKey, self.dims, self.shape))
        for name, dtype in self.variables.items():
            if is_ordered(dtype):
                keys.append(MeasuredKey(name, dtype, self.units.get))
        for dim, stored in self.internals.stored_coords.items():
            source_type = self.header.get("time_encodings", {}).get(dim, {}).get("dtype", "")
            kind = CalendarKey if self._is_dated(dim) else CoordinateKey
            keys.append(IndexKey(dim, self.internals.dimensions[dim]))
            keys.append(kind(dim + BY_COORDINATE, stored, self.units.get, source_type))
        if self._has_sky:
            keys.append(sky.SkyKey(self.container, self.dims, self.shape))
        return {key.name: key for key in keys}

    @property
    def _has_sky(self) -> bool:
        is_free = sky.SKY not in self.dims and sky.SKY not in self.variables
        return is_free and self.ndim > 1 and self.container.has_table(sky.HEADER)

    def _is_dated(self, dim: str) -> bool:
        """Whether a dimension's coordinates are dates, held as text."""
        stored = self.internals.stored_coords[dim]
        return stored.dtype.kind == "U" and len(stored) > 0 and all(map(is_date, stored.ends()))

    def refine(self, selection: Selection) -> Selection:
        """Restate conditions on coordinates, and on the sky, as conditions on indices."""
        if sky.SKY in selection.conditions and self._has_sky:
            selection = sky.narrowed(selection)
        for dim in self._coordinate_types:
            if (allowed := selection.conditions.get(dim + BY_COORDINATE)) is not None:
                keys_of = ordinals if self._is_dated(dim) else np.asarray
                indices = self.internals.stored_coords[dim].where(allowed, keys_of)
                selection = selection.without(dim + BY_COORDINATE).narrowed(dim, indices)
        return selection

    def _write_appended(self, name: str, along: int, values: Array) -> None:
        """Store the last values along a dimension, which has just become longer."""
        ends = zip(self.shape, values.shape, strict=True)
        self.internals.write_extent(
            name, [indices_in(range(n - count, n)) for n, count in ends], values
        )

    @classmethod
    @abstractmethod
    def lay_out(
        cls,
        writer: "ContainerWriter",
        source: ArraySource,
        resources: Resources,
        progress: Progress,
    ) -> None:
        """Store the values of a new file. A type may add keywords, which `from_array` passes on."""

    @abstractmethod
    def read_box(self, name: str, box: Box, tally: Tally, reuse: bool) -> Array:
        """A variable's values at all combinations of some ascending indices."""

    @abstractmethod
    def write_box(self, name: str, box: Box, values: Array) -> None:
        """Store a variable's values at all combinations of some ascending indices."""

    @abstractmethod
    def grow(self) -> None:
        """Make room for `shape`, which has become larger. `write_box` then fills it."""
