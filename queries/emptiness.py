"""Why a window has no records."""

from collections.abc import Callable, Iterable

import numpy as np

from elfs.base.capabilities import Coordinates
from elfs.base.file import File
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.support.ndarrays import Array
from elfs.support.quoting import listing
from queries.conditions import Conditions
from queries.run import Run

_MOST_LISTED = 12


def explain_emptiness(
    file: File, conditions: Conditions, frozen: Callable[[Conditions], Selection]
) -> str | None:
    """Names the fewest conditions that leave nothing. None if they leave something."""

    def is_empty(names: Iterable[tuple[str, bool]]) -> bool:
        return not Run(file, frozen(conditions.only(names))).has_match()

    if not conditions or not is_empty(conditions):
        return None
    if is_empty(()):
        return f"{file.path} is empty"
    if alone := [name for name in conditions if is_empty([name])]:
        return "; ".join(
            f"{conditions.only([name]).as_given()[0]} "
            f"{'leaves' if name[1] else 'matches'} nothing{_holdings(file, name[0])}"
            for name in alone
        )
    needed = list(conditions)
    for name in conditions:
        if is_empty(others := [one for one in needed if one != name]):
            needed = others
    said = " and ".join(conditions.only(needed).as_given())
    return f"{said} each match something, but nothing together"


def _holdings(file: File, key: str) -> str:
    access = file.internals
    if (said := access.holdings(key)) is None:
        dim = key.rpartition(".")[0]
        if key in access.dimensions:
            said = f"indices from 0 to {access.dimensions[key] - 1}"
        elif key in access.fields:
            selection = access.prepared(EVERYTHING._replace(columns=(key,)))
            said = _values(
                (one[key] for one in Run(file, selection).batches()), file.nulls.get(key)
            )
        elif dim in access.dimensions and isinstance(access, Coordinates):
            said = _values([access.coordinates(dim, EVERYTHING)], None)
        else:
            return ""
        said += f" {file.units[key]}" if key in file.units else ""
    return f" (the file has {said})"


def _values(batches: Iterable[Array], null: int | None) -> str:
    """The distinct ones if they are few, and otherwise the least and the greatest."""
    kept, is_all = None, True
    for values in batches:
        values = values[values == values if null is None else values != null]
        kept = np.unique(values if kept is None else np.concatenate([kept, values]))
        if len(kept) > _MOST_LISTED:
            kept, is_all = kept[[0, -1]], False
    shown = [
        one.decode(errors="backslashreplace") if isinstance(one, bytes) else str(one)
        for one in (() if kept is None else kept)
    ]
    return (listing(shown) or "no values") if is_all else f"{shown[0]} to {shown[-1]}"
