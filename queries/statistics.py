"""Counts, means, deviations and extremes of a window, by group, as its batches stream by."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np

from elfs import kernels
from elfs.base.measures import Grouping, Marks, Measures, aligned, as_rows, fitted, unrepeated
from elfs.base.reducing import Groups
from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array, join, names_of, table_of

_FIGURES = [("count", "i8"), ("flagged", "i8")]
_FIGURES += [(name, "f8") for name in ("mean", "deviation", "least", "greatest")]
_FEWEST_MERGED = 1 << 14

Mapper = Callable[[Sequence[str], Callable[[Array], Array]], Iterable[Array]]
"""Gives a function's results for batches that have some fields."""


def statistics(measures: Measures, mapped: Mapper, name: str, by: Sequence[str]) -> Array:
    """A row for each group that has samples. Until the end, `deviation` is a sum of squares."""
    quantity, groupings = measures.quantity(name), [measures.grouping(one) for one in by]
    if len({*by, *dict(_FIGURES)}) < len(by) + len(_FIGURES):
        raise ArgumentError(f"the groups {list(by)} repeat a name, or that of a figure")

    def of_batch(batch: Array) -> Array:
        with np.errstate(all="ignore"):
            values, marks = quantity.compute(batch), measures.marks(batch)
        labelled = product(*(_memberships(one, batch) for one in groupings))
        tables = [_table(values, marks, dict(zip(by, own, strict=True))) for own in labelled]
        return np.concatenate(tables)

    fields = [*quantity.fields, *measures.marked_by, *(n for one in groupings for n in one.fields)]
    held: list[Array] = []
    rows = 0
    for table in mapped(fields, of_batch):
        held.append(table)
        if (rows := rows + len(table)) > 2 * len(held[0]) + _FEWEST_MERGED:
            held = [_merged(held, by)]
            rows = len(held[0])
    nothing = np.zeros(0 if by else 1, [*((one, "i8") for one in by), *_FIGURES])
    return _finished(_merged(held, by) if rows else nothing, by, groupings)


def _memberships(grouping: Grouping, batch: Array) -> list[tuple[Array, Array | None]]:
    """Each array of labels, and where it counts."""
    first, *others = grouping.labels(batch)
    return [(first, None), *((one, one != first) for one in others)]


def _table(values: Array, marks: Marks, labels: dict[str, tuple[Array, Array | None]]) -> Array:
    masks = [fitted(one, values, *(own for own, _ in labels.values())) for one in marks]
    table, numbers = _numbered({name: own for name, (own, _) in labels.items()})
    for _, counts in labels.values():  # The others go to a spare row.
        if counts is not None:
            counts, numbers = aligned(counts, numbers)
            numbers = np.where(counts, numbers, len(table))
    values, numbers, selected, usable = as_rows(
        values, numbers, *(np.ones(1, bool) if one is None else one for one in masks)
    )
    moments = kernels.add_moments(values, usable, numbers, len(table) + 1)[:-1]
    width = max(one.shape[1] for one in (values, numbers, usable))
    if numbers.shape[1] == 1:
        sizes = selected.sum(axis=1) * (width // selected.shape[1])
    else:
        sizes = np.broadcast_to(selected, numbers.shape)
    total = np.bincount(numbers.ravel(), sizes.ravel(), len(table) + 1)[:-1]
    count, shift, sums, squares, table["least"], table["greatest"] = moments.T
    table["count"], table["flagged"] = count, total - count
    table["mean"] = shift + (offset := sums / np.maximum(count, 1))
    table["deviation"] = np.maximum(squares - sums * offset, 0)
    return table[total > 0]


def _numbered(labels: dict[str, Array]) -> tuple[Array, Array]:
    """A blank row for each combination of labels, and the row of each sample."""
    numbers, columns, count = np.zeros(1, np.int64), dict[str, Array](), 1
    for name, own in labels.items():
        own = unrepeated(own)
        distinct, places = np.unique(own, return_inverse=True)
        earlier, places = aligned(numbers, places.reshape(own.shape))
        numbers = earlier * len(distinct) + places
        if count * len(distinct) <= numbers.size:  # Spare rows cost less than a sort.
            used = np.arange(count * len(distinct))
        else:
            used, places = np.unique(numbers, return_inverse=True)
            numbers = places.reshape(numbers.shape)
        columns = {other: column[used // len(distinct)] for other, column in columns.items()}
        columns[name], count = distinct[used % len(distinct)], len(used)
    table = np.zeros(count, [(n, one.dtype) for n, one in columns.items()] + _FIGURES)
    for name, column in columns.items():
        table[name] = column
    return table, numbers


def _merged(tables: list[Array], by: Sequence[str]) -> Array:
    groups = Groups.of(join(tables, tables[0].dtype), by)
    parts, starts = kernels.take_rows(groups.parts, groups.rows), groups.starts
    table = parts[starts]
    for name, combine in zip(
        ("count", "flagged", "least", "greatest"),
        (np.add, np.add, np.minimum, np.maximum),
        strict=True,
    ):
        table[name] = combine.reduceat(parts[name], starts)
    shares = parts["count"] / np.maximum(table["count"], 1)[groups.numbers]
    table["mean"] = np.add.reduceat(shares * parts["mean"], starts)
    apart = np.where(parts["count"], parts["mean"] - table["mean"][groups.numbers], 0)
    table["deviation"] = np.add.reduceat(parts["deviation"] + parts["count"] * apart**2, starts)
    return table


def _finished(table: Array, by: Sequence[str], groupings: Sequence[Grouping]) -> Array:
    """Where labels have names, those are in a further column."""
    if by:
        ranks = [own.rank(table[one]) for one, own in zip(by, groupings, strict=True)]
        table = table[np.lexsort(ranks[::-1])]
    table["deviation"] = np.sqrt(table["deviation"] / np.maximum(table["count"], 1))
    for name, _ in _FIGURES[2:]:
        table[name][table["count"] == 0] = np.nan
    columns = {name: table[name] for name in names_of(table.dtype)}
    named = [
        (table[one], own.name_of) for one, own in zip(by, groupings, strict=True) if own.name_of
    ]
    if named and "name" not in columns:
        parts = zip(*(map(name_of, labels.tolist()) for labels, name_of in named), strict=True)
        columns = (
            {one: table[one] for one in by}
            | {"name": np.array(list(map(" ".join, parts)), str)}
            | columns
        )
    return table_of(columns)
