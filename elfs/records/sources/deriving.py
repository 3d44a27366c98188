"""Adds to a source the derived fields that it lacks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from elfs.records.derived import Derived
from elfs.records.layout import storable
from elfs.records.sources.base import Batch, Source
from elfs.support.ndarrays import Array, names_of, subset


def with_derived(source: Source, derived: Mapping[str, Derived]) -> Source:
    """The source, with each field that a rule can compute from one of its own."""
    names = names_of(source.dtype)
    lacking = {n: rule for n, rule in derived.items() if n not in names and rule.source in names}
    return _Completed(source, lacking) if lacking else source


class _Completed(Source):
    def __init__(self, source: Source, rules: Mapping[str, Derived]) -> None:
        self.inner, self.rules, self.cluster = source, rules, source.cluster
        self.section = source.section
        fields = [(name, source.dtype[name]) for name in names_of(source.dtype)]
        for name, (origin, compute) in rules.items():
            fields.append((name, compute(np.empty(0, source.dtype[origin])).dtype))
        self.dtype = storable(np.dtype(fields))

    def __len__(self) -> int:
        return len(self.inner)

    def batch(self, start: int, stop: int) -> Batch:
        return _CompletedBatch(self, self.inner.batch(start, stop))

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        return self.inner.spans(size)


class _CompletedBatch(Batch):
    def __init__(self, source: _Completed, batch: Batch) -> None:
        self._dtype, self._rules, self._batch = source.dtype, source.rules, batch

    def values(self, field: str) -> tuple[Array, int]:
        if field not in self._rules:
            return self._batch.values(field)
        origin, compute = self._rules[field]
        values, repeats = self._batch.values(origin)
        return compute(np.asarray(values, self._dtype[origin])), repeats

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        self._batch.fill(records, [name for name in fields if name not in self._rules])
        for name in self._rules.keys() & fields:
            origin, compute = self._rules[name]
            self._batch.fill(own := np.empty(len(records), subset(self._dtype, [origin])), [origin])
            records[name] = compute(own[origin])
