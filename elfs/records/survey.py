"""The first pass of a bulk load: what the data looks like."""

from collections.abc import Mapping, Sequence

import numpy as np

from elfs.arrays import Array, as_bytes, names_of
from elfs.parallel import map_waves
from elfs.records.distribution import MOST_VALUES, Distribution, count_values
from elfs.records.layout import subset
from elfs.records.projection import Derived
from elfs.records.sources import Batch, Source
from elfs.resources import Progress, Resources


class Survey:
    """The distribution of each axis, and which fields need not be stored."""

    def __init__(
        self,
        source: Source,
        axes: Sequence[str],
        derived: Mapping[str, Derived],
        resources: Resources,
        folder: str,
        progress: Progress,
    ) -> None:
        self.source = source
        self.resources = resources
        self.folder = folder
        """Where temporary files go."""
        names = names_of(source.dtype)
        self.distributions = {
            axis: Distribution(source.dtype[axis], _most_values(source.dtype[axis].itemsize))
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
        if len(source):
            first = source.batch(*next(source.spans(1)))
            self.constants = {
                name: self._elements(first, name)[:1].tobytes()
                for name in names
                if name not in axes and name not in self.derived
            }
        self.spans = list(source.spans(resources.batch_bytes))
        self.minima = np.zeros(len(self.spans), subset(source.dtype, axes))
        """The least value of each axis in each span."""
        for at, counted in enumerate(map_waves(self._examine, self.spans, resources.threads)):
            for name, distribution in (*self.distributions.items(), *self.listed.items()):
                distribution.add(*counted[name])
            self.minima[at] = tuple(counted[axis][0][0] for axis in axes)
            progress("Surveying", self.spans[at][1], len(source))

    def _examine(self, span: tuple[int, int]) -> dict[str, tuple[Array, Array]]:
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


def is_constant(values: Array, element: bytes) -> bool:
    """Whether every element of a contiguous, non-empty array has exactly these bytes."""
    found, size = as_bytes(values), len(element)
    return found[:size].tobytes() == element and np.array_equal(found[size:], found[:-size])


def _most_values(width: int) -> int:
    return max(256, MOST_VALUES * 8 // max(8, width))
