"""Reads boxes of any size through a type's `read_box`, holding little besides the result."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import repeat
from operator import le
from typing import ClassVar, Protocol

import numpy as np

from elfs.arrays.boxes.indexing import Box
from elfs.arrays.boxes.tiles import cuts_of, tiles_from
from elfs.base.access import Access, Gate, Host
from elfs.base.scan import changed_meanwhile
from elfs.errors import ArgumentError
from elfs.selecting.intervals import Intervals
from elfs.selecting.runs import Extent, Indices, kept_along, listed, part_of
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, DType


class ArrayHost(Host, Protocol):
    """What an array type supplies to reading and writing."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    variables: dict[str, DType]

    @property
    def unit_shape(self) -> tuple[int, ...]: ...

    def refine(self, selection: Selection) -> Selection: ...

    def read_box(self, name: str, box: Box, tally: Tally, reuse: bool) -> Array: ...

    def write_box(self, name: str, box: Box, values: Array) -> None: ...


class BoxReader(Access):
    """Needs only `read_box`. A type that knows more overrides the methods that say so."""

    reads_in_place: ClassVar[bool] = False
    """Whether `read_box` fills a new array and holds little else, so that it may take any box."""

    _file: ArrayHost

    def __init__(self, file: ArrayHost, gate: Gate) -> None:
        fields = [*((dim, np.int64) for dim in file.dims), *file.variables.items()]
        super().__init__(file, gate, np.dtype(fields))
        self.dims, self.variables = file.dims, file.variables

    @property
    def shape(self) -> tuple[int, ...]:
        """As the file's, which appending changes."""
        return self._file.shape

    @property
    def unit_shape(self) -> tuple[int, ...]:
        """As the file's."""
        return self._file.unit_shape

    @property
    def dimensions(self) -> Mapping[str, int]:
        return dict(zip(self.dims, self._file.shape, strict=True))

    def box_of(self, selection: Selection) -> list[Indices]:
        """The indices that a prepared selection leaves along each dimension."""
        return list(map(kept_along, self.dims, self._file.shape, repeat(selection)))

    def variables_of(self, selection: Selection) -> list[str]:
        """The variables among a selection's columns."""
        names = [name for name in selection.columns or self.variables if name in self.variables]
        if not names:
            raise ArgumentError("the window's columns include no variable")
        return names

    def type_of(self, names: Sequence[str]) -> DType:
        """The type of one variable, or a structured type for several."""
        return (
            np.dtype([(n, self.variables[n]) for n in names])
            if names[1:]
            else self.variables[names[0]]
        )

    def most_in_a_tile(self, width: int) -> int:
        """How many items of `width` bytes a tile may have, which is a quarter of the budget."""
        return max(1, self.resources.memory // (4 * width))

    def grain_shape(self, most: int) -> Sequence[int]:
        """Whole units, of at most `most` elements, that share few pages. A type may know more."""
        return self.unit_shape

    def most_indices(self, extent: Extent) -> Sequence[int]:
        """How many indices along each side `read_box` may be given. A type may take more."""
        return [self.resources.memory // 512] * len(extent)

    def cuts_along_grain(
        self, extent: Extent, most: int, longest: Sequence[int] | None = None
    ) -> list[list[slice]]:
        """Along each dimension, the places of tiles that have at most `most` elements.

        They follow the grain of the file, so that few pages belong to more than one.
        """
        longest, grain = longest or self.most_indices(extent), list(self.grain_shape(most))
        for at, unit in enumerate(self.unit_shape):
            while grain[at] > longest[at] and not grain[at] % (2 * unit):
                grain[at] //= 2
        return cuts_of(extent, grain, most, longest)

    def begin(self, box: Sequence[Indices | range]) -> Callable[[], None]:
        """With the lock held: make ready to read a box, and give a `guard` for that."""
        self.gate.settle()
        for indices, length in zip(box, self._file.shape, strict=True):
            if len(indices) and indices[-1] >= length:  # Another thread has rolled an append back.
                raise changed_meanwhile()
        return self.guard()

    def read_tile(
        self, name: str, box: Extent, selection: Selection, tally: Tally, reuse: bool
    ) -> Array:
        """As `read_box`. A type may offer the selection's precision."""
        values, due = self._file.read_box(name, listed(box), tally, reuse), tuple(map(len, box))
        if getattr(values, "shape", None) != due or values.dtype != self.variables[name]:
            raise ArgumentError(
                f"{self._file.type_name}.read_box must give {self.variables[name]} "
                f"in the shape {due}"
            )
        return values

    def match_tile(
        self, name: str, box: Extent, allowed: Intervals, tally: Tally, reuse: bool
    ) -> Array:
        """Where in a box a variable has an allowed value. A type may know without reading it."""
        return allowed.contains(self.read_tile(name, box, EVERYTHING, tally, reuse))

    def read_variables(
        self,
        names: Sequence[str],
        extent: Extent,
        selection: Selection = EVERYTHING,
        tally: Tally | None = None,
        reuse: bool = False,
    ) -> Array:
        """The values of one variable, or of several as a structured array."""
        shape, tally = tuple(map(len, extent)), tally or Tally()
        most = self.most_in_a_tile(self.variables[names[0]].itemsize)
        if (
            len(names) == 1
            and (self.reads_in_place or math.prod(shape) <= most)
            and all(map(le, shape, self.most_indices(extent)))
        ):
            return self.read_tile(names[0], extent, selection, tally, reuse)
        values, check_unchanged = np.empty(shape, self.type_of(names)), None
        for name in names:
            own = values[name] if names[1:] else values
            for tile in self._tiles(extent, own.itemsize):
                own[tile] = self.read_tile(name, part_of(extent, tile), selection, tally, reuse)
                if self.reads_in_place:  # The first read may store changes that were waiting.
                    (check_unchanged := check_unchanged or self.guard())()
        return values

    def read_masked(
        self, names: Sequence[str], extent: Extent, selection: Selection, tally: Tally, reuse: bool
    ) -> Array:
        """As `read_variables`, but masked where any of the conditions on values fails."""
        values = self.read_variables(names, extent, selection, tally, reuse)
        if self.variables.keys().isdisjoint(selection.conditions) and not selection.exclusions:
            return values
        at_hand = (
            {} if selection.precision else {n: values[n] if names[1:] else values for n in names}
        )

        def failing(conditions: Mapping[str, Intervals]) -> Array:
            fails = np.zeros(values.shape, bool)
            for name, allowed in conditions.items():
                if name in self.dims:
                    at = self.dims.index(name)
                    np.moveaxis(fails, at, 0)[~allowed.contains(np.asarray(extent[at]))] = True
                    continue
                for tile in self._tiles(extent, self.variables[name].itemsize + 2):
                    if name in at_hand:
                        found = allowed.contains(at_hand[name][tile])
                    else:
                        found = self.match_tile(name, part_of(extent, tile), allowed, tally, reuse)
                    fails[tile] |= ~found
            return fails

        fails = failing(selection.without(*self.dims).conditions)
        for unwanted in selection.exclusions:
            fails |= ~failing(unwanted.conditions)
        return np.ma.MaskedArray(values, fails)

    def _tiles(self, extent: Extent, width: int) -> Iterator[tuple[slice, ...]]:
        return tiles_from(self.cuts_along_grain(extent, self.most_in_a_tile(width)))
