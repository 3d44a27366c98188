"""The points of a picture, which stream by: once to be surveyed, and again to be binned."""

import queue
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from elfs import kernels
from elfs.base.formats import Window
from elfs.base.measures import Grouping, Measures, Quantity, aligned, as_rows, distinct, fitted
from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array

MOST_DRAWN_SINGLY = 20_000
MOST_PANELS = 64

_ALL, _ONE = np.ones(1, bool), np.ones(1)
_MOST_STEPS_SEEN = 4096
_NO_BOUNDS = np.array([np.inf, -np.inf, np.inf, -np.inf, 0])


class Subject(NamedTuple):
    """What to draw."""

    x: Quantity
    y: Quantity
    colors: Grouping | None = None
    panels: Grouping | None = None
    shows_flagged: bool = False
    has_own_x: bool = False
    """Whether each panel has a range of x of its own."""
    amounts: tuple[Quantity, ...] = ()
    """What to add up in each cell, besides the count."""


class Cloud(NamedTuple):
    """Some points, as arrays that broadcast."""

    x: Array
    y: Array
    is_used: Array
    panel: Array
    color: Array
    are_flagged: bool


class Survey(NamedTuple):
    """What the points are like."""

    bounds: Array
    """For all panels or for each, as `kernels.bound_points` gives them."""
    panels: Array
    colors: Array
    few: list[Cloud] | None
    """All the points in flat arrays, unless they are many."""
    steps: tuple[float, float]
    """With amounts, the usual distance between values of x, and of y."""

    @property
    def total(self) -> int:
        """How many points there are."""
        return int(self.bounds[:, 4].sum())


class Points:
    """A point that stands for several samples is there if any of them is."""

    def __init__(self, window: Window, measures: Measures, subject: Subject) -> None:
        self._window, self.measures, self.subject = window, measures, subject
        parts = subject.x, subject.y, subject.colors, subject.panels, *subject.amounts
        self._fields = [*(name for one in parts if one for name in one.fields), *measures.marked_by]

    def adding(self, amounts: Iterable[Quantity]) -> "Points":
        """The same, with something to add up."""
        return Points(self._window, self.measures, self.subject._replace(amounts=tuple(amounts)))

    def survey(self) -> Survey:
        """One pass."""
        bounds: dict[Any, Array] = {}
        seen: list[list[Array]] = [[], [], [], []]
        few: list[Cloud] | None = []
        for found in self._window.mapped(self._fields, self._surveyed):
            for panel, own, values, points in found:
                bounds[panel] = _united(bounds.get(panel, _NO_BOUNDS), own)
                for at, new in enumerate(values):
                    seen[at] = [np.unique(np.concatenate([*seen[at], new]))]
                seen[2:] = [[one[:_MOST_STEPS_SEEN] for one in own] for own in seen[2:]]
                is_few = sum(one[4] for one in bounds.values()) <= MOST_DRAWN_SINGLY
                few = [*few, points] if few is not None and points and is_few else None
        panels, colors, xs, ys = (own[0] if own else np.zeros(1) for own in seen)
        if len(panels) > MOST_PANELS:
            raise ArgumentError(
                f"that makes {len(panels):,} panels, and at most {MOST_PANELS} can be told apart; "
                "narrow the window, as to one antenna"
            )
        table = np.array([bounds[one] for one in sorted(bounds)] or [_NO_BOUNDS])
        return Survey(table, panels, colors, few, (_step(xs), _step(ys)))

    def binned(self, survey: Survey, extents: Array, cells: tuple[int, int], palette: int) -> Array:
        """Another pass: counts by panel, layer, x and y. `extents` are those of each panel.

        With amounts, the layers are the count and their sums. Otherwise there is one for each
        colour of the palette. A last one counts what is flagged.
        """
        subject = self.subject
        layers = (1 + len(subject.amounts) if subject.amounts else palette) + subject.shows_flagged
        resources, shape = self._window.file.resources, (len(survey.panels) * layers, *cells)
        affordable = resources.memory // (32 * int(np.prod(shape)))
        grids = [np.zeros(shape) for _ in range(max(1, min(resources.threads, affordable)))]
        idle: queue.SimpleQueue[Array] = queue.SimpleQueue()
        for grid in grids:
            idle.put(grid)

        def add(batch: Array) -> None:
            with np.errstate(all="ignore"):
                amounts = [one.compute(batch) for one in subject.amounts]
            for x, y, is_used, panel, color, are_flagged in self._clouds(batch, amounts):
                panel, extent = _places(survey.panels, panel), extents[0].tolist()
                if subject.has_own_x:
                    x, left, right = aligned(x, extents[panel, 0], extents[panel, 1])
                    x, extent[:2] = (x - left) / (right - left), (0, 1)
                layer = layers - 1 if are_flagged else _places(survey.colors, color) % palette
                first = np.add(*aligned(panel * layers, np.atleast_1d(layer)))
                grid = idle.get()
                try:
                    for at, amount in enumerate([_ONE] if are_flagged else [_ONE, *amounts]):
                        kernels.add_points(as_rows(x, y, is_used, first + at, amount), extent, grid)
                finally:
                    idle.put(grid)

        for _ in self._window.mapped(self._fields, add):
            pass
        for grid in grids[1:]:
            grids[0] += grid
        return grids[0].reshape(len(survey.panels), layers, *cells)

    def _clouds(self, batch: Array, amounts: list[Array]) -> Iterator[Cloud]:
        subject = self.subject
        with np.errstate(all="ignore"):
            x, y, marks = (
                subject.x.compute(batch),
                subject.y.compute(batch),
                self.measures.marks(batch),
            )
        color = subject.colors.labels(batch)[0] if subject.colors else _ONE
        first, *others = subject.panels.labels(batch) if subject.panels else [_ONE]
        selected, usable = (fitted(one, x, y, color, first, *amounts) for one in marks)
        masks = {False: _ALL if usable is None else usable}
        if subject.shows_flagged and usable is not None:
            masks[True] = ~usable if selected is None else _both(selected, ~usable)
        for are_flagged, mask in masks.items():
            for amount in () if are_flagged else amounts:
                mask = _both(mask, np.isfinite(amount))
            yield Cloud(x, y, mask, first, color, are_flagged)
            for panel in others:
                yield Cloud(x, y, _both(mask, panel != first), panel, color, are_flagged)

    def _surveyed(self, batch: Array) -> list[tuple[Any, Array, list[Array], Cloud | None]]:
        """For each cloud that has points, and each range of x: bounds, values and few points."""
        found, subject = [], self.subject
        with np.errstate(all="ignore"):
            amounts = [one.compute(batch) for one in subject.amounts]
        for whole in self._clouds(batch, amounts):
            for panel in distinct(whole.panel).tolist() if subject.has_own_x else [None]:
                is_used = (
                    whole.is_used if panel is None else _both(whole.is_used, whole.panel == panel)
                )
                cloud = whole._replace(is_used=is_used)
                if not (bounds := kernels.bound_points(*as_rows(*cloud[:3])))[4]:
                    continue
                values = [_in_use(one, is_used) for one in (cloud.panel, cloud.color)]
                values += [distinct(one) for one in cloud[:2] if amounts]
                is_few = bounds[4] <= MOST_DRAWN_SINGLY and not amounts
                found.append((panel, bounds, values, _flat(cloud) if is_few else None))
        return found


def _both(mask: Array, other: Array) -> Array:
    return np.asarray(np.logical_and(*aligned(mask, other)))


def _in_use(labels: Array, is_used: Array) -> Array:
    if labels.size == 1:
        return labels.ravel()
    labels, has_any = np.broadcast_arrays(*aligned(labels, fitted(is_used, labels)))  # type: ignore[arg-type]
    return np.unique(labels[has_any])


def _flat(cloud: Cloud) -> Cloud:
    x, y, is_used, panel, color = np.broadcast_arrays(*aligned(*cloud[:5]))
    kept = is_used & np.isfinite(x) & np.isfinite(y)
    return Cloud(x[kept], y[kept], is_used[kept], panel[kept], color[kept], cloud.are_flagged)


def _places(known: Array, labels: Array) -> Array:
    """A label that no point has gets any."""
    return np.asarray(known.searchsorted(labels).clip(max=len(known) - 1))


def _united(bounds: Array, others: Array) -> Array:
    lows, highs = np.minimum(bounds, others), np.maximum(bounds, others)
    return np.array([lows[0], highs[1], lows[2], highs[3], bounds[4] + others[4]])


def _step(values: Array) -> float:
    steps = np.diff(values[np.isfinite(values)])
    return float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 0.0
