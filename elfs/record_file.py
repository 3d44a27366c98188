"""The base of file types that hold records."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from elfs.arrays import Array, DType, names_of
from elfs.devices import LocalDevice, Path
from elfs.domains import comparable, is_ordered
from elfs.errors import ArgumentError
from elfs.file import File
from elfs.intervals import Intervals
from elfs.keys import Key, Names
from elfs.records.layout import MOST_DIMENSIONS
from elfs.records.placement import Placement
from elfs.records.projection import Derived, Projection
from elfs.records.scan import RecordScan
from elfs.records.sources import Source, source_of
from elfs.records.store import RecordStore
from elfs.resources import DEFAULT_MEMORY, Progress, Resources, Size, no_progress, parse_size
from elfs.scan import Scan
from elfs.selection import Plan, Selection
from elfs.storage.container import Container, encode_json

_NOTHING = Plan(np.empty(0, np.int64), np.empty(0, bool))
_MOST_PROJECTIONS_KEPT = 64


class RecordFile(File):
    """Records in buckets of pages. A concrete type names the `Placement` that fills them."""

    placement_type: ClassVar[type[Placement]]

    default_axes: ClassVar[tuple[str, ...]] = ()
    """The axes used when the caller names none."""

    derived_fields: ClassVar[Mapping[str, Derived]] = {}
    """Fields that are computed when read, and never stored."""

    field_dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Names for the dimensions of array fields, by which a window can trim them."""

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        self._store = RecordStore(container, self._cache)
        layout = self._store.layout
        self.dtype = layout.dtype
        self.axes: tuple[str, ...] = tuple(container.state["axes"])
        self._projections: dict[object, Projection] = {}
        self._derived = {
            name: self.derived_fields[name]
            for name in names_of(self.dtype)
            if name not in layout.stored and name not in layout.constants
        }
        self._listed = {
            rule.source: container.table(f"values of {rule.source}", self.dtype[rule.source])
            for rule in self.derived_fields.values()
            if rule.source in names_of(self.dtype)
        }

    @classmethod
    def from_records(
        cls,
        path: Path,
        records: Array | Iterable[Array] | Source,
        axes: Sequence[str] | None = None,
        *,
        header: Mapping[str, Any] | None = None,
        page_size: Size | None = None,
        memory: Size = DEFAULT_MEMORY,
        threads: int | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
    ) -> Self:
        """Write a new file from a structured array or an iterable of them, and return it open.

        `axes` are the keys that place the records, with the main sort key first. The file appears
        whole or not at all, and replaces an existing one only if `overwrite`.
        """
        from elfs.devices.draft import Draft
        from elfs.records.bulk_load import bulk_load
        from elfs.storage.container import ContainerWriter

        started = time.perf_counter()
        resources = Resources.of(memory, threads)
        size = None if page_size is None else parse_size(page_size, "page_size")
        with (
            Draft(path, overwrite) as draft,
            closing(source_of(records, draft.folder, resources)) as source,
        ):
            file_type = cls.type_for(source.dtype)
            writer = ContainerWriter(draft)
            writer.write_blob(
                "header", [encode_json({**source.header, **(header or {})}, "the header")]
            )
            writer.state["axes"] = chosen = file_type._check_axes(source.dtype, axes)
            bulk_load(
                writer,
                source,
                file_type.placement_type,
                chosen,
                file_type.derived_fields,
                size,
                draft.folder,
                resources,
                progress or no_progress,
            )
            source.save_extras(writer)
            writer.state["conversion_seconds"] = round(time.perf_counter() - started, 3)
            writer.commit(file_type.type_name)
            draft.publish()
        return cls._open_device(LocalDevice.open(path), resources)

    @classmethod
    def type_for(cls, dtype: DType) -> type["RecordFile"]:
        """The class that new files of such records get: this one, or a subclass that suits them."""
        return cls

    @classmethod
    def _check_axes(cls, dtype: DType, axes: Sequence[str] | None) -> list[str]:
        fields = Names({name: name for name in names_of(dtype)} | dict(cls.aliases), "field")
        given = cls.default_axes if axes is None else [axes] if isinstance(axes, str) else axes
        chosen = [fields[axis] for axis in given]
        if not 1 <= len(chosen) <= MOST_DIMENSIONS:
            raise ArgumentError(f"name between 1 and {MOST_DIMENSIONS} fields as `axes`")
        for axis in chosen:
            if chosen.count(axis) > 1:
                raise ArgumentError(f"axis {axis!r} is named twice")
            if not is_ordered(dtype[axis]):
                raise ArgumentError(f"{axis!r} cannot be an axis: {dtype[axis]} has no order")
        return chosen

    @cached_property
    def placement(self) -> Placement:
        """How records are assigned to buckets."""
        with self.container.decoding("its partition"):
            placement = self.placement_type.load(self.container, self.dtype)
        if placement.bucket_count != self._store.bucket_count:
            raise self.container.damaged("its partition does not match its buckets")
        return placement

    @cached_property
    def dimensions(self) -> dict[str, int]:
        return {
            dimension: length
            for field, dimensions in self.field_dimensions.items()
            for dimension, length in zip(dimensions, self.dtype[field].shape, strict=True)
        }

    def __len__(self) -> int:
        return self._store.record_count

    def __repr__(self) -> str:
        state = "closed" if self.closed else f"{len(self):,} records by {', '.join(self.axes)}"
        return f"<{self.type_name} {self.path!r}: {state}>"

    def define_keys(self) -> dict[str, Key]:
        types = {name: self.dtype[name] for name in names_of(self.dtype)}
        types |= dict.fromkeys(self.dimensions, np.dtype(np.int64))
        return {name: Key(name, dtype) for name, dtype in types.items() if is_ordered(dtype)}

    def refine(self, selection: Selection) -> Selection:
        """Restate conditions on keys that are neither fields nor dimensions in terms of those."""
        for name in self._derived.keys() & selection.conditions.keys():
            source, compute = self._derived[name]
            values = self.values_of(source)
            allowed = selection.conditions[name].contains(compute(values).astype(self.dtype[name]))
            selection = selection.without(name).narrowed(source, self.choose(source, allowed))
        return selection

    def values_of(self, source: str) -> Array:
        """The distinct values, ascending, of a field that others are derived from."""
        return self._listed[source].read()

    def choose(self, source: str, mask: Array) -> Intervals:
        """The condition that picks some of `values_of(source)`, in as few intervals as can be."""
        values = comparable(self.values_of(source))
        changes = np.diff(mask, prepend=False, append=False).nonzero()[0]
        lows, highs = values[changes[::2]], values[changes[1::2] - 1]
        return Intervals(tuple(zip(lows.tolist(), highs.tolist(), strict=True)))

    def kept_indices(self, dimension: str, selection: Selection) -> Array:
        """The indices along a dimension that a refined selection leaves."""
        indices = np.arange(self.dimensions[dimension])
        if dimension in selection.conditions:
            indices = indices[selection.conditions[dimension].contains(indices)]
        return indices[:: selection.strides.get(dimension, 1)]

    def scan(self, selection: Selection, reuse: bool) -> Scan:
        self.check_open()
        selection = self.refine(selection)
        projection = self._project(selection)
        layout = self._store.layout
        conditions, possible = {}, True
        for name, allowed in selection.conditions.items():
            if name in layout.constants:
                possible = possible and allowed.contains(layout.constant(name))[0]
            elif name not in self.dimensions:
                conditions[name] = allowed
                possible = possible and bool(allowed.pairs)
        plan = self.placement.plan(selection) if possible and len(self) else _NOTHING
        room = self._cache.capacity if reuse or self.cache_policy.keep_keys else 0
        return RecordScan(self._store, plan, conditions, projection, room, reuse)

    def _project(self, selection: Selection) -> Projection:
        trims = [(selection.conditions.get(d), selection.strides.get(d)) for d in self.dimensions]
        request = (selection.columns, *trims)
        projection = self._projections.get(request)
        if projection is None:
            indices = {name: self.kept_indices(name, selection) for name in self.dimensions}
            kept = {
                field: [indices[dimension] for dimension in dimensions]
                for field, dimensions in self.field_dimensions.items()
            }
            columns = names_of(self.dtype) if selection.columns is None else selection.columns
            projection = Projection(self._store.layout, self._derived, columns, kept)
            if len(self._projections) >= _MOST_PROJECTIONS_KEPT:
                self._projections.clear()
            self._projections[request] = projection
        return projection

    def find_damage(self) -> Iterator[str]:
        places = list(super().find_damage())
        yield from places
        if all(place.startswith("header slot") for place in places):  # Tables lead to the pages.
            yield from self._store.find_damage()

    def report_stats(self) -> dict[str, Any]:
        """The figures of the ELFS paper's Table 1, with sizes in bytes."""
        self.check_open()
        seconds = self.container.state.get("conversion_seconds")
        return self._store.report_stats() | {"conversion_seconds": seconds}
