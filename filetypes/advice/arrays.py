"""Advice for arrays: a block shape that suits the typical reads."""

import math
import os
import tempfile
from collections.abc import Sequence
from typing import Any

import attrs

from elfs.dense.sources import ArraySource
from elfs.resources import format_size
from filetypes.blockpartition.creation import Recipe, Unwritten, block_shape_for
from filetypes.blockpartition.file import BlockPartitionFile


@attrs.frozen
class ArrayAdvice:
    """A recommended layout. Printing it gives the figures and the command."""

    block_shape: tuple[int, ...]
    predicted_bytes: dict[str, int]
    """For each query, what it reads if its conditions on values rule out no block."""

    total_bytes: int
    type: str = "block"
    command: str = ""

    def flags(self) -> list[str]:
        """The options of `elfs convert` that give this layout."""
        return ["--block-shape", ",".join(map(str, self.block_shape))]

    def __str__(self) -> str:
        return "\n".join([f"Type block, blocks of {self.block_shape}.", *prediction_lines(self)])


def prediction_lines(advice: Any) -> list[str]:
    """What each query would read, and then the command."""
    lines = [
        f"{query}: reads about {format_size(size)} of {format_size(advice.total_bytes)}"
        for query, size in advice.predicted_bytes.items()
    ]
    return [*lines, advice.command] if advice.command else lines


def advise_on_array(source: ArraySource, queries: Sequence[Any], selection_of: Any) -> ArrayAdvice:
    """Needs no values: an empty file of the same shape reads the queries' keys."""
    shape, _, types, _ = source.checked()
    empty = {name: Unwritten(shape, dtype) for name, dtype in types.items()}
    with tempfile.TemporaryDirectory() as folder:
        hollow = attrs.evolve(source, variables=empty, attachments={})
        with BlockPartitionFile.from_array(os.path.join(folder, "empty"), hollow) as file:
            boxes = [file.box_of(selection_of(file, query)) for query in queries]
            block_size = file.container.device.geometry.page_unit
    patterns = [[max(1, len(indices)) for indices in box] for box in boxes]
    sides = block_shape_for(source, Recipe(None, patterns, None, "hilbert", None, 0), block_size)
    itemsize = sum(dtype.itemsize for dtype in types.values())
    sizes = [
        itemsize
        * math.prod(
            len({*(one // side).tolist()}) * side for one, side in zip(box, sides, strict=True)
        )
        for box in boxes
    ]
    return ArrayAdvice(
        sides, dict(zip(map(str, queries), sizes, strict=True)), math.prod(shape) * itemsize
    )
