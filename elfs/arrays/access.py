"""How queries, indexing and tools read and write an array file."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elfs.arrays.assignments import fitted
from elfs.arrays.boxes.indexing import Index
from elfs.arrays.boxes.tiles import split_box, tiles_from
from elfs.arrays.calendars import as_dates
from elfs.arrays.coordinates import StoredCoordinates, coordinate_types
from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.reading import BoxReader
from elfs.arrays.sources import Written
from elfs.base.capabilities import Boxes, Coordinates, Labelled
from elfs.base.scan import Scan
from elfs.errors import UNREADABLE, ArgumentError
from elfs.selecting.keys import Names
from elfs.selecting.runs import Extent, Indices, indices_in, listed, part_of
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.extras import require
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array

if TYPE_CHECKING:  # Indexing needs no scan.
    from elfs.arrays.scan import Request, Tiles

_BYTES_FOR_AN_INDEX = 128


class Loss(NamedTuple):
    """Some values that cannot be read, and a box that holds them."""

    box: Sequence[range]
    values: int
    cause: str
    """An error that reading them met."""


class ArrayAccess(BoxReader, Boxes, Coordinates, Labelled):
    """A selection is refined once, as it is `prepared`. All else takes the result."""

    def prepared(self, selection: Selection) -> Selection:
        refine = self._file.refine
        selection = refine(self.with_exclusions(selection, refine))
        for one in (selection, *selection.exclusions):
            if one.tests:
                name = self._file.type_name
                raise ArgumentError(f"{name}.refine gave a test, which only records can take")
            for key in one.conditions:
                if key not in self.dims and key not in self.variables:
                    raise self._unrefined(key)
        return self._with_complements(selection)

    def _with_complements(self, selection: Selection) -> Selection:
        """Integers have no NaN to keep, so a condition, which can prune, does as well."""
        exclusions, selection = selection.exclusions, selection._replace(exclusions=())
        for unwanted in exclusions:
            names = list(unwanted.conditions)
            if len(names) == 1 and (dtype := self.record_dtype[names[0]]).kind in "biu":
                others = unwanted.conditions[names[0]].complement(dtype)
                selection = selection.narrowed(names[0], others)
            else:
                selection = selection.excluding(unwanted)
        return selection

    def scan(self, selection: Selection, reuse: bool) -> Scan:
        with self.gate.lock:
            self.gate.settle()
            if not selection.exclusions:
                return self.matching(selection, reuse)
            from elfs.arrays.excluding import less_exclusions

            return less_exclusions(self, selection, partial(self.matching, reuse=reuse))

    def matching(self, selection: Selection, reuse: bool) -> Scan:
        """With the lock held: the scan of a selection that has no exclusions."""
        from elfs.arrays.scan import Request, TileScan

        request = Request(self, selection, reuse)
        return TileScan(request, self.tiles(request))

    def tiles(self, request: "Request") -> "Tiles":
        """The tiles that a scan goes through. A type may know a better way to read them."""
        from elfs.arrays.z_tiles import ZTiles

        return ZTiles(request)

    def is_box(self, selection: Selection) -> bool:
        """Not if it is sorted, has conditions on values, or asks for indices."""
        is_filtered = not self.variables.keys().isdisjoint(selection.conditions)
        has_indices = not set(self.dims).isdisjoint(selection.columns or ())
        return not (selection.order or is_filtered or selection.exclusions or has_indices)

    def cut_box(self, selection: Selection, count: int) -> list[list[Indices]]:
        return split_box(self.box_of(selection), self.unit_shape, count)

    def read_dense(self, selection: Selection, tally: Tally, reuse: bool) -> Array:
        self.check_open()
        extent, names = self.box_of(selection), self.variables_of(selection)
        return self.read_masked(names, extent, selection, tally, reuse)

    @cached_property
    def stored_coords(self) -> dict[str, StoredCoordinates]:
        """As the file's `coords`, but not read until they are needed."""
        types = coordinate_types(self.container)
        room = self.resources.memory // (8 * max(1, len(types)))
        with self.container.decoding("its coordinates"):
            return {
                dim: StoredCoordinates(self.container, dim, dtype, self.dimensions[dim], room)
                for dim, dtype in types.items()
            }

    def coordinates(self, name: str, selection: Selection) -> Array:
        spectral = [dim for dim in self.stored_coords if dim.lower().startswith("freq")]
        dim = spectral[0] if name == "frequency" and spectral else name
        dim = Names({one: one for one in self.stored_coords}, "dimension with coordinates")[dim]
        return self.stored_coords[dim].take(self.box_of(selection)[self.dims.index(dim)])

    def to_dataset(self, window: Any) -> Any:
        xarray, selection = require("xarray", "xarray"), window.selection(allow_step=True)
        names, values, units = self.variables_of(selection), window.read_array(), self._file.units

        def about(key: str) -> dict[str, str]:
            return {"units": units[key]} if key in units else {}

        def labels(dim: str, kept: Indices) -> Array:
            encoding = window.file.header.get("time_encodings", {}).get(dim, {})
            return as_dates(self.stored_coords[dim].take(kept), encoding)

        coords = {
            dim: (dim, labels(dim, kept), about(dim + BY_COORDINATE))
            if dim in self.stored_coords
            else np.asarray(kept)
            for dim, kept in zip(self.dims, self.box_of(selection), strict=True)
        }
        variables = {n: (self.dims, values[n] if names[1:] else values, about(n)) for n in names}
        return xarray.Dataset(variables, coords)

    def get(self, names: Sequence[str], key: Any) -> Any:
        """Index some of the variables."""
        self.check_open()
        index = Index(key, self.shape)
        return index.get(partial(self.read_variables, names), self.type_of(names), self.unit_shape)

    def assignment(self, values: Mapping[str, Any], key: Any) -> Callable[[], None]:
        """Check values for some of the variables, and give the change that writes them."""
        index = Index(key, self.shape)
        try:
            compact = {name: index.spread(fitted(self, name, one)) for name, one in values.items()}
        except ValueError as error:
            raise ArgumentError(f"the values do not fit that part of the array: {error}") from None

        def write() -> None:
            for name, array in compact.items():
                read = partial(self.read_variables, [name])
                for extent, part in index.updates(array, read, self.unit_shape):
                    self.write_extent(name, extent, part)

        return write

    def write_extent(self, name: str, extent: Extent, values: Array) -> None:
        """Convert values and hand them to `write_box`, in tiles that keep it within the budget."""
        dtype, write = self.variables[name], self._file.write_box
        most, few = map(self.most_in_a_tile, (2 * dtype.itemsize, _BYTES_FOR_AN_INDEX))
        longest = [min(few, count) for count in self.most_indices(extent)]
        if values.size <= min(most, *longest):
            write(name, listed(extent), np.asarray(values, dtype))
            return
        for tile in tiles_from(self.cuts_along_grain(extent, most, longest)):
            write(name, listed(part_of(extent, tile)), np.asarray(values[tile], dtype))

    def written(self) -> Mapping[str, Written]:
        """Which parts of the variables are stored, if the type can leave any out."""
        return {}

    def read_intact(self, name: str, box: Sequence[range], out: Array) -> list[Loss]:
        """Put in `out` what can be read of a box. Halves it, down to single units, to find that."""
        try:
            out[...] = self._read_stored(name, box)
            return []
        except UNREADABLE as error:
            whole = Loss(box, out.size, str(error))
        for at, (side, unit) in enumerate(zip(box, self.unit_shape, strict=True)):
            if (first := side[0] // unit) < (last := side[-1] // unit):
                middle, losses = (first + last + 1) // 2 * unit - side[0], []
                for half in (slice(middle), slice(middle, None)):
                    part = [*box[:at], side[half], *box[at + 1 :]]
                    losses += self.read_intact(name, part, out[(slice(None),) * at + (half,)])
                return [whole] if sum(loss.values for loss in losses) == out.size else losses
        return [] if self._rescue(name, box, out) else [whole]

    def _read_stored(self, name: str, box: Sequence[range]) -> Array:
        return self.read_variables([name], list(map(indices_in, box)))

    def _rescue(self, name: str, box: Sequence[range], out: Array) -> bool:
        """Read part of one unit in spite of damage, if the type has a way."""
        return False

    def sample_values(self, name: str, count: int) -> Array | None:
        """About `count` typical values, if the type has a cheaper way than reading tiles."""
        return None

    def draw_layout(self, figure: Any, selection: Selection, x: str | None, y: str | None) -> None:
        """Draw on a matplotlib Figure how the file is laid out, and what a selection reads."""
        raise ArgumentError(f"a {self._file.type_name} has no layout plot")
