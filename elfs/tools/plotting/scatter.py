"""Two quantities against each other: few points one by one, and many as a density."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elfs.base.measures import Grouping
from elfs.support.extras import require
from elfs.support.ndarrays import Array
from elfs.tools.plotting.panels import Frame, around, name_of
from elfs.tools.plotting.points import Cloud, Points, Survey

FLAGGED = "#e31a1c"
_MOST_IN_LEGEND, _LEGEND_ROWS = 64, 28
_FEWEST_FOR_FINEST = 200_000  # Points in each panel. Fewer would be too faint in single pixels.
_FAINTEST = 0.65
_MOST_ENLARGED = 2000


def draw_points(
    figure: Any, points: Points, title: Callable[[str], str], is_mirrored: bool
) -> None:
    """With `is_mirrored`, each point (x, y) is also drawn at (-x, -y)."""
    subject, survey = points.subject, points.survey()
    frame = Frame(figure, subject, survey, around(subject, survey, is_mirrored), is_mirrored)
    frame.entitle(title(f"{survey.total:,} points"))
    palette = _palette(subject.shows_flagged)[: len(survey.colors)]
    if subject.colors and len(palette) == len(survey.colors):
        palette = palette[_listed(subject.colors, survey).argsort()]
    if not survey.total:
        say_nothing_is_there(frame.panels[0])
        return
    _add_legend(figure, points, survey, palette)
    if survey.few is not None:
        _draw_singly(frame, survey, survey.few, palette, is_mirrored)
        return
    is_plain = not subject.colors and not subject.shows_flagged
    norm = require("matplotlib.colors", "plot").LogNorm(1, survey.total) if is_plain else None
    images = frame.images(norm=norm, interpolation_stage="data")
    if is_plain:
        figure.colorbar(images[0], ax=frame.panels, label="points in a bin", format="{x:,.0f}")
    side = 1 if survey.total * (1 + is_mirrored) >= _FEWEST_FOR_FINEST * len(images) else 2
    width, height = frame.settled_pixels()
    counts = points.binned(survey, frame.extents, (width // side, height // side), len(palette))
    if is_mirrored:
        counts += counts[..., ::-1, ::-1]
    most = max(10, counts.sum(1).max())
    if norm:
        norm.vmax = most
    for image, own in zip(images, counts, strict=True):
        image.set_data(own[0].T if is_plain else _mixed(own, palette, most))
        _enlarge_outliers(image, own.any(0).T)


def say_nothing_is_there(panel: Any) -> None:
    """In place of the points."""
    panel.tick_params(labelbottom=False, labelleft=False)
    panel.text(0.5, 0.5, "No unflagged, finite values", ha="center", transform=panel.transAxes)


def _palette(leaves_red: bool) -> Array:
    """Strong colours first."""
    maps = require("matplotlib", "plot").colormaps
    paired = np.array(maps["tab20"].colors)
    paired = np.delete(paired, [6, 7], 0) if leaves_red else paired
    return np.vstack([paired[::2], paired[1::2], maps["tab20b"].colors[::2]])


def _listed(grouping: Grouping, survey: Survey) -> Array:
    return grouping.rank(survey.colors).argsort(kind="stable")


def _add_legend(figure: Any, points: Points, survey: Survey, palette: Array) -> None:
    grouping, entries = points.subject.colors, []
    if grouping and len(survey.colors) <= _MOST_IN_LEGEND:
        entries = [
            (name_of(grouping, survey.colors[at]), palette[at % len(palette)])
            for at in _listed(grouping, survey)
        ]
    entries += [("flagged", FLAGGED)] * points.subject.shows_flagged
    if entries:
        line = require("matplotlib.lines", "plot").Line2D
        dots = [line([], [], color=color, marker="o", linestyle="") for _, color in entries]
        columns = -(-len(entries) // _LEGEND_ROWS)
        legend = figure.legend(
            dots,
            ["-"] * len(dots),
            loc="outside right center",
            ncols=columns,
            fontsize="small",
            frameon=False,
        )
        for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(name)  # Given at once, a name that starts with "_" would be left out.


def _draw_singly(
    frame: Frame, survey: Survey, clouds: list[Cloud], palette: Array, is_mirrored: bool
) -> None:
    x, y, _, panels, labels = (np.concatenate(own) for own in list(zip(*clouds, strict=True))[:5])
    colors = palette[survey.colors.searchsorted(labels) % len(palette)]
    is_flagged = np.concatenate([np.full(len(one.x), one.are_flagged) for one in clouds])
    colors[is_flagged] = require("matplotlib.colors", "plot").to_rgb(FLAGGED)
    # In order, the last colour would hide the rest.
    shuffled = np.random.default_rng(0).permutation(len(x))
    for panel, label in zip(frame.panels, survey.panels, strict=True):
        own = shuffled[panels[shuffled] == label]
        own = own[is_flagged[own].argsort(kind="stable")]
        signs = np.array([[1], [-1]] if is_mirrored else [[1]])
        places = (
            (signs * x[own] / frame.scales[0]).ravel(),
            (signs * y[own] / frame.scales[2]).ravel(),
        )
        size = np.clip(12_000 / max(1, len(own) * len(frame.panels)), 3, 16)
        panel.scatter(*places, size, np.tile(colors[own], (len(signs), 1)), linewidths=0)


def _mixed(counts: Array, palette: Array, most: float) -> Array:
    """Each pixel has the colour of one of its points, as a blend would be in no legend."""
    flagged = require("matplotlib.colors", "plot").to_rgb(FLAGGED)
    colors, total = np.vstack([palette, flagged])[: len(counts)], counts.sum(0).T
    drawn, layers = np.random.default_rng(0).random(total.shape) * total, np.zeros(total.shape, int)
    for layer in counts[:-1]:
        drawn -= layer.T
        layers += drawn >= 0
    pixels = np.empty((*total.shape, 4), np.float32)
    pixels[..., :3] = colors[layers]
    strength = _FAINTEST + (1 - _FAINTEST) * np.log(total.clip(1)) / np.log(most)
    pixels[..., 3] = strength * (total > 0)
    return pixels.clip(0, 1)


def _enlarge_outliers(image: Any, is_filled: Array) -> None:
    """A pixel with few neighbours would go unseen, and may be just what is looked for."""
    (height, width), around = is_filled.shape, np.pad(is_filled, 2).astype(np.uint8)
    across: Any = np.sum([around[:, at : at + width] for at in range(5)], 0, np.uint8)
    near = np.sum([across[at : at + height] for at in range(5)], 0, np.uint8)
    rows, columns = np.nonzero(is_filled & (near <= 2))
    if 0 < len(rows) <= _MOST_ENLARGED:
        left, right, bottom, top = image.get_extent()
        x = left + (columns + 0.5) / width * (right - left)
        y = bottom + (rows + 0.5) / height * (top - bottom)
        colors = np.asarray(image.to_rgba(image.get_array()[None, rows, columns]))[0, :, :3]
        image.axes.scatter(x, y, 5, colors, linewidths=0)
