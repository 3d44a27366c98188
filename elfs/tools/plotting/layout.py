"""The partition, how full its buckets are, and the pages that a window touches."""

import os
from typing import Any

import numpy as np

from elfs.base.formats import Window
from elfs.base.measures import Quantity
from elfs.records.file import RecordFile
from elfs.records.store import page_spans
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.storage.pages import Tally
from elfs.support.extras import require
from elfs.support.ndarrays import Array, starts_of

_TOUCHED = "#d62728"
_STRIP_BINS = 800


def draw_layout(figure: Any, window: Window, file: RecordFile, x: str, y: str) -> None:
    """Each bucket is drawn as the bounds of its records, so any placement can be drawn.

    With further axes, only the buckets in one cross-section are, or they would hide each other.
    Of records in several shapes, only the first's are.
    """
    selection = window.selection(allow_step=True)._replace(sections=(0,), reduction=None)
    touched_pages = file.internals.scan(selection, False).plan.units
    shown = {file.internals.fields[name] for name in (x, y) if name in file.internals.fields}
    hidden = [axis for axis in file.axes if axis not in shown and file.dtype[axis].kind not in "SU"]
    buckets, pages, lows, highs = _bounds(file, [x, y, *hidden])
    is_touched = np.isin(pages, touched_pages)
    top, strip = figure.subplots(2, 1, height_ratios=[14, 1])
    top.set_title(
        f"{os.path.basename(file.path)}: reading {is_touched.sum():,} of {len(pages):,} pages"
    )
    for side, name in (top.xaxis, x), (top.yaxis, y):
        side.set_label_text((quantity := _counted(file, name)).label)
        if quantity.is_date:
            side.axis_date()
    _draw_strip(strip, is_touched)
    if not len(pages):
        return
    firsts = np.flatnonzero(np.diff(buckets, prepend=-1))
    fill = np.add.reduceat(file.store.counts.take(pages), firsts) / file.store.page_capacity
    lows, highs = np.fmin.reduceat(lows, firsts, 1), np.fmax.reduceat(highs, firsts, 1)
    is_touched = np.logical_or.reduceat(is_touched, firsts)
    visible = np.isfinite([lows[:2], highs[:2]]).all(axis=(0, 1))
    middle = np.flatnonzero(is_touched if is_touched.any() else ~is_touched)
    for axis, low, high in zip(hidden, lows[2:], highs[2:], strict=True):
        value = (low / 2 + high / 2)[middle[len(middle) // 2]]
        visible &= (low <= value) & (high >= value)
        top.set_title(f"{top.get_title()}, at {axis} = {value:g}")
    left, bottom, right, upper = (*lows[:2, visible], *highs[:2, visible])
    (left, right), (bottom, upper) = _widened(left, right), _widened(bottom, upper)
    corners = np.stack(
        [np.c_[left, bottom], np.c_[right, bottom], np.c_[right, upper], np.c_[left, upper]], 1
    )
    boxes = require("matplotlib.collections", "plot").PolyCollection
    filled = boxes(
        corners,
        array=fill[visible],
        cmap="Blues",
        clim=(0, max(1, fill.max())),
        linewidths=0.2,
        edgecolors="#557",
    )
    top.add_collection(filled)
    if not is_touched.all():
        top.add_collection(
            boxes(
                corners[is_touched[visible]],
                facecolors=_TOUCHED + "55",
                edgecolors=_TOUCHED,
                linewidths=0.5,
            )
        )
    top.autoscale_view()
    figure.colorbar(filled, ax=top, label="records in a bucket / a page's capacity")


def _counted(file: RecordFile, name: str) -> Quantity:
    """Scattered codes, such as baselines, give their places in order."""
    access = file.internals
    if name not in access.fields or (field := access.fields[name]) not in access.listed:
        return access.measures(EVERYTHING).quantity(name)
    codes = access.values_of(field)
    return Quantity(f"nth {field}", (field,), lambda batch: codes.searchsorted(batch[field]) + 1)


def _bounds(file: RecordFile, names: list[str]) -> tuple[Array, Array, Array, Array]:
    """Each page's bucket and number, and the least and greatest of each quantity in it."""
    sides = [_counted(file, name) for name in names]
    fields = tuple(dict.fromkeys(field for side in sides for field in side.fields))
    scan, buckets = file.internals.scan_store(file.store, Selection({}, fields, (), {}))
    reader = file.internals.page_reader()
    lows, highs = np.empty((2, len(names), len(scan.plan.units)))
    for span in page_spans(scan.before, reader.batch):
        batch, starts = (
            scan.read(span, Tally()),
            starts_of(np.diff(scan.before[span.start : span.stop + 1])),
        )
        for at, side in enumerate(sides):
            values = side.compute(batch).reshape(len(batch), -1).astype(float)
            lows[at, span] = np.fmin.reduce(np.fmin.reduceat(values, starts), axis=1)
            highs[at, span] = np.fmax.reduce(np.fmax.reduceat(values, starts), axis=1)
    return buckets.repeat(reader.chains(buckets)[1]), scan.plan.units, lows, highs


def _widened(lows: Array, highs: Array) -> tuple[Array, Array]:
    """Give whole numbers their width, and a bucket of one value some."""
    if (lows % 1 == 0).all() and (highs % 1 == 0).all():
        return lows - 0.5, highs + 0.5
    gaps = np.diff(np.unique([lows, highs]))
    half = (np.median(gaps) if len(gaps) else 1) / 2 * (lows == highs)
    return lows - half, highs + half


def _draw_strip(strip: Any, is_touched: Array) -> None:
    bins = max(1, min(_STRIP_BINS, len(is_touched)))
    hit = np.zeros((1, bins))
    hit[0, np.flatnonzero(is_touched) * bins // max(1, len(is_touched))] = 1
    colours = require("matplotlib.colors", "plot").ListedColormap(["#dde3ee", _TOUCHED])
    extent = (0, max(1, len(is_touched)), 0, 1)
    strip.imshow(
        hit, colours, aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=extent
    )
    strip.set(yticks=[], xlabel="pages in bucket order; red ones are read")
