"""Writes an array again, with blanks where it cannot be read."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from elfs.arrays.access import ArrayAccess, Loss
from elfs.arrays.boxes.tiles import tiles_from
from elfs.arrays.creation import Recipe, fill
from elfs.arrays.file import ArrayFile
from elfs.arrays.sources import ArraySource, Unwritten
from elfs.devices.draft import Draft
from elfs.selecting.selection import EVERYTHING
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array
from elfs.tools.salvaging.report import Salvage, noting


class _Remains:
    """What is left of a variable, to be read by slices."""

    def __init__(self, access: ArrayAccess, name: str, fill_value: Array) -> None:
        self._access, self._name = access, name
        self.shape, self.dtype = access.shape, access.variables[name]
        self._blank = np.nan if self.dtype.kind in "fc" else fill_value

    def __getitem__(self, tile: Sequence[slice]) -> Array:
        return self._read(tile)[0]

    def _read(self, tile: Sequence[slice]) -> tuple[Array, list[Loss]]:
        box = [range(length)[cut] for length, cut in zip(self.shape, tile, strict=True)]
        values = np.full(tuple(map(len, box)), self._blank, self.dtype)
        return values, list(self._access.read_intact(self._name, box, values))

    def count_lost(self, losses: list[str]) -> int:
        """A pass of its own, as a type may read its source in any order, and more than once."""
        access, total = self._access, 0
        most = access.most_in_a_tile(self.dtype.itemsize + 8)
        for tile in tiles_from(access.cuts_along_grain(access.box_of(EVERYTHING), most)):
            for box, count in self._read(tile)[1]:
                sides = zip(access.dims, box, strict=True)
                where = ", ".join(f"{dim} {side[0]} to {side[-1]}" for dim, side in sides)
                losses.append(f"{count:,} values of '{self._name}', within {where}")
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
    blank = {name: Unwritten(file.shape, dtype) for name, dtype in file.variables.items()}
    fills = ArraySource(blank).fills(layout.get("fill_value", 0))
    variables = {name: _Remains(access, name, value[0]) for name, value in fills.items()}
    lost = sum(variable.count_lost(losses) for variable in variables.values())
    grain = access.grain_shape(access.most_in_a_tile(file.dtype.itemsize))
    source = ArraySource(variables, file.dims, coordinates, header, grain, written=access.written())
    writer = fill(Recipe(file.type_name, lay_out, layout), source, file.resources, None, draft)
    writer.state = file.container.state | writer.state  # A subclass may have state of its own.
    return writer, Salvage(file.size * len(variables) - lost, lost, losses, "values")
