"""The mean of a quantity in each cell of frequency and time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elfs.support.extras import require
from elfs.support.ndarrays import Array
from elfs.tools.plotting.panels import Frame, around
from elfs.tools.plotting.points import Points, Survey
from elfs.tools.plotting.scatter import FLAGGED, say_nothing_is_there


def draw_waterfall(figure: Any, points: Points, title: Callable[[str], str], shown: str) -> None:
    """Of phases, which wrap, it is that of the mean visibility."""
    is_phase, quantity = shown.lower() == "phase", points.measures.quantity
    points = points.adding(map(quantity, ("real", "imag") if is_phase else [shown]))
    label = f"mean {quantity(shown).label}"
    subject, survey = points.subject, points.survey()
    extents = _whole_cells(around(subject, survey, False), survey)
    frame = Frame(figure, subject, survey, extents, False)
    frame.entitle(title(f"{survey.total:,} samples"))
    if not survey.total:
        say_nothing_is_there(frame.panels[0])
        return
    images = frame.images(cmap="twilight" if is_phase else "viridis", interpolation_stage="data")
    bar = figure.colorbar(
        images[0], ax=frame.panels, label=label, extend="neither" if is_phase else "both"
    )
    images[0].set_clim(-1e4, 1e4)  # Leaves room for the labels of any scale.
    spans = (extents[:, 1::2] - extents[:, ::2]).max(0)
    cells = [
        int(np.clip(round(span / step), 1, pixels)) if step else 1
        for span, step, pixels in zip(spans, survey.steps, frame.settled_pixels(), strict=True)
    ]
    counts, *sums = points.binned(survey, extents, (cells[0], cells[1]), 1).swapaxes(0, 1)
    if subject.shows_flagged:
        red = require("matplotlib.colors", "plot").ListedColormap(["none", FLAGGED])
        covers = frame.images(cmap=red, vmin=0, vmax=1, interpolation_stage="data")
        for cover, is_flagged in zip(covers, (sums.pop() > 0) & (counts == 0), strict=True):
            cover.set_data(is_flagged.T)
    with np.errstate(invalid="ignore"):
        means = [one / counts for one in sums]
    values = np.degrees(np.arctan2(means[1], means[0])) if is_phase else means[0]
    is_fixed = is_phase or not counts.any()
    low, high = (-180, 180) if is_fixed else np.nanpercentile(values, [0.5, 99.5])
    margin = 0 if high > low else max(abs(high) / 50, 1e-30)
    for image, own in zip(images, values, strict=True):
        image.set(data=own.T, clim=(low - margin, high + margin))
    bar.update_normal(images[0])


def _whole_cells(extents: Array, survey: Survey) -> Array:
    """In place of a margin, half a step on either side."""
    for at, step in enumerate(survey.steps if survey.total else ()):
        lows, highs = survey.bounds[:, 2 * at : 2 * at + 2].T
        lows, highs = (lows.min(), highs.max()) if at else (lows, highs)
        if step:
            extents[:, 2 * at], extents[:, 2 * at + 1] = lows - step / 2, highs + step / 2
    return extents
