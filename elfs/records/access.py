"""How queries, changes and tools read a record file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, Self

import numpy as np

from elfs.base.access import Access, Gate, Host
from elfs.base.scan import Scan
from elfs.errors import ArgumentError
from elfs.records.derived import Derived
from elfs.records.kind import Kind
from elfs.records.layout import shape_of
from elfs.records.placement import checked_buckets
from elfs.records.reading.joined_scan import JoinedScan
from elfs.records.reading.page_reader import PageReader
from elfs.records.reading.passing import Caching
from elfs.records.reading.projection import Projection
from elfs.records.reading.scan import RecordScan
from elfs.records.reading.sieve import Filter
from elfs.records.section import Section
from elfs.records.store import DELETED, RecordStore, page_spans
from elfs.selecting.domains import comparable, domain_of
from elfs.selecting.intervals import Intervals
from elfs.selecting.runs import kept_along
from elfs.selecting.selection import EVERYTHING, Plan, Selection
from elfs.storage.cache import CachePolicy
from elfs.storage.pages import Tally
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.parallel import map_waves

_NOTHING = Plan(np.empty(0, np.int64), np.empty(0, bool))
_ONE_BUCKET = Plan(np.zeros(1, np.int64), np.zeros(1, bool))
_MOST_PROJECTIONS_KEPT = 64
_WORKING_BYTES = 32  # What is made of each record that the file reads for itself.


class RecordHost(Host, Protocol):
    """What a record type supplies to reading."""

    @property
    def cache_policy(self) -> CachePolicy: ...

    @property
    def derived_fields(self) -> Mapping[str, Derived]: ...

    @property
    def field_dimensions(self) -> Mapping[str, tuple[str, ...]]: ...

    def refine(self, selection: Selection) -> Selection: ...


class RecordAccess(Access):
    """That of one section. The first's is the file's, and takes selections on any.

    Selections are refined only as they are scanned, as a test in one cannot be pickled.
    """

    _file: RecordHost

    def __init__(
        self, file: RecordHost, gate: Gate, kind: Kind, sections: Sequence[Section]
    ) -> None:
        self.section, layout = sections[0], sections[0].store.layout
        super().__init__(file, gate, layout.dtype)
        self._others: list[Any] = [type(self)(file, gate, kind, [one]) for one in sections[1:]]
        self.kind, self.store, names = kind, self.section.store, names_of(layout.dtype)
        self.rules = file.derived_fields
        """All the type's rules for derived fields."""
        self.derived = {
            name: file.derived_fields[name]
            for name in names
            if name not in layout.stored and name not in layout.constants
        }
        """The rules that hold in this file, whose fields are therefore not stored."""
        self.listed = {
            rule.source: self.section.container.table(
                f"values of {rule.source}", layout.dtype[rule.source]
            )
            for rule in file.derived_fields.values()
            if rule.source in names
        }
        """The distinct values of each field that others are derived from."""
        self._projections: dict[object, Projection] = {}

    @property
    def sections(self) -> list[Self]:
        """The access of each."""
        return [self, *self._others]

    def section_for(self, selection: Selection) -> Self:
        """The access of the one section that a selection is being refined for."""
        return self.sections[selection.sections[0]] if self._others and selection.sections else self

    def _field_dimensions(self) -> list[tuple[str, tuple[str, ...]]]:
        """A type may name those of fields that only some files have, in the first one's shape."""
        shapes = {name: self.record_dtype[name].shape for name in names_of(self.record_dtype)}
        models: dict[tuple[str, ...], tuple[int, ...]] = {}
        return [
            (name, own)
            for name, own in self._file.field_dimensions.items()
            if name in shapes and models.setdefault(own, shapes[name]) == shapes[name]
        ]

    @cached_property
    def dimensions(self) -> Mapping[str, int]:
        return {
            dimension: length
            for field, dimensions in self._field_dimensions()
            for dimension, length in zip(dimensions, self.record_dtype[field].shape, strict=True)
        }

    @property
    def nulls(self) -> Mapping[str, int]:
        """As the file's."""
        return self._file.nulls

    def refined(self, selection: Selection) -> Selection:
        """A selection in terms of this section's stored fields and dimensions."""
        is_alone = not self._others and not self.section.number
        selection = selection if is_alone else selection._replace(sections=(self.section.number,))
        if selection.excluded:
            selection = self.with_exclusions(selection, self._file.refine)
        return self._file.refine(selection)

    def stored_value(self, field: str, value: Any) -> Any:
        """What a user gives for a field, with any names that the type knows made into numbers."""
        return value

    def chosen_elements(self, selection: Selection) -> Callable[[Array], Array] | None:
        """Where a selection leaves only some of the kept elements: their mask, for any records."""
        return None

    def on_stored_fields(self, selection: Selection) -> Selection:
        """Restate conditions on derived fields, and keep nulls out of all conditions."""
        dtype, nulls = self.record_dtype, self._file.nulls
        for name in self.derived.keys() & selection.conditions.keys():
            source, compute = self.derived[name]
            values = self.values_of(source)
            allowed = selection.conditions[name].contains(compute(values).astype(dtype[name]))
            selection = selection.without(name).narrowed(source, self.choose(source, allowed))
        for name in nulls.keys() & selection.conditions.keys():
            null, domain = nulls[name], domain_of(dtype[name])
            around = (domain.least, null - 1), (null + 1, domain.most)
            selection = selection.narrowed(
                name, Intervals(tuple(p for p in around if p[0] <= p[1]))
            )
        return selection

    def values_of(self, source: str) -> Array:
        """The distinct values, ascending, of a field that others are derived from."""
        return self.listed[source].read()

    def choose(self, source: str, mask: Array) -> Intervals:
        """The condition that picks some of `values_of(source)`, in as few intervals as can be."""
        values = comparable(self.values_of(source))
        changes = np.diff(mask, prepend=False, append=False).nonzero()[0]
        lows, highs = values[changes[::2]], values[changes[1::2] - 1]
        return Intervals(tuple(zip(lows.tolist(), highs.tolist(), strict=True)))

    def kept_indices(self, dimension: str, selection: Selection) -> Array:
        """The indices along a dimension that a refined selection leaves."""
        return np.asarray(kept_along(dimension, self.dimensions[dimension], selection))

    def kept_elements(self, selection: Selection) -> dict[str, list[Array]]:
        """For each field with named dimensions, the `kept_indices` along each."""
        indices = {name: self.kept_indices(name, selection) for name in self.dimensions}
        return {
            field: [indices[dimension] for dimension in dimensions]
            for field, dimensions in self._field_dimensions()
        }

    def deleted_store(self) -> RecordStore | None:
        """Where deleted records wait, if any record has been deleted."""
        if DELETED not in self.section.container.state:
            return None
        with self.container.decoding("its catalog"):
            return RecordStore(self.section.container, self.gate.cache, DELETED)

    def page_reader(self, store: RecordStore | None = None) -> PageReader:
        """A reader of whole pages, of the live records unless another store is given."""
        return PageReader(self.store if store is None else store, self.derived, self.resources)

    def scan(self, selection: Selection, reuse: bool) -> Scan:
        with self.gate.lock:
            self.gate.settle()
            if not self._others:
                return self.own_scan(selection, reuse)
            alike = self.scans_of_one_shape(selection, reuse)
            return JoinedScan(alike) if len(alike) > 1 else alike[0]

    def own_scan(self, selection: Selection, reuse: bool) -> Scan:
        """With the lock held: the scan of this section alone."""
        return self.scan_store(self.store, self.refined(selection), reuse)[0]

    def scans_of_one_shape(self, selection: Selection, reuse: bool) -> list[Scan]:
        """With the lock held: those of the sections that a selection has records in."""
        alike, *others = self._by_shape(selection, reuse)
        if others:
            raise self.several_shapes([list(own) for own in (alike, *others)])
        return list(alike.values())

    def batches(self, selection: Selection, fields: Sequence[str]) -> Iterator[Array]:
        """Some scalar fields of a selection's records, for the file's own use."""
        plain = selection._replace(columns=tuple(dict.fromkeys(fields)), order=(), reduction=None)
        scan = self.scan(plain, False)
        width = max(scan.record_bytes, scan.dtype.itemsize) + _WORKING_BYTES
        spans = page_spans(scan.before, self.resources.batch_bytes // width)
        read = map_waves(lambda span: scan.read(span, Tally()), spans, self.resources.threads)
        return filter(len, read)

    def uniform(self, selection: Selection) -> list[Selection]:
        if not self._others:
            return [selection]
        with self.gate.lock:
            self.gate.settle()
            return [
                selection._replace(sections=tuple(own)) for own in self._by_shape(selection, False)
            ]

    def several_shapes(self, sections: list[list[int]]) -> ArgumentError:
        """The error for a window whose records come out in a shape for each list of sections."""
        shapes = dict.fromkeys(
            str(
                dict(self.sections[own[0]].dimensions)
                or shape_of(self.sections[own[0]].record_dtype)
            )
            for own in sections
        )
        return ArgumentError(
            f"the window's records have several shapes: {', '.join(shapes)}; "
            "narrow it to one, choose scalar columns, or iterate over it"
        )

    def has_match(self, scan: Scan) -> bool:
        """Whether a scan finds any record. This reads keys up to the first."""
        spans = page_spans(scan.before, self.resources.batch_bytes // max(1, scan.record_bytes))
        return any(scan.count(span, Tally()) for span in spans)

    def _by_shape(self, selection: Selection, reuse: bool) -> list[dict[int, Scan]]:
        """The scans of the sections by number, with those together whose records come out alike."""
        numbers = selection.sections or range(len(self.sections))
        scans = {number: self.sections[number].own_scan(selection, reuse) for number in numbers}
        found = {number: scan for number, scan in scans.items() if scan.before[-1]}
        if len({scan.dtype for scan in found.values()}) > 1:
            found = {number: scan for number, scan in found.items() if self.has_match(scan)}
        shapes: dict[DType, dict[int, Scan]] = {}
        for number, scan in (found or {numbers[0]: scans[numbers[0]]}).items():
            shapes.setdefault(scan.dtype, {})[number] = scan
        return list(shapes.values())

    def scan_store(
        self, store: RecordStore, selection: Selection, reuse: bool = False, keeps_keys: bool = True
    ) -> tuple[RecordScan, Array]:
        """Plan a refined selection on the live or the deleted records; give its buckets too."""
        wanted, plan = self._filter(store, selection), _NOTHING
        if wanted and len(store):
            plan = self._plan(selection, wanted) if store is self.store else _ONE_BUCKET
        keeps_keys = keeps_keys and self._file.cache_policy.keep_keys
        room = self.gate.cache.capacity if reuse or keeps_keys else 0
        pages, projection = store.pages_of(plan), self._project(store, selection)
        scan = RecordScan(store, pages, projection, wanted or Filter({}), Caching(room, reuse))
        return scan, plan.units

    def _filter(self, store: RecordStore, selection: Selection) -> Filter | None:
        """What is left to judge by the stored fields, or None if nothing can match."""
        conditions, possible = {}, True
        for name, allowed in selection.conditions.items():
            if name in store.layout.constants:
                possible = possible and allowed.contains(store.layout.constant(name))[0]
            elif name not in self.dimensions:
                if name not in store.layout.stored:
                    raise self._unrefined(name)
                conditions[name] = allowed
                possible = possible and bool(allowed.pairs)
        exclusions = []
        for unwanted in selection.exclusions:
            if trimmed := sorted(self.dimensions.keys() & unwanted.conditions.keys()):
                raise ArgumentError(f"a key that trims {trimmed} in that way cannot be excluded")
            if own := self._filter(store, unwanted):
                exclusions.append(own)
        return Filter(conditions, selection.tests, exclusions) if possible else None

    def _plan(self, selection: Selection, wanted: Filter) -> Plan:
        """A bucket that lies inside an exclusion is dropped, and one that meets it is an edge."""
        plan = (placement := self.section.placement).plan(selection)
        checked_buckets(placement, getattr(plan, "units", None), "plan")
        for conditions, tests, exceptions in wanted.exclusions:
            met = placement.plan(EVERYTHING._replace(conditions=conditions))
            plan = plan._replace(inside=plan.inside & ~np.isin(plan.units, met.units))
            if not tests and not exceptions and conditions.keys() <= met.placed | met.settled:
                inside = met.units if conditions.keys() <= met.settled else met.units[met.inside]
                plan = plan.only(~np.isin(plan.units, inside))
        return plan

    def _project(self, store: RecordStore, selection: Selection) -> Projection:
        trims = [(selection.conditions.get(d), selection.strides.get(d)) for d in self.dimensions]
        request = (self.gate.cache.epoch, store.name, selection.columns, *trims)
        projection = self._projections.get(request)
        if projection is None:
            columns = (
                names_of(self.record_dtype) if selection.columns is None else selection.columns
            )
            projection = Projection(
                store.layout, self.derived, columns, self.kept_elements(selection)
            )
            if len(self._projections) >= _MOST_PROJECTIONS_KEPT:
                self._projections.clear()
            self._projections[request] = projection
        return projection
