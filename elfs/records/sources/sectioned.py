"""One source of records in several shapes, each of which becomes a section of the file."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.records.layout import Shape, shape_of
from elfs.records.sources.base import Batch, Source
from elfs.records.sources.conforming import ConvertedSource
from elfs.records.sources.joining import JoinedSource, common_type
from elfs.support.ndarrays import Array, DType, names_of

if TYPE_CHECKING:
    from elfs.storage.writer import ContainerWriter


class SectionedSource(Source):
    """Its `dtype` is that of the first section. `owners` save the extras, and are closed."""

    def __init__(
        self, sections: Sequence[Source], header: Mapping[str, Any], owners: Sequence[Source]
    ) -> None:
        self._sections, self._owners = sections, owners
        self.dtype, self.header = sections[0].dtype, header

    def sections(self) -> Sequence[Source]:
        return self._sections

    def __len__(self) -> int:
        return sum(map(len, self._sections))

    def batch(self, start: int, stop: int) -> Batch:
        raise ArgumentError("records of several shapes are read a section at a time")

    def save_extras(self, writer: "ContainerWriter", observation: int = 0) -> None:
        for number, owner in enumerate(self._owners, observation):
            owner.save_extras(writer, number)

    def close(self) -> None:
        for owner in self._owners:
            owner.close()


def in_types_of(source: Source, model: DType) -> Source:
    """The same records, with the model's order and types of fields, but their own shapes."""
    dtype = np.dtype([(n, model[n].base, source.dtype[n].shape) for n in names_of(model)])

    def cast(records: Array) -> Array:
        found = np.empty(len(records), dtype)
        for name in names_of(dtype):
            found[name] = records[name]
        return found

    return source if dtype == source.dtype else ConvertedSource(source, dtype, cast)


def by_shape(parts: Sequence[Source], labels: Sequence[str]) -> list[Source]:
    """All the records of sources that have the same fields, as one source for each shape."""
    groups: dict[Shape, tuple[list[Source], list[str]]] = {}
    for part, label in zip(parts, labels, strict=True):
        for section in part.sections():
            own, names = groups.setdefault(shape_of(section.dtype), ([], []))
            own.append(section)
            names.append(label)
    joined = [JoinedSource(own, names, {}) for own, names in groups.values()]
    bases = [np.dtype([(n, one.dtype[n].base) for n in names_of(one.dtype)]) for one in joined]
    model = common_type(bases, [names[0] for _, names in groups.values()])
    return [in_types_of(one, model) for one in joined]
