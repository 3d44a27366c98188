"""What the papers say: the figures in their text, and the order in which the mappings come.

"5.3" and the like are sections of the conference paper. Table 3 is in the report. A figure for
which they name no drive is held against both, unless it is the best of all.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any, NamedTuple

from benchmarks.reproduction.experiments import NAMES, RANGES, SETS, Trials

_BOTH, _CURVES = ("Atlas", "Cheetah"), ("z", "hilbert")
TOLERANCE = 0.2


class Figure(NamedTuple):
    """One figure, or the span that the papers give."""

    name: str
    low: float
    high: float
    model: Callable[[Trials], float]
    drives: tuple[str, ...] = _BOTH
    pooled: Callable[..., Any] | None = None
    """For an extreme over both drives, what picks it."""
    place: tuple[str, str, str] | None = None
    """For a time: its data set, query and mapping."""

    def found(self, trials: Mapping[str, Trials]) -> dict[str, float]:
        """The model's figure on the drives that it is meant for, or on the one with its extreme."""
        each = {drive: self.model(trials[drive]) for drive in self.drives if drive in trials}
        return dict([self.pooled(each.items(), key=itemgetter(1))]) if self.pooled else each

    def error(self, found: float) -> float:
        """The share by which a figure is above or below it."""
        return found / min(max(found, self.low), self.high) - 1

    def agrees(self, found: float) -> bool:
        """Whether a figure is within the tolerance."""
        return abs(self.error(found)) <= TOLERANCE


def _time(data: str, query: str, mapping: str, ms: float, drives: tuple[str, ...]) -> Figure:
    model = partial(Trials.ms, data=data, query=query, mapping=mapping)
    return Figure(
        f"{data} {query}: {NAMES[mapping]}, ms a cell",
        ms,
        ms,
        model,
        drives,
        place=(data, query, mapping),
    )


def _gain(data: str, query: str, pair: tuple[str, str], low: float, high: float = 0) -> Figure:
    model = partial(Trials.gain, data=data, query=query, mapping=pair[0], over=pair[1])
    return Figure(
        f"{data} {query}: {NAMES[pair[0]]} over {NAMES[pair[1]]}", low, high or low, model
    )


def _extreme(pick: Callable[..., Any], mapping: str, gain: float) -> Figure:
    def model(trials: Trials) -> float:
        return float(pick(trials.gain("3-D", query, mapping) for query in RANGES))

    which = "best" if pick is max else "worst"
    return Figure(
        f"3-D ranges: {NAMES[mapping]} over Naive, {which}", gain, gain, model, pooled=pick
    )


# Naive and MultiMap on the Atlas, in ms: for each cell of a beam, and for the whole of a range.
# The report's 3-D ranges are 1% to 3% of an edge of 1,024.
_TABLE_3 = {
    "3-D": {"Dim0": (0.035, 0.04), "Dim1": (2.7, 1.7), "Dim2": (5.2, 1.5)}
    | {"10^3": (294, 205), "20^3": (1086, 722), "30^3": (2485, 1626)},
    "4-D": {"Dim0": (0.02, 0.02), "Dim1": (5.5, 2.1), "Dim2": (2.2, 2.1), "Dim3": (4.86, 1.8)}
    | {"6^4": (1142, 513), "10^4": (5509, 1996), "12^4": (8905, 3590)},
}


def _from_table_3(mapping: str) -> Iterator[Figure]:
    for data, rows in _TABLE_3.items():
        for query, pair in rows.items():
            cells = 1 if query.startswith("Dim") else math.prod(SETS[data].boxes[query])
            yield _time(data, query, mapping, pair[mapping == "multimap"] / cells, ("Atlas",))


FITTED_FIGURES = [
    *_from_table_3("naive"),
    _time("3-D", "Dim2", "naive", 3.4, ("Cheetah",)),
    _time("3-D", "Dim0", "z", 2.4, _BOTH),
    _time("3-D", "Dim0", "hilbert", 2.0, _BOTH),
    *(_gain("3-D", q, (c, "naive"), 1.22, 2.36) for q, c in product(("Dim1", "Dim2"), _CURVES)),
    # Each beats Naive up to some selectivity, and again from 40%.
    *(_gain("3-D", "0.01%", (curve, "naive"), 1, math.inf) for curve in _CURVES),
    _gain("3-D", "0.1%", ("hilbert", "naive"), 1, math.inf),
    _gain("3-D", "0.1%", ("z", "naive"), 1),
    _gain("3-D", "1%", ("hilbert", "naive"), 1),
    *(_gain("3-D", "40%", (curve, "naive"), 1) for curve in _CURVES),
    *(_gain("3-D", q, (c, "naive"), 1, math.inf) for q, c in product(("60%", "80%"), _CURVES)),
    *(_gain("OLAP", "Q1", ("naive", curve), 100) for curve in _CURVES),
    *(_gain("OLAP", "Q2", (curve, "naive"), 1.8, 2) for curve in _CURVES),  # "Almost twice".
    *(_gain("OLAP", "Q4", ("naive", curve), 10, math.inf) for curve in _CURVES),
    # 5.5 gives these two as gains of MultiMap, which cancels out.
    _gain("OLAP", "Q5", ("z", "naive"), 2.66 / 2.03, 2.87 / 1.58),
    _gain("OLAP", "Q5", ("hilbert", "naive"), 2.66 / 1.42, 2.87 / 1.36),
]
PREDICTED_FIGURES = [
    *_from_table_3("multimap"),
    *(_gain("3-D", q, ("multimap", c), 1.25, 1.35) for q, c in product(("Dim1", "Dim2"), _CURVES)),
    *(_gain("3-D", query, ("multimap", "naive"), 1.62, 3.14) for query in ("Dim1", "Dim2")),
    # Not fitted, as 5.3 elsewhere puts Hilbert ahead of Z-order.
    _extreme(max, "z", 1.54),
    _extreme(max, "hilbert", 1.11),
    _extreme(max, "multimap", 3.46),
    _extreme(min, "multimap", 0.94)._replace(drives=("Cheetah",), pooled=None),
    _gain("3-D", "100%", ("multimap", "naive"), 1),
    _gain("OLAP", "Q5", ("multimap", "naive"), 2.66, 2.87),
    _gain("OLAP", "Q5", ("multimap", "z"), 1.58, 2.03),
    _gain("OLAP", "Q5", ("multimap", "hilbert"), 1.36, 1.42),
]

# "a > b" says that a is faster, and "a = b" that it is at least level, within the tolerance.
_STREAMS = "multimap = naive, naive > z, naive > hilbert"
_BEST = "multimap > naive, multimap > z, multimap > hilbert"
_CLUSTERED = f"{_BEST}, hilbert > z, z > naive, hilbert > naive"
_ROWS_PAY = f"{_BEST}, naive > z, naive > hilbert"
RANKINGS = {
    "3-D": {"Dim0": f"{_STREAMS}, hilbert > z"}
    | dict.fromkeys(["Dim1", "Dim2", "0.01%", "0.1%"], _CLUSTERED)
    | {"1%": f"{_BEST}, hilbert = naive, naive > z", "10%": _ROWS_PAY, "20%": _ROWS_PAY}
    | {"40%": _BEST}
    | dict.fromkeys(["60%", "80%"], f"{_BEST}, z > naive, hilbert > naive")
    | {"100%": "multimap = naive, z = naive, hilbert = naive"},
    **{
        data: dict.fromkeys(SETS[data].boxes, _BEST) | {"Dim0": _STREAMS}
        for data in ("4-D", "Layers")
    },
    "OLAP": {"Q1": _STREAMS, "Q2": f"{_BEST}, z > naive, hilbert > naive", "Q3": _STREAMS}
    | {"Q4": _ROWS_PAY, "Q5": _CLUSTERED},
}
_EXCEPTED = {("Cheetah", "3-D", query, "multimap > naive") for query in ("10%", "20%", "40%")}
"""5.3 has MultiMap 6% behind here."""


class Verdict(NamedTuple):
    """Whether one mapping stands to another as the papers say."""

    query: str
    claim: str
    gain: float
    holds: bool


def verdicts(drive: str, trials: Trials, data: str) -> Iterator[Verdict]:
    """On each pair that the papers rank."""
    for query, ranking in RANKINGS[data].items():
        for stated in ranking.split(", "):
            claim = (
                stated.replace(">", "=") if (drive, data, query, stated) in _EXCEPTED else stated
            )
            faster, sign, slower = claim.split()
            gain = trials.gain(data, query, faster, slower)
            yield Verdict(query, claim, gain, gain > (1 if sign == ">" else 1 - TOLERANCE))
