"""`elfs.plot`: pictures of a window's records, and of the layout beneath it."""

import io
import os
import textwrap
from functools import partial
from typing import Any

from elfs.arrays.file import ArrayFile
from elfs.base.formats import Window
from elfs.base.measures import Grouping, Measures
from elfs.devices import Path
from elfs.devices.draft import Draft, check_target
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError
from elfs.records.file import RecordFile
from elfs.support.extras import require
from elfs.support.quoting import printable
from elfs.tools.plotting.images import draw_values
from elfs.tools.plotting.layout import draw_layout
from elfs.tools.plotting.points import Points, Subject
from elfs.tools.plotting.scatter import draw_points
from elfs.tools.plotting.waterfall import draw_waterfall

_PAIRS = {
    "uv": ("u", "v"),
    "uvwave": ("uwave", "vwave"),
    "amp-time": ("time", "amp"),
    "amp-uvdist": ("uvdist", "amp"),
    "amp-uvwave": ("uvwave", "amp"),
    "phase-time": ("time", "phase"),
    "spectrum": ("frequency", "amp"),
    "phase-spectrum": ("frequency", "phase"),
    "real-imag": ("real", "imag"),
    "waterfall": ("frequency", "time"),
}
KINDS = *_PAIRS, "layout"

_MIRRORED = "uv", "uvwave"
_TITLE_WIDTH = 80


def plot(
    window: Window,
    target: Path | None = None,
    *,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    color: str | None = None,
    panels: str | None = None,
    flagged: bool = False,
    overwrite: bool = False,
) -> Any:
    """Draw a window, save it if a `target` is given, and return the matplotlib Figure.

    `kind` is "uv", "uvwave", "amp-time", "amp-uvdist", "amp-uvwave", "phase-time", "spectrum",
    "phase-spectrum", "real-imag", "waterfall" or "layout". Without it, `x` and `y` name any two
    fields, by default u and v for visibilities and otherwise the file's first axes. `color` and
    `panels` name keys, such as "pol" or "antenna"; a waterfall's `color` is what it shows.
    `flagged` draws flagged samples too. An array is drawn along two of its dimensions, or one.
    """
    if not hasattr(window, "selection"):
        raise ArgumentError(f"expected a QueryWindow, not a {type(window).__name__}")
    if kind not in (None, *KINDS) or (kind in _PAIRS and (x or y)):
        raise ArgumentError(f"give a kind ({', '.join(KINDS)}), or two fields")
    file, selection = window.file, window.selection(allow_step=True)
    if (color or panels or flagged) and (kind == "layout" or not isinstance(file, RecordFile)):
        raise ArgumentError("color, panels and flagged are for pictures of records")
    if target is not None:
        _form_of(target)
        check_target(target, overwrite)
    # Names from files are text, whatever dollar signs they hold.
    with require("matplotlib", "plot").rc_context({"text.parse_math": False}):
        figure = require("matplotlib.figure", "plot").Figure((8, 6), 110, layout="constrained")
        if isinstance(file, RecordFile) and kind == "layout":
            draw_layout(figure, window, file, *_default_fields(file, x, y))
        elif isinstance(file, RecordFile):
            measures = file.internals.measures(selection)
            if kind is None and not (x or y) and "uvdist" in measures.quantities:
                kind = "uv"
            sides = _PAIRS[kind] if kind else _default_fields(file, x, y)
            title = partial(_titled, window, f"{os.path.basename(file.path)}: ")
            if kind == "waterfall":
                subject = _subject(measures, sides, None, panels, flagged)
                draw_waterfall(figure, Points(window, measures, subject), title, color or "amp")
            else:
                subject = _subject(measures, sides, color, panels, flagged)
                draw_points(figure, Points(window, measures, subject), title, kind in _MIRRORED)
        elif isinstance(file, ArrayFile) and kind == "layout":
            file.internals.draw_layout(figure, selection, x, y)
        elif isinstance(file, ArrayFile) and kind is None:
            draw_values(figure, file, selection, x, y)
            figure.axes[0].set_title(_titled(window, figure.axes[0].get_title()), fontsize="medium")
        else:
            raise ArgumentError(f"a {file.type_name} has no {kind} plot")
        if target is not None:
            _save(figure, target, overwrite)
    return figure


def _subject(
    measures: Measures, sides: tuple[str, str], color: str | None, panels: str | None, flagged: bool
) -> Subject:
    has_ut = "ut" in measures.quantities
    x, y = (measures.quantity("ut" if has_ut and one.lower() == "time" else one) for one in sides)
    colors, by = (
        _with_names(measures.grouping(one), one) if one else None for one in (color, panels)
    )
    has_own_x = sides[0].lower() == "frequency" and str(panels).lower() in ("spw", "if")
    return Subject(x, y, colors, by, flagged, has_own_x)


def _with_names(grouping: Grouping, key: str) -> Grouping:
    """A bare number would not say what it counts."""

    def name_of(label: Any) -> str:
        if isinstance(label, str | bytes):
            return label if isinstance(label, str) else label.decode(errors="backslashreplace")
        name = (grouping.name_of or str)(label)
        return f"{key} {name}" if name == str(label) else name

    return grouping._replace(name_of=name_of)


def _titled(window: Window, *first_line: str) -> str:
    said = printable("; ".join(window.described()))
    return "\n".join(["".join(first_line), *textwrap.wrap(said, _TITLE_WIDTH, max_lines=3)])


def _default_fields(file: RecordFile, x: str | None, y: str | None) -> tuple[str, str]:
    numeric = [name for name in file.dtype.names or () if file.dtype[name].kind in "biufmM"]
    spare = [n for n in dict.fromkeys([*file.axes, *numeric]) if n in numeric and n not in (x, y)]
    if len(spare) < [x, y].count(None):
        raise ArgumentError(f"{file.path} has too few numeric fields to plot")
    x = x or spare.pop(0)
    return x, y or spare.pop(0)


def _form_of(target: Path) -> str:
    form = os.path.splitext(target)[1][1:].lower()
    if form not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise ArgumentError(
            f"a picture's name must end in .png, .pdf, .svg or .jpg, unlike {target}"
        )
    return form


def _save(figure: Any, target: Path, overwrite: bool) -> None:
    with Draft(target, overwrite) as draft:
        with io.BufferedWriter(DeviceStream(draft)) as stream:
            figure.savefig(stream, format=_form_of(target))
        draft.publish()
