"""The rows of a source's table, with the numbers of an excerpt. Columns are known by title."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.renumbering import mapped, mapped_by
from filetypes.interferometry.observation.trimming import Samples

Cells = dict[str, Array]
"""Columns by title. Numbers have two dimensions, and text has one."""

_ANTENNAS = "ANTENNA NO.", "ANTENNA NO", "ANTENNA", "ANTENNA1", "ANTENNA2", "ANTS"
_SYNONYMS = {"ARRAY": "SUBARRAY", "FREQID": "FREQ ID"}
_ABSENT = -(2**20)


class Misfit(Exception):  # noqa: N818
    """A table cannot be made to fit the excerpt."""


class Context(NamedTuple):
    """One observation's part in an excerpt."""

    observation: Observation
    samples: Samples
    polarizations: Sequence[int]
    """Those that go out."""
    is_alone: bool
    listed_sources: Collection[int]
    """The own numbers of all its sources, whether or not they go out."""


def plain_title(title: str) -> str:
    """AIPS and FITS-IDI spell the same column differently."""
    title = title.strip().upper().replace("_", " ")
    return _SYNONYMS.get(title, title)


def renumbered(cells: Cells, context: Context, keeps_other_sources: bool) -> Cells:
    """Without the rows of what the excerpt lacks. A number below 1 stands for any, and stays.

    Solutions on a calibrator serve the targets, so those may be kept, as if for any source.
    """
    observation, count = context.observation, len(next(iter(cells.values())))
    if not count:
        return cells
    antennas = {(one.subarray, one.own_number): one.number for one in observation.antennas}
    subarrays = {one.number: one.number for one in observation.subarrays}
    setups = {one.own_number: one.number for one in observation.setups}
    sources = {one.own_number: one.number for one in observation.sources}
    is_lone = len(sources) == 1 and not observation.sources[0].is_listed
    other = observation.sources[0].number if is_lone else 0 if keeps_other_sources else _ABSENT

    def source(number: int) -> int:
        """A number that the observation never listed stays, if it means nothing else."""
        is_free = context.is_alone and number not in (*context.listed_sources, *sources.values())
        return sources.get(number, number if is_free else other) if number > 0 else number

    lookups: dict[str, Callable[[int], int]] = {"SOURCE": source, "SOURCE ID": source}
    lookups |= {"FREQ ID": _lookup(setups), "SUBARRAY": _lookup(subarrays or {1: 1})}

    def antenna(subarray: int, number: int) -> int:
        place = subarray if subarray > 0 else min(subarrays, default=1), number
        return antennas.get(place, _ABSENT) if antennas and number > 0 else number

    found, is_kept = dict(cells), np.ones(count, bool)
    own = cells.get("SUBARRAY", np.zeros((count, 1), int))[:, :1]
    for title, column in cells.items():
        is_reference = title.startswith("REFANT")
        if title not in (*_ANTENNAS, *lookups) and not is_reference:
            continue
        if column.dtype.kind not in "iu":
            raise Misfit
        numbers = column.astype(int).ravel()
        if title in lookups:
            numbers = mapped(numbers, lookups[title])
        else:
            numbers = mapped_by(np.broadcast_to(own, column.shape).ravel(), numbers, antenna)
        is_absent = numbers.reshape(column.shape) == _ABSENT
        is_kept &= is_reference | ~is_absent.any(axis=1)
        found[title] = np.where(is_absent, 0, numbers.reshape(column.shape)).astype(column.dtype)
    return {title: column[is_kept] for title, column in found.items()}


def _lookup(numbers: dict[int, int]) -> Callable[[int], int]:
    return lambda number: numbers.get(number, _ABSENT) if number > 0 else number
