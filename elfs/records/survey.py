"""The first pass of a bulk load: what the data looks like."""

from collections.abc import Mapping, Sequence

import numpy as np

from elfs.arrays import Array, as_bytes, names_of
from elfs.parallel import map_waves
from elfs.records.distribution import MOST_VALUES, Distribution, count_values
from elfs.records.projection import Derived
from elfs.records.sources import Source
from elfs.resources import Progress, Resources


class Survey:
    """The distribution of each axis, and which fields need not be stored."""

    def __init__(
        self,
        source: Source,
        axes: Sequence[str],
        derived: Mapping[str, Derived],
        resources: Resources,
        progress: Progress,
    ) -> None:
        self.source = source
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
            first = source.batch(0, 1)
            self.constants = {
                name: self._elements(first[name], name)[:1].tobytes()
                for name in names
                if name not in axes and name not in self.derived
            }
        spans = source.spans(resources.batch_bytes)
        for stop, counted in map_waves(self._examine, spans, resources.threads):
            for name, distribution in (*self.distributions.items(), *self.listed.items()):
                distribution.add(*counted[name])
            progress("Surveying", stop, len(source))

    def _examine(self, span: tuple[int, int]) -> tuple[int, dict[str, tuple[Array, Array]]]:
        batch = self.source.batch(*span)
        for name, element in self.constants.copy().items():
            found = as_bytes(self._elements(batch[name], name))
            size = len(element)
            if found[:size].tobytes() != element or not np.array_equal(found[size:], found[:-size]):
                self.constants.pop(name, None)
        for name, (origin, compute) in self.derived.copy().items():
            if not np.array_equal(batch[name], compute(self._elements(batch[origin], origin))):
                self.derived.pop(name, None)
        return span[1], {
            name: count_values(batch[name]) for name in self.distributions | self.listed
        }

    def _elements(self, column: Array, name: str) -> Array:
        return np.ascontiguousarray(column, self.source.dtype[name].base).reshape(-1)


def _most_values(width: int) -> int:
    return max(256, MOST_VALUES * 8 // max(8, width))
