"""When each observation of a file began, where the file does not say."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.sky import SECOND


def dated(
    observations: Sequence[Observation],
    header: Mapping[str, Any],
    times_within: Callable[[float, float], Array],
) -> list[Observation]:
    """The header has the day of each one's first record, which is taken to follow the longest gap.

    Observations that began on one day cannot be told apart.
    """
    if len(observations) == 1 or all(one.span for one in observations):
        return list(observations)
    days = [one["reference_jd"] - header["reference_jd"] for one in [header, *header["appended"]]]
    starts = {min(days): -np.inf}
    for day in sorted(set(days))[1:]:
        times = times_within(day - 1, day + 1)
        gaps = np.diff(times, prepend=day - 1) * (times >= day)
        starts[day] = float(times[gaps.argmax()]) if gaps.any() else day
    edges = [*starts.values(), np.inf]
    spans = {day: (edges[at], edges[at + 1] - 0.01 * SECOND) for at, day in enumerate(starts)}
    pairs = zip(observations, days, strict=False)
    return [one if one.span else evolve(one, span=spans[day]) for one, day in pairs]
