"""Writes whole block files: new ones, and compacted replacements."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elfs.arrays.creation import described
from elfs.arrays.file import ArrayFile
from elfs.arrays.sources import ArraySource, Unwritten
from elfs.devices.draft import Draft
from elfs.errors import ArgumentError
from elfs.storage.codecs import chosen_codec
from elfs.storage.extents import POINTER
from elfs.storage.pages import Tally
from elfs.storage.writer import ContainerWriter
from elfs.support.curves import curve_order
from elfs.support.limits import LARGEST_RECORD
from elfs.support.ndarrays import Array
from elfs.support.resources import Progress, Resources, Size, parse_size, progress_or_none
from filetypes.blockpartition.loading import Loader
from filetypes.blockpartition.shapes import Pattern, choose_block_shape, extents_of
from filetypes.blockpartition.store import BlockStore, summary_type, table_names

_MOST_BLOCKS = 1 << 24


class Wishes(NamedTuple):
    """What the caller says of the shape of the blocks."""

    block_shape: Sequence[int] | None = None
    access: Sequence[Pattern] = ()
    page_size: Size | None = None


class Recipe(NamedTuple):
    """The caller's choices for a new file."""

    wishes: Wishes
    order: str
    codec: str | None
    fill_value: Any
    place_blocks: Callable[[ContainerWriter, Array, int], Array]
    """The type's own way of giving blocks their offsets."""


def block_shape_for(source: ArraySource, wishes: Wishes, device_block: int) -> tuple[int, ...]:
    """The shape that was asked for, or else the one that suits the source and the patterns."""
    shape, dims, types, _ = source.checked()
    itemsize = max(dtype.itemsize for dtype in types.values())
    if wishes.block_shape is not None:
        sides = tuple(max(1, side) for side in extents_of(wishes.block_shape, dims, shape))
    else:
        access = [wishes.access] if isinstance(wishes.access, Mapping) else wishes.access
        patterns = [extents_of(pattern, dims, shape) for pattern in access]
        page_size = None if wishes.page_size is None else parse_size(wishes.page_size, "page_size")
        sides = choose_block_shape(shape, itemsize, device_block, patterns, page_size)
    count = math.prod(-(-length // side) for length, side in zip(shape, sides, strict=True))
    if math.prod(sides) * itemsize > LARGEST_RECORD or count > _MOST_BLOCKS:
        raise ArgumentError(
            f"blocks of {sides} break a limit: 256 MiB each, and {_MOST_BLOCKS:,} in all"
        )
    return sides


def fill(
    writer: ContainerWriter,
    source: ArraySource,
    recipe: Recipe,
    resources: Resources,
    progress: Progress,
) -> None:
    """Write the blocks of a new file."""
    codec = chosen_codec(recipe.codec)
    sides = block_shape_for(source, recipe.wishes, writer.device.geometry.page_unit)
    shape, _, types, _ = source.checked()
    fills = source.fills(recipe.fill_value)
    room = [-(-length // side) for length, side in zip(shape, sides, strict=True)]
    writer.state["blocks"] = {
        "shape": sides,
        "room": room,
        "order": recipe.order,
        "codec": recipe.codec,
    }
    writer.state["blocks"]["fills"] = {name: value.tobytes().hex() for name, value in fills.items()}
    loader = Loader(writer, source, codec, resources, progress)
    for name, dtype in types.items():
        stored, written = np.ones(room, bool), source.written.get(name)
        if written and written.fill.tobytes() == fills[name].tobytes():
            stored = written.in_blocks_of(sides, shape)
        if isinstance(source.variables[name], Unwritten) or (written and not stored.any()):
            for table, row in zip(table_names(name), (POINTER, summary_type(dtype)), strict=True):
                writer.write_sparse_table(table, row, np.zeros(math.prod(room), row))
        else:
            loader.load(name, fills[name], stored.ravel(), recipe.place_blocks)


def compacted(
    file: ArrayFile,
    stores: Mapping[str, BlockStore],
    room: Sequence[int],
    progress: Progress | None,
    draft: Draft,
) -> ContainerWriter:
    """Copy the written blocks as they are stored, in the order of the file's curve."""
    old, report = file.container, progress_or_none(progress)
    writer = described(draft, file.type_name, file.as_source())
    writer.state["blocks"] = old.state["blocks"]
    order = curve_order(room, old.state["blocks"]["order"])
    for name, store in stores.items():
        written, pointers = order[store.lengths(order) > 0], np.zeros(len(order), POINTER)
        step = max(1, file.resources.batch_bytes // store.block_bytes)
        for first in range(0, len(written), step):
            pages = written[first : first + step]
            lengths = store.lengths(pages)
            data = np.empty(lengths.sum(), np.uint8)
            store.pages.read(pages, lengths, lengths.cumsum() - lengths, data, Tally(), keep=False)
            pointers[pages] = writer.store(data, lengths)
            report(f"Copying {name}", first + len(pages), len(written))
        writer.write_sparse_table(table_names(name)[0], POINTER, pointers)
        writer.write_sparse_table(
            table_names(name)[1], store.summaries.dtype, store.summaries.read()
        )
    return writer
