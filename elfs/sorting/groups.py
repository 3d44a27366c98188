"""Runs of sorted records that agree in some fields."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from elfs.support.ndarrays import Array, join


def group_starts(records: Array, names: Iterable[str], rows: Array | None = None) -> Array:
    """Whether each record, or each of some rows, differs from the one before, bit for bit."""
    found = np.zeros(len(records if rows is None else rows), bool)
    for name in names:
        column = np.ascontiguousarray(records[name] if rows is None else records[name][rows])
        bits = column.view(
            f"u{column.itemsize}" if column.itemsize in (1, 2, 4, 8) else column.dtype
        )
        found[1:] |= bits[1:] != bits[:-1]
    found[:1] = True
    return found


def in_whole_groups(batches: Iterable[Array], names: Sequence[str]) -> Iterator[Array]:
    """Sorted batches, cut again so that none ends within a group."""
    held: list[Array] = []
    for batch in filter(len, batches):
        if last := int(group_starts(batch, names).nonzero()[0][-1]):
            yield join([*held, batch[:last]], batch.dtype) if held else batch[:last]
            held = []
        held.append(batch[last:])
    if held:
        yield join(held, held[0].dtype)
