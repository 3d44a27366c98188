"""The frame of a picture of points: its panels, their ranges, and the labels on their sides."""

import math
from typing import Any

import numpy as np

from elfs.base.measures import Grouping, Quantity
from elfs.support.extras import require
from elfs.support.ndarrays import Array
from elfs.support.quoting import printable
from elfs.tools.plotting.points import Subject, Survey

_PREFIXES = "", "k", "M", "G", "T"
_MINUTE = 1 / 1440


class Frame:
    """`extents` are in the quantities' own units. What is drawn is divided by the `scales`."""

    def __init__(
        self, figure: Any, subject: Subject, survey: Survey, extents: Array, is_square: bool
    ) -> None:
        """A square picture is of the uv plane, which has east on the left as the sky has."""
        self.figure, self.extents, count = figure, extents, len(survey.panels)
        columns = math.ceil(math.sqrt(count))
        rows = -(-count // columns)
        if count > 1:
            figure.set_size_inches(
                max(8, 2 + 1.8 * columns), max(6 - 2 * (rows == 1), 1.5 + 1.4 * rows)
            )
        grid = figure.subplots(rows, columns, squeeze=False).ravel()
        ranks = subject.panels.rank(survey.panels) if subject.panels else survey.panels
        places = ranks.argsort(kind="stable").argsort()
        self.panels = grid[places].tolist()
        for spare in grid[count:]:
            spare.remove()
        sides = (subject.x, extents[:, :2]), (subject.y, extents[:, 2:])
        (x_label, x_scale), (y_label, y_scale) = (_scaled(*side) for side in sides)
        self.scales = np.array([x_scale, x_scale, y_scale, y_scale])
        for at, panel in enumerate(self.panels):
            left, right, bottom, top = extents[at] / self.scales
            panel.set_xlim(*(right, left) if subject.x.is_reversed or is_square else (left, right))
            panel.set(
                ylim=(bottom, top), aspect="equal" if is_square else "auto", autoscale_on=False
            )
            is_lowest = places[at] + columns >= count
            _mark(panel.xaxis, subject.x, count, is_lowest or subject.has_own_x)
            _mark(panel.yaxis, subject.y, count, not places[at] % columns)
            if subject.panels and survey.total:
                panel.set_title(name_of(subject.panels, survey.panels[at]), fontsize="small")
        if count == 1:
            self.panels[0].set(xlabel=x_label, ylabel=y_label)
        else:
            figure.supxlabel(x_label, fontsize="medium")
            figure.supylabel(y_label, fontsize="medium")
        self._has_own_titles = subject.panels is not None

    def entitle(self, title: str) -> None:
        """Above all the panels."""
        entitle = self.figure.suptitle if self._has_own_titles else self.panels[0].set_title
        entitle(title, fontsize="medium")

    def settled_pixels(self) -> tuple[int, int]:
        """Lay the figure out for good, and give the width and height of a panel."""
        self.figure.get_layout_engine().execute(self.figure)
        self.figure.set_layout_engine("none")
        self.panels[0].apply_aspect()
        box = self.panels[0].get_window_extent()
        return max(2, int(box.width)), max(2, int(box.height))

    def images(self, **style: Any) -> list[Any]:
        """A blank image that fills each panel."""
        placing = {"origin": "lower", "interpolation": "nearest"}
        return [
            panel.imshow(
                np.ones((1, 1)),
                extent=tuple(extent / self.scales),
                aspect=panel.get_aspect(),
                **placing,
                **style,
            )
            for panel, extent in zip(self.panels, self.extents, strict=True)
        ]


def name_of(grouping: Grouping, label: Any) -> str:
    """That of a label."""
    return printable((grouping.name_of or str)(label.item()))


def around(subject: Subject, survey: Survey, is_mirrored: bool) -> Array:
    """For each panel, ranges of x and y that hold its points with a margin."""
    bounds = survey.bounds[:, :4].copy() if survey.total else np.array([[0.0, 1, 0, 1]])
    bounds[:, 2:] = bounds[:, 2].min(), bounds[:, 3].max()
    if is_mirrored:
        bounds[:] = np.abs(bounds).max() * np.array([-1, 1, -1, 1])
    lows, highs = bounds[:, ::2], bounds[:, 1::2]
    is_date = [subject.x.is_date, subject.y.is_date]
    otherwise = np.where(is_date, _MINUTE, np.maximum(abs(highs) / 50, 0.5))
    margin = np.where(highs - lows > abs(highs) * 1e-13, highs / 50 - lows / 50, otherwise)
    lows -= margin
    highs += margin
    return np.array(np.broadcast_to(bounds, (len(survey.panels), 4)))


def _scaled(quantity: Quantity, ranges: Array) -> tuple[str, float]:
    if not quantity.scaled_unit:
        return quantity.label, 1.0
    power = int(np.clip(math.log10(np.abs(ranges).max()) // 3, 0, len(_PREFIXES) - 1))
    return f"{quantity.label} ({_PREFIXES[power]}{quantity.scaled_unit})", 1000.0**power


def _mark(side: Any, quantity: Quantity, panels: int, has_labels: bool) -> None:
    most = 8 if panels == 1 else 3 if panels > 9 and side.axis_name == "x" else 4
    if quantity.is_date:
        dates = require("matplotlib.dates", "plot")
        side.set_major_locator(
            locator := dates.AutoDateLocator("UTC", 3 if panels == 1 else 2, most + 2)
        )
        clocks = [
            "%Y",
            "%b",
            "%d",
            "%H:%M",
            "%H:%M",
            "%H:%M:%S" if np.ptp(side.get_view_interval()) > 1 / 28800 else "%S.%f",
        ]
        days = [
            "",
            "%Y",
            "%Y-%m",
            *["%Y-%m-%d"] * 2,
            "%Y-%m-%d %H:%M" if "f" in clocks[-1] else "%Y-%m-%d",
        ]
        side.set_major_formatter(
            dates.ConciseDateFormatter(
                locator, "UTC", clocks, days, ["", "%Y", "%b", "%H:%M\n%m-%d", "%H:%M", clocks[-1]]
            )
        )
    else:
        side.get_major_locator().set_params(nbins=most if panels > 1 else "auto")
        side.get_major_formatter().set_useOffset(False)
    if panels > 1:
        side.set_tick_params(labelsize="small", label1On=has_labels)
        side.get_offset_text().set(visible=has_labels, fontsize="small")
