"""Writes an array again, with blanks where it cannot be read."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from elfs.arrays.access import ArrayAccess, Loss
from elfs.arrays.boxes.tiles import tiles_from
from elfs.arrays.creation import Recipe, fill
from elfs.arrays.file import ArrayFile
from elfs.arrays.sources import ArraySource
from elfs.devices.draft import Draft
from elfs.selecting.selection import EVERYTHING
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array, DType
from elfs.tools.salvaging.report import Salvage, noting


def _blank_for(dtype: DType, fill_value: Any) -> Any:
    """What stands for a lost value. Without a fill value, it is the least likely to be real."""
    if dtype.kind in "fc":
        return np.nan
    if fill_value is not None or dtype.kind == "b":
        return fill_value or dtype.type(0)
    return np.iinfo(dtype).min or np.iinfo(dtype).max


class _Remains:
    """What is left of a variable, to be read by slices."""

    def __init__(self, access: ArrayAccess, name: str, fill_value: Any) -> None:
        self._access, self._name = access, name
        self.shape, self.dtype = access.shape, access.variables[name]
        self._blank = _blank_for(self.dtype, fill_value)

    def __getitem__(self, tile: Sequence[slice]) -> Array:
        return self._read(tile)[0]

    def _read(self, tile: Sequence[slice]) -> tuple[Array, list[Loss]]:
        box = [range(length)[cut] for length, cut in zip(self.shape, tile, strict=True)]
        values = np.full(tuple(map(len, box)), self._blank, self.dtype)
        return values, self._access.read_intact(self._name, box, values)

    def count_lost(self, losses: list[str]) -> int:
        """A pass of its own, as a type may read its source in any order, and more than once."""
        access, total = self._access, 0
        most = access.most_in_a_tile(self.dtype.itemsize + 8)
        for tile in tiles_from(access.cuts_along_grain(access.box_of(EVERYTHING), most)):
            for box, count, cause in self._read(tile)[1]:
                sides = zip(access.dims, box, strict=True)
                where = ", ".join(f"{dim} {side[0]} to {side[-1]}" for dim, side in sides)
                what = f"{count:,} values of '{self._name}', now {self._blank},"
                why = cause.removeprefix(f"{access.path} is damaged: ")
                losses.append(f"{what} within the indices {where}: {why}")
                total += count
        return total


def save_array(
    file: ArrayFile, draft: Draft, header: dict[str, Any], losses: list[str]
) -> tuple[ContainerWriter, Salvage]:
    """Write the values and the coordinates, laid out as they were."""
    access, (lay_out, layout), coordinates = file.internals, file.salvage_layout(), {}
    for dim, stored in access.stored_coords.items():
        with noting(f"the coordinates of '{dim}'", losses):
            deque(stored.pieces(), 0)
            coordinates[dim] = stored
    given = layout.get("fill_value")
    fills = given if isinstance(given, dict) else dict.fromkeys(file.variables, given)
    variables = {name: _Remains(access, name, fills.get(name)) for name in file.variables}
    lost = sum(variable.count_lost(losses) for variable in variables.values())
    grain = access.grain_shape(access.most_in_a_tile(file.dtype.itemsize))
    source = ArraySource(variables, file.dims, coordinates, header, grain, written=access.written())
    writer = fill(Recipe(file.type_name, lay_out, layout), source, file.resources, None, draft)
    writer.state = file.container.state | writer.state  # A subclass may have state of its own.
    return writer, Salvage(file.size * len(variables) - lost, lost, losses, "values")
