"""Pictures of array files."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elfs.arrays.boxes.tiles import tiles_from
from elfs.arrays.file import ArrayFile
from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.reading import BoxReader
from elfs.base.measures import is_longitude
from elfs.errors import ArgumentError
from elfs.selecting.keys import Names
from elfs.selecting.runs import Extent, part_of
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.extras import require
from elfs.support.ndarrays import Array

_MOST_PIXELS = 800
_MOST_POINTS = 1 << 13  # Of a line. That is several for each pixel.
_BYTES_AT_WORK = 24


def _sides(dims: Sequence[str], lengths: list[int], x: str | None, y: str | None) -> list[int]:
    """The dimensions to draw, upright first: those named, or else the last that are long."""
    places = Names({dim: at for at, dim in enumerate(dims)}, "dimension")
    named = [None if name is None else places[name] for name in (y, x)]
    if x and named[0] == named[1]:
        raise ArgumentError("x and y must be different dimensions")
    spare = [at for at, length in enumerate(lengths) if length > 1 and at not in named]
    found = [spare.pop() if at is None and spare else at for at in named[::-1]][::-1]
    return [at for at in found if at is not None] or [len(dims) - 1]


def draw_values(
    figure: Any, file: ArrayFile, selection: Selection, x: str | None, y: str | None
) -> None:
    """An image or a line of the first variable, averaged over any other dimensions."""
    name, box = file.internals.variables_of(selection)[0], file.internals.box_of(selection)
    sides = _sides(file.dims, [len(indices) for indices in box], x, y)
    for at in sides if len(sides) == 2 else ():
        box[at] = box[at][:: max(1, -(-len(box[at]) // _MOST_PIXELS))]
    others = tuple(set(range(file.ndim)) - set(sides))
    title = _title(file, box, others, selection)
    if len(sides) == 1 and len(box[sides[0]]) > _MOST_POINTS:
        box[sides[0]], means = _envelope(file, name, selection, box, sides[0])
    else:
        means = _means(file, name, selection, box, others)
    for axis, at in enumerate(sorted(sides)):
        box[at], means = _with_gaps(np.asarray(box[at]), means, axis)
    panel = figure.subplots()
    panel.set_title(title)
    label = f"{name} ({file.units[name]})" if name in file.units else name
    places = [
        _along(file, at, np.asarray(box[at]), side)
        for at, side in zip(sides[::-1], (panel.xaxis, panel.yaxis), strict=False)
    ]
    if np.isnan(means).all():
        panel.text(0.5, 0.5, "No finite values", ha="center", transform=panel.transAxes)
    elif len(sides) == 1:
        panel.plot(places[0], means, marker="." if len(means) < 50 else None)
        panel.set_ylabel(label)
    else:
        low, high = np.nanpercentile(means, [0.2, 99.8])
        image = panel.pcolormesh(
            *places, means if sides[0] < sides[1] else means.T, vmin=low, vmax=high, rasterized=True
        )
        figure.colorbar(image, label=label, extend="both")
        if is_longitude(file.dims[sides[1]]) and _grows_eastward(file, sides[1], panel.xaxis):
            panel.invert_xaxis()


def _grows_eastward(file: ArrayFile, at: int, side: Any) -> bool:
    """Of a side that shows a longitude on the sky, or else its indices."""
    if not side.get_label_text().endswith("(index)"):
        return True
    cards, n = file.header.get("fits", {}), file.ndim - at
    step = cards.get(f"CD{n}_{n}") or cards.get(f"CDELT{n}") or 0
    turn = 1 if f"CD{n}_{n}" in cards else cards.get(f"PC{n}_{n}", 1)
    return isinstance(step, float | int) and isinstance(turn, float | int) and step * turn > 0


def _means(
    file: ArrayFile, name: str, selection: Selection, box: Extent, others: tuple[int, ...]
) -> Array:
    """The mean over some dimensions of the finite values that meet the conditions, or NaN."""
    sides = [at for at in range(file.ndim) if at not in others]
    sums, counts = np.zeros((2, *(len(box[at]) for at in sides)))
    reader = file.internals
    for tile in tiles_from(reader.cuts_along_grain(box, reader.most_in_a_tile(_BYTES_AT_WORK))):
        values = reader.read_masked([name], part_of(box, tile), selection, Tally(), False)
        numbers = np.array(np.abs(values) if values.dtype.kind == "c" else values, float)
        is_shown = np.isfinite(numbers) & ~getattr(values, "mask", np.False_)
        numbers[~is_shown] = 0
        place = tuple(tile[at] for at in sides)
        sums[place] += numbers.sum(others)
        counts[place] += is_shown.sum(others)
    sums[counts == 0] = np.nan
    return np.divide(sums, counts, out=sums, where=counts > 0)  # type: ignore[no-any-return]


def _envelope(
    file: ArrayFile, name: str, selection: Selection, box: Extent, along: int
) -> tuple[Array, Array]:
    """A long line as indices and values: the least and the greatest of each stretch in turn."""
    count, others = len(box[along]), tuple(set(range(file.ndim)) - {along})
    width = -(-2 * count // _MOST_POINTS)
    extremes, part = np.full((-(-count // width), 2), np.nan), list(box)
    step = file.internals.most_in_a_tile(2 * _BYTES_AT_WORK)
    for start in range(0, count, step):
        part[along] = box[along][start : start + step]
        means = _means(file, name, selection, part, others)
        firsts = (np.arange(start // width * width, start + len(means), width) - start).clip(0)
        own = extremes[start // width :][: len(firsts)]
        for column, extreme in zip(own.T, (np.fmin, np.fmax), strict=True):
            extreme(column, extreme.reduceat(means, firsts), out=column)
    places = np.arange(0, count, width)[:, None] + [0, width // 2]
    places[-1] = min(places[-1, 0], count - 2), count - 1
    kept = np.append(np.diff(places.ravel()) > 0, True)
    return box[along].take(places.ravel()[kept]), extremes.ravel()[kept]


def _title(file: ArrayFile, box: Extent, others: tuple[int, ...], selection: Selection) -> str:
    notes = [
        f"{file.dims[at]} index {box[at][0]}" for at in others if len(box[at]) == 1 < file.shape[at]
    ]
    if averaged := [file.dims[at] for at in others if len(box[at]) > 1]:
        notes.append(f"mean over {', '.join(averaged)}")
    keys = {key for one in (selection, *selection.exclusions) for key in one.conditions}
    if judged := [name for name in file.variables if name in keys]:
        notes.append(f"masked by {', '.join(judged)}")
    return ", ".join([os.path.basename(file.path), *notes])


def _with_gaps(indices: Array, values: Array, axis: int) -> tuple[Array, Array]:
    """Blank cells on both sides of each gap, which its neighbours would otherwise stretch over."""
    if len(indices) < 3:
        return indices, values
    steps = np.diff(indices)
    step = int(np.median(steps))
    gaps = np.flatnonzero(steps >= 2 * step)
    blanks = np.union1d(indices[gaps] + step, indices[gaps + 1] - step)
    places = indices.searchsorted(blanks)
    return np.insert(indices, places, blanks), np.insert(values, places, np.nan, axis)


def _along(file: ArrayFile, at: int, indices: Array, side: Any) -> Array:
    """Label a side, and give its coordinates if they are monotonic numbers or else its indices."""
    dim = file.dims[at]
    values = (
        file.internals.stored_coords[dim].take(indices)
        if dim in file.internals.stored_coords
        else None
    )
    if (
        values is None
        or values.dtype.kind not in "iufM"
        or not ((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
    ):
        side.set_label_text(f"{dim} (index)")
        return indices
    unit = file.units.get(dim + BY_COORDINATE)
    side.set_label_text(f"{dim} ({unit})" if unit else dim)
    return values


class BlockMap(NamedTuple):
    """For each block, its offset or 0 if it is unwritten, and whether a window reads it."""

    offsets: Array
    is_read: Array


def draw_blocks(
    figure: Any, file: BoxReader, blocks: BlockMap, x: str | None, y: str | None
) -> None:
    """One layer of blocks, shaded by their order in the file, with those that the window reads."""
    offsets, is_read = blocks
    if not offsets.size:
        raise ArgumentError(f"{file.path} has no blocks")
    ranks = np.where(offsets, offsets.argsort(None).argsort().reshape(offsets.shape), np.nan)
    sides = _sides(file.dims, list(offsets.shape if offsets.size > 1 else file.shape), x, y)
    first = np.unravel_index(is_read.argmax(), is_read.shape)
    layer = tuple(slice(None) if at in sides else first[at] for at in range(offsets.ndim))
    shown = [
        np.atleast_2d(one[layer] if sides == sorted(sides) else one[layer].T)
        for one in (ranks, is_read)
    ]
    lengths = [offsets.shape[at] * file.unit_shape[at] for at in sides]
    placing = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    extent = (0, lengths[-1], 0, lengths[0] if len(sides) == 2 else 1)
    panel = figure.subplots()
    figure.colorbar(
        panel.imshow(shown[0], "Blues", extent=extent, **placing), label="place in the file"
    )
    red = require("matplotlib.colors", "plot").ListedColormap(["#00000000", "#d62728aa"])
    panel.imshow(shown[1] & ~is_read.all(), red, vmin=0, vmax=1, extent=extent, **placing)
    panel.set(xlabel=file.dims[sides[-1]], ylabel=file.dims[sides[0]] if len(sides) == 2 else "")
    panel.set_title(
        f"{os.path.basename(file.path)}: reading {is_read.sum():,} of {is_read.size:,} blocks"
        + " of each variable" * (len(file.variables) > 1)
    )
