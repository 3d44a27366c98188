"""Builds directory pages from keys, for a bulk load or for part of a file that has changed."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import count
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.records.loading.bucket_sorter import BUCKET, BucketSorter
from elfs.records.loading.census import Census, Schedule
from elfs.records.loading.page_writer import Take
from elfs.records.sources.base import Source, Span
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, running_total, subset
from elfs.support.parallel import map_waves
from elfs.support.resources import MIB, Resources
from filetypes.grid.directory import Directory
from filetypes.grid.page import SEATS, Page, PageFull
from filetypes.grid.ranks import ranks_of
from filetypes.grid.root import Root

_BESIDE_THE_SORT = 16 * MIB  # The sample, the directory, and the part that is being built.
_FOR_A_THREAD = 128 * MIB  # So large a budget has room to spare for another part.


def most_ranks(resources: Resources) -> int:
    """How many ranks are worked on at once; more are thinned. Halving them takes several copies."""
    return max(1 << 17, min(1 << 19, resources.memory // 256))


def thinned(batches: Iterable[Array], total: int, axes: int, most: int) -> tuple[Array, float]:
    """All of `total` keys, or else a sample that spans their range; and the share that is kept."""
    share = min(1.0, most / max(1, total * axes))
    random, kept = np.random.default_rng(0), [np.empty((axes, 0), np.uint64)]
    for keys in batches:
        if share < 1:
            chosen = random.random(keys.shape[1]) < share
            chosen[keys.argmin(axis=1)] = chosen[keys.argmax(axis=1)] = True
            keys = keys.compress(chosen, 1)
        kept.append(keys)
    return np.concatenate(kept, axis=1), share


class Keys:
    """The ranks of the records of some sources, which can be read again and again."""

    def __init__(
        self, sources: list[Source], axes: Sequence[str], resources: Resources, folder: str | None
    ) -> None:
        self.axes, self.resources, self.folder = axes, resources, folder
        self._sources = sources
        self._before = running_total(np.array([len(source) for source in sources]))
        self.spans = [
            (first + start, first + stop)
            for source, first in zip(sources, self._before.tolist(), strict=False)
            for start, stop in source.spans(
                min(resources.batch_bytes, source.dtype.itemsize * most_ranks(resources) // 16)
            )
        ]

    def __len__(self) -> int:
        return int(self._before[-1])

    def read(self, span: Span) -> Array:
        """A row of ranks for each axis."""
        at = int(self._before.searchsorted(span[0], "right")) - 1
        source, first = self._sources[at], int(self._before[at])
        records = np.empty(span[1] - span[0], subset(source.dtype, self.axes))
        source.batch(span[0] - first, span[1] - first).fill(records, self.axes)
        return ranks_of(records, self.axes)

    @cached_property
    def sample(self) -> tuple[Array, float]:
        """As `thinned` gives it."""
        most = most_ranks(self.resources)
        return thinned(map(self.read, self.spans), len(self), len(self.axes), most)


class _Branch(NamedTuple):
    """Pages that are not yet in a directory, below a root that numbers them from 0."""

    root: Root
    pages: list[Page]

    def attach(self, directory: Directory, node: int) -> None:
        directory.root.graft(node, self.root, np.array([*map(directory.add, self.pages)]))


def _branch(keys: Array, axis: int, most: int) -> _Branch:
    """It touches no directory, so several threads can each make one."""
    root, pages = Root(), list[Page]()

    def make_page(keys: Array) -> int | None:
        if keys.shape[1] > most * SEATS * 2 // 3 and (keys != keys[:, :1]).any():
            return None
        page = Page.empty(len(keys))
        try:
            page.divide(0, keys, most)
        except PageFull:
            return None
        pages.append(page)
        return len(pages) - 1

    root.grow(0, keys, axis, make_page)
    return _Branch(root, pages)


def grow(directory: Directory, node: int, keys: Array, most: int) -> None:
    """Put pages below a node of the root, with at most `most` of these keys in a bucket."""
    _branch(keys, directory.root.next_axis(node), most).attach(directory, node)


def build(
    directory: Directory, nodes: Array, keys: Keys, capacity: int, follow_input: bool = False
) -> None:
    """Put pages below these leaves, for those of the keys that lead there.

    A sample cuts the space into parts that fit in memory, and each is built from all its keys. If
    they `follow_input`, they are built as their keys are complete, which can spare a spill.
    """
    root, (sample, share) = directory.root, keys.sample
    owners = root.leaves_of(sample)
    samples = ((node, sample.compress(owners == node, 1)) for node in nodes.tolist())
    if share == 1:
        for node, own in samples:
            grow(directory, node, own, capacity)
        return
    part_size, numbers = max(2, sample.shape[1] * share / 2), count(1)

    def make_part(keys: Array) -> int | None:
        """Until it has pages, a part's leaf holds its number, negated."""
        is_small = keys.shape[1] <= part_size or not (keys != keys[:, :1]).any()
        return -next(numbers) if is_small else None

    for node, own in samples:
        root.grow(node, own, root.next_axis(node), make_part)
    leaves = root.leaves()
    leaves = leaves[root.pages_at(leaves).argsort()[: next(numbers) - 1][::-1]]
    _grow_parts(directory, leaves.tolist(), keys, capacity, follow_input)


def _grow_parts(
    directory: Directory, leaves: list[int], keys: Keys, capacity: int, follow_input: bool
) -> None:
    most, axes = most_ranks(keys.resources), len(keys.axes)
    turns = {leaf: directory.root.next_axis(leaf) for leaf in leaves}

    def branch(part: tuple[int, Array, float]) -> tuple[int, _Branch]:
        leaf, own, kept = part
        return leaf, _branch(own, turns[leaf], max(1, int(capacity * kept)))

    threads = min(keys.resources.threads, max(1, keys.resources.memory // _FOR_A_THREAD))
    with closing(_by_part(directory, keys, len(leaves), follow_input)) as parts:
        gathered = (
            (leaves[part - 1], *thinned(batches, size, axes, most))
            for part, size, batches in parts
            if part
        )
        for leaf, made in map_waves(branch, gathered, threads):
            made.attach(directory, leaf)


def _by_part(
    directory: Directory, keys: Keys, parts: int, follow_input: bool
) -> Generator[tuple[int, int, Iterator[Array]], None, None]:
    """The number of each part, its size, and its keys. Part 0 is all the rest, and has none."""
    root = Root(directory.root.nodes.copy())  # Other threads use it while the real one grows.
    dtype = np.dtype([("keys", "u8", (len(keys.axes),)), (BUCKET, "u4")])
    sorter = BucketSorter(dtype, keys.resources.less(_BESIDE_THE_SORT), keys.folder)

    def parts_of(ranks: Array) -> Array:
        return np.maximum(0, -root.pages_at(root.leaves_of(ranks)))

    floors, numbers = np.zeros(len(keys.spans), np.int64), np.arange(parts + 1)
    floors[-1] = len(numbers)
    schedule = Schedule(keys.spans, floors, numbers, numbers)
    if follow_input and len(keys) > sorter.capacity:
        census = Census(keys.spans, [], map(parts_of, map(keys.read, keys.spans)))
        schedule = census.schedule(sorter.capacity, np.asarray)

    def labelled(span: Span) -> Array:
        ranks = keys.read(span)
        own = parts_of(ranks)
        rows = np.empty(np.count_nonzero(own), dtype)
        rows["keys"], rows[BUCKET] = ranks.compress(own, 1).T, schedule.turns[own[own > 0]]
        return rows

    def batches(take: Take, size: int) -> Iterator[Array]:
        step = most_ranks(keys.resources) // len(keys.axes)
        for done in range(0, size, step):
            yield kernels.take_rows(*take(min(step, size - done)))["keys"].T.copy()

    waiting = iter(schedule.buckets.tolist())
    with closing(sorter.sort(labelled, schedule.spans, schedule.floors)) as stages:
        for sizes, take in stages:
            for size in sizes.tolist():
                yield next(waiting), size, batches(take, size)
