"""Builds directory pages from keys, for a bulk load or for part of a file that has changed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from elfs.arrays import Array, Cursor
from elfs.records.survey import Survey
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey
from filetypes.grid.page import SLOTS, Page, PageFull
from filetypes.grid.ranks import ranks_of

if TYPE_CHECKING:
    from filetypes.grid.directory import Directory

MOST_KEYS = 1 << 19
"""The most ranks that are worked on at once; more are thinned."""


def thinned(batches: Iterable[Array], total: int, axes: int) -> tuple[Array, float]:
    """All of `total` keys, or else a sample that spans their range; and the share that is kept."""
    share = min(1.0, MOST_KEYS / max(1, total * axes))
    random, kept = np.random.default_rng(0), [np.empty((axes, 0), np.uint64)]
    for keys in batches:
        chosen = random.random(keys.shape[1]) < share
        chosen[keys.argmin(axis=1)] = chosen[keys.argmax(axis=1)] = True
        kept.append(keys.compress(chosen, 1))
    return np.concatenate(kept, axis=1), share


def grow(directory: Directory, node: int, keys: Array, most: int) -> None:
    """Put pages below a node of the root, with at most `most` of these keys in a bucket."""

    def make_page(keys: Array) -> int | None:
        if keys.shape[1] > most * SLOTS * 2 // 3 and (keys != keys[:, :1]).any():
            return None
        page = Page.empty(len(keys))
        try:
            page.divide(0, keys, most)
        except PageFull:
            return None
        return directory.add(page)

    directory.root.grow(node, keys, directory.root.next_axis(node), make_page)


def build(directory: Directory, survey: Survey, capacity: int) -> None:
    """Cut the space by a sample into parts that fit in memory; build each from all its keys."""
    source, axes = survey.source, directory.axes

    def all_keys() -> Iterator[Array]:
        return (ranks_of(records, axes) for records in survey.read_again(axes))

    sample, share = thinned(all_keys(), len(source), len(axes))
    if share == 1:
        grow(directory, 0, sample, capacity)
        return
    part_size, numbers = max(2, sample.shape[1] * share / 2), count()

    def make_part(keys: Array) -> int | None:
        is_small = keys.shape[1] <= part_size or not (keys != keys[:, :1]).any()
        return next(numbers) if is_small else None

    directory.root.grow(0, sample, 0, make_part)
    leaves = directory.root.leaves()
    leaves = leaves[directory.root.pages_at(leaves).argsort()]
    sizes = np.zeros(len(leaves), np.int64)
    dtype = np.dtype([("part", "i4"), ("keys", "u8", (len(axes),))])

    def labelled(keys: Array) -> Array:
        rows = np.empty(keys.shape[1], dtype)
        rows["part"], rows["keys"] = directory.root.pages_at(directory.root.leaves_of(keys)), keys.T
        sizes[:] += np.bincount(rows["part"], minlength=len(sizes))
        return rows

    sorter = Sorter(dtype, [SortKey("part")], survey.resources, survey.folder)
    with closing(sorter.sort(map(labelled, all_keys()), len(source))) as ordered:
        cursor = Cursor(ordered, dtype)
        cursor.wait()
        for leaf, size in zip(leaves.tolist(), sizes.tolist(), strict=True):
            steps = (min(MOST_KEYS, size - done) for done in range(0, size, MOST_KEYS))
            keys, kept = thinned((cursor.take(step)["keys"].T for step in steps), size, len(axes))
            grow(directory, leaf, keys, max(1, int(capacity * kept)))
