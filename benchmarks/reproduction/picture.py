"""The picture of docs/multimap-results.md."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.reproduction.claims import FITTED_FIGURES, PREDICTED_FIGURES
from benchmarks.reproduction.experiments import NAMES, RANGES, SETS, Trials

_MEASURED = {f.place: f.low for f in FITTED_FIGURES + PREDICTED_FIGURES if "Atlas" in f.drives}


def _bars(panel: Any, trials: Trials, data: str, queries: Sequence[str]) -> None:
    width = 0.8 / len(NAMES)
    for at, (mapping, name) in enumerate(NAMES.items()):
        places = np.arange(len(queries)) + (at + 0.5) * width - 0.4
        panel.bar(places, [trials.ms(data, q, mapping) for q in queries], width, label=name)
        marks = [_MEASURED.get((data, query, mapping), np.nan) for query in queries]
        panel.plot(
            places, marks, "kD", markersize=4, label=None if at else "Measured in the papers"
        )
    panel.set(xticks=range(len(queries)), xticklabels=queries, yscale="log")
    panel.set(title=f"{data} on the Atlas", ylabel="ms a cell")


def _gains(panel: Any, trials: Trials, drive: str) -> None:
    for mapping in NAMES:
        gains = [trials.gain("3-D", query, mapping) for query in RANGES]
        panel.plot([query.rstrip("%") for query in RANGES], gains, "o-")
    panel.set(title=f"3-D ranges on the {drive}", ylabel="Speed over Naive", ylim=(0, 3.5))
    panel.set(xlabel="Cells read, in %")


def draw(trials: Mapping[str, Trials]) -> Figure:
    """The 3-D set above, and the others below."""
    figure = Figure((13, 7.5), 90, layout="constrained")
    figure.suptitle("Modelled times of the four mappings")
    (first, *ranges), below = figure.subplots(2, 3)
    _bars(first, trials["Atlas"], "3-D", [q for q in SETS["3-D"].boxes if q not in RANGES])
    for panel, (drive, own) in zip(ranges, trials.items(), strict=True):
        _gains(panel, own, drive)
    for panel, data in zip(below, ("4-D", "Layers", "OLAP"), strict=True):
        _bars(panel, trials["Atlas"], data, list(SETS[data].boxes))
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
