"""The first pass of a bulk load: what the data looks like."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from elfs.records.derived import Derived
from elfs.records.sources.base import Batch, Source, Span
from elfs.records.sources.deriving import with_derived
from elfs.records.sources.distribution import Distribution, count_values, most_values
from elfs.support.ndarrays import Array, as_bytes, join, names_of, subset
from elfs.support.parallel import map_waves
from elfs.support.resources import DEFAULT_MEMORY, MIB, Progress, Resources, no_progress

if TYPE_CHECKING:
    from elfs.base.cluster import Cluster, Site


class Survey:
    """The distribution of each axis, and which fields need not be stored."""

    def __init__(
        self,
        source: Source,
        axes: Sequence[str],
        derived: Mapping[str, Derived],
        resources: Resources,
        *,
        folder: str | None,
        progress: Progress = no_progress,
        spans: Sequence[Span] | None = None,
    ) -> None:
        """With `spans`, only those are surveyed."""
        self.source = source = with_derived(source, derived)
        self.axes = tuple(axes)
        """The keys that are to place the records."""
        self.count = len(source)
        """The number of records."""
        self.resources = resources
        self.folder = folder
        """Where temporary files go."""
        names = names_of(source.dtype)
        self.distributions = {
            axis: Distribution(
                source.dtype[axis], most_values(source.dtype[axis], len(source), len(axes))
            )
            for axis in axes
        }
        self.listed = {
            rule.source: Distribution(source.dtype[rule.source], len(source) + 1)
            for rule in derived.values()
            if rule.source in names
        }
        """Every value of each field that others are derived from."""
        self.derived = {
            name: rule
            for name, rule in derived.items()
            if name in names and name not in axes and rule.source in names
        }
        """The derived fields that follow their rule in every record. The rest are stored."""
        self.constants: dict[str, bytes] = {}
        self.spans = list(source.spans(resources.batch_bytes)) if spans is None else spans
        if len(source):
            first = source.batch(*next(source.spans(1)))
            self.constants = {
                name: self._elements(first, name)[:1].tobytes()
                for name in names
                if name not in axes and name not in self.derived
            }
        self.minima = np.zeros(len(self.spans), subset(source.dtype, axes))
        """The least value of each axis in each span."""
        if source.cluster is not None:
            self._share_out(source.cluster, derived, progress)
            return
        for at, counted in enumerate(map_waves(self._examine, self.spans, resources.threads)):
            for name, distribution in (*self.distributions.items(), *self.listed.items()):
                distribution.add(*counted[name])
            self.minima[at] = tuple(counted[axis][0][0] for axis in axes)
            progress("Surveying", self.spans[at][1], len(source))

    def read_again(self, axes: Sequence[str]) -> Iterator[Array]:
        """These fields of each span in turn."""
        dtype = subset(self.source.dtype, axes)
        for start, stop in self.spans:
            records = np.empty(stop - start, dtype)
            self.source.batch(start, stop).fill(records, axes)
            yield records

    def sample(self, count: int) -> Array:
        """The axes of up to `count` records, evenly spread over the source. This reads it again.

        A budget below the default allows fewer: a 32nd of it, which leaves room for copies.
        """
        axes, memory = list(self.distributions), self.resources.memory
        if memory < DEFAULT_MEMORY:
            count = min(count, max(MIB, memory // 32) // subset(self.source.dtype, axes).itemsize)
        step = max(1, -(-len(self.source) // max(1, count)))
        parts = [
            records[-start % step :: step].copy()
            for (start, _), records in zip(self.spans, self.read_again(axes), strict=True)
        ]
        return join(parts, subset(self.source.dtype, axes))

    def tasks(self, cluster: "Cluster") -> list[Sequence[Span]]:
        """The spans in runs that fit the memory budget, and are enough to go round."""
        most = max(1, self.resources.memory // (4 * self.resources.batch_bytes))
        step = max(1, min(most, len(self.spans) // (2 * cluster.threads)))
        return [self.spans[first : first + step] for first in range(0, len(self.spans), step)]

    def _share_out(
        self, cluster: "Cluster", derived: Mapping[str, Derived], progress: Progress
    ) -> None:
        work = partial(
            _survey_some,
            list(self.distributions),
            derived,
            self.resources.memory,
            section=self.source.section,
        )
        tasks, own = self.tasks(cluster), [*self.distributions.values(), *self.listed.values()]
        for done, (found, constants, regular) in enumerate(cluster.map(work, tasks), 1):
            for distribution, other in zip(own, found, strict=True):
                distribution.merge(other)
            self.constants = {n: one for n, one in self.constants.items() if n in constants}
            self.derived = {n: rule for n, rule in self.derived.items() if n in regular}
            progress("Surveying", done, len(tasks))

    def _examine(self, span: Span) -> dict[str, tuple[Array, Array]]:
        batch = self.source.batch(*span)
        for name, element in self.constants.copy().items():
            if not is_constant(self._elements(batch, name), element):
                self.constants.pop(name, None)
        for name, (origin, compute) in self.derived.copy().items():
            if not np.array_equal(batch.values(name)[0], compute(self._elements(batch, origin))):
                self.derived.pop(name, None)
        counted = {}
        for name in self.distributions | self.listed:
            column, repeats = batch.values(name)
            values, counts = count_values(column)
            counted[name] = values, counts * repeats
        return counted

    def _elements(self, batch: Batch, name: str) -> Array:
        column = batch.values(name)[0]
        return np.ascontiguousarray(column, self.source.dtype[name].base).reshape(-1)


def _survey_some(
    axes: Sequence[str],
    derived: Mapping[str, Derived],
    memory: int,
    site: "Site",
    spans: Sequence[Span],
    *,
    section: int,
) -> tuple[list[Distribution], list[str], list[str]]:
    resources = Resources(memory, 1, 0)
    own = Survey(
        site.source.sections()[section], axes, derived, resources, folder=site.folder, spans=spans
    )
    return (
        [*own.distributions.values(), *own.listed.values()],
        list(own.constants),
        list(own.derived),
    )


def is_constant(values: Array, element: bytes) -> bool:
    """Whether every element of a contiguous, non-empty array has exactly these bytes."""
    found, size = as_bytes(values), len(element)
    return found[:size].tobytes() == element and np.array_equal(found[size:], found[:-size])
