"""The base of file types that hold records."""

import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from elfs.base.file import File
from elfs.base.handle import Handle, kept_internals
from elfs.devices import Path
from elfs.errors import ArgumentError
from elfs.records.access import RecordAccess
from elfs.records.derived import Derived
from elfs.records.kind import Kind
from elfs.records.placement import Placement
from elfs.records.reads import Pattern, Read, read_of
from elfs.records.section import Section
from elfs.records.sources.base import Source
from elfs.selecting.domains import is_ordered
from elfs.selecting.keys import Key
from elfs.selecting.selection import Selection
from elfs.selecting.units import MeasuredKey
from elfs.storage.container import Container
from elfs.storage.sections import add_section, count_sections, section_of
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.resources import DEFAULT_MEMORY, Progress, Resources, Size

if TYPE_CHECKING:
    from elfs.base.formats import Window
    from elfs.records.changing.all_changes import AllChanges
    from elfs.records.changing.changes import Changes
    from elfs.records.loading.creation import Recipe
    from elfs.storage.writer import ContainerWriter


class RecordFile(File):
    """Records in buckets of pages. A concrete type names the `Placement` that fills them."""

    placement_type: ClassVar[type[Placement]]
    """The `Placement` that says where records go."""

    split_policy: ClassVar[Any] = None
    """When to split, for a placement that leaves that open."""

    default_axes: ClassVar[tuple[str, ...]] = ()
    """The axes used when the caller names none."""

    derived_fields: ClassVar[Mapping[str, Derived]] = {}
    """Fields that are computed when read, and take no space.

    A source need not have them. If it does, and they break their rule, they are stored as given.
    """

    field_dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Names for the dimensions of array fields, by which a window can trim them."""

    _unlisted: ClassVar[tuple[str, ...]] = ("placement", "store")

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        self._sections = [self._section(number) for number in range(count_sections(container))]
        self.store = self._sections[0].store
        self._changes: dict[int, Changes] = {}
        """Those of each section that has been edited."""
        self.dtype = self.internals.record_dtype
        self.axes = tuple(container.state["axes"])

    @kept_internals
    def internals(self) -> RecordAccess:
        return RecordAccess(self, self._reading_gate(), self._record_kind(), self._sections)

    def _section(self, number: int) -> Section:
        return Section(self.container, number, self._cache, self._record_kind().placement_type)

    @classmethod
    def _field_encodings(cls, dtype: DType) -> Mapping[str, str]:
        """For fields that new files are to store in fewer bytes, the name of an `Encoding`."""
        return {}

    @classmethod
    def _keys_of_reads(cls, axes: Sequence[str]) -> Mapping[str, str]:
        """What `access` may name, and the file's spelling of each."""
        own = [*axes, *(name for names in cls.field_dimensions.values() for name in names)]
        return {name: name for name in own} | {a: b for a, b in cls.aliases.items() if b in own}

    @classmethod
    def _typical_reads(cls, access: Sequence[Pattern], sizes: Mapping[str, int]) -> list[Read]:
        """Those to fit a new file to, given the sizes of its axes and dimensions."""
        return [read_of(pattern, sizes) for pattern in access]

    @classmethod
    def _record_kind(cls) -> Kind:
        placement_type = getattr(cls, "placement_type", None)
        declared = cls.default_axes, cls.aliases, cls.derived_fields, cls._field_encodings
        fitting = cls.field_dimensions, cls._keys_of_reads, cls._typical_reads
        return Kind(cls.type_name, placement_type, *declared, cls._check_header, *fitting)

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
        access: Sequence[Pattern] | None = None,
    ) -> Self:
        """Write a new file from a structured array or an iterable of them, and return it open.

        `axes` are the keys that place the records, with the main sort key first. The file appears
        whole or not at all, and replaces an existing one only if `overwrite`. `access` lists
        typical reads, such as `{"time": 1, "channel": 4}`, to which a PLOP file is fitted.
        """
        from elfs.records.loading.creation import Recipe

        recipe = Recipe(axes, header, page_size, Resources.of(memory, threads), progress)
        return cls._from_recipe(path, records, recipe._replace(access=access), overwrite)

    @classmethod
    def _from_recipe(cls, path: Path, records: Any, recipe: "Recipe", overwrite: bool) -> Self:
        from elfs.records.loading.creation import from_records

        def kind_for(dtype: DType) -> Kind:
            return cls._type_for(dtype)._record_kind()  # noqa: SLF001

        fill = partial(from_records, kind_for, records, recipe)
        return cls._created(path, fill, recipe.resources, overwrite)

    @classmethod
    def create(
        cls, path: Path, dtype: Any, axes: Sequence[str] | None = None, **options: Any
    ) -> Self:
        """Write an empty file, and return it open for writing. Takes `from_records`' options."""
        try:
            empty = np.empty(0, dtype)
        except TypeError as error:
            raise ArgumentError(f"{dtype!r} is not a record type: {error}") from None
        file = cls.from_records(path, empty, axes, **options)
        file.writer()
        return file

    @classmethod
    def _type_for(cls, dtype: DType) -> type["RecordFile"]:
        """The class that new files of such records get: this one, or a subclass that suits them."""
        return cls

    def add_record(self, record: Any = None, /, **fields: Any) -> None:
        """Add one record: a tuple in the order of the fields, a dictionary, or keywords."""
        self._will_edit(None)
        self._edit_all().add_one(record, fields)

    def add_records(self, records: Array | Iterable[Array]) -> None:
        """Add a structured array, an iterable of them or a DataFrame. Fields match by name."""
        if hasattr(records, "iloc") and hasattr(records, "columns"):
            from elfs.records.sources.frames import records_of_frame

            records = records_of_frame(records, self.dtype, self.internals.fields, self.nulls)
        if not getattr(records, "has_any_shape", False):  # An observation brings its description.
            self._will_edit(None)
        self._edit_all().add(records)

    def update(self, window: "Window", /, **fields: Any) -> int:
        """Set fields of the window's records, and return how many records there were.

        Each is given a value, or a function that takes a batch of the records as they were and
        returns the new values. Of trimmed arrays, only the kept elements change.
        """
        self._will_edit([self.internals.fields[name] for name in fields])
        return self._edit_all().update(window, fields)

    def delete(self, window: "Window") -> int:
        """Hide the window's records until `restore` or `compact`; return how many there were."""
        return self._edit_all().delete(window)

    def restore(self, window: "Window") -> int:
        """Bring back the deleted records that the window selects; return how many there were."""
        return self._edit_all().restore(window)

    def compact(
        self,
        axes: Sequence[str] | None = None,
        *,
        page_size: Size | None = None,
        progress: Progress | None = None,
        access: Sequence[Pattern] | None = None,
    ) -> None:
        """Commit, by replacing the file with a newly partitioned one that has no free space.

        Deleted records are dropped for good. Readers keep the file that they opened. It is fitted
        to the same `access` as before, unless given another.
        """
        from elfs.records.loading.creation import Recipe, compacted

        with self._lock:
            self.writer()
            self._settle_changes()
            axes = self.axes if axes is None else axes
            recipe = Recipe(axes, self.header, page_size, self.resources, progress, access=access)
            self._replace_with(partial(compacted, self.internals, recipe))

    def _will_edit(self, fields: Collection[str] | None) -> None:
        """Learn that some fields may be about to change, or with None that records may be added."""

    def _edit_all(self) -> "AllChanges":
        from elfs.records.changing.all_changes import AllChanges

        with self._lock:
            self.writer()
            return AllChanges(
                [self._edit(number) for number in range(len(self._sections))], self._add_section
            )

    def _edit(self, number: int) -> "Changes":
        from elfs.records.changing.changes import Changes
        from elfs.records.changing.editor import Editor

        if number not in self._changes:
            access, writer = self.internals.sections[number], section_of(self.writer(), number)
            editor = Editor(access, writer, access.section.placement, self.split_policy)
            run = partial(Handle.run_change, weakref.proxy(self))
            self._changes[number] = Changes(access, editor, run)
        return self._changes[number]

    def _add_section(self, source: Source, progress: Progress) -> None:
        """Store records of a shape that the file does not have yet."""
        from elfs.records.loading.creation import load_section

        def store() -> None:
            writer = self.writer()
            load_section(
                add_section(writer),
                self._record_kind(),
                source,
                self.resources,
                (writer.state.get("chosen_page_size"), progress),
            )
            self._sections = [*self._sections, self._section(len(self._sections))]
            self._forget_cached()

        self.run_change(store)

    def _settle_changes(self) -> None:
        for changes in self._changes.values():
            changes.place_pending()

    def _save_changes(self, writer: "ContainerWriter") -> None:
        self._settle_changes()
        for number in self._changes:
            self._sections[number].placement.save(section_of(writer, number))

    def _end_scans(self) -> None:
        super()._end_scans()
        for section in self._sections:
            section.store.version += 1

    @property
    def placement(self) -> Placement:
        """How records are assigned to buckets, in the first section."""
        return self._sections[0].placement

    def __len__(self) -> int:
        pending = sum(changes.pending for changes in self._changes.values())
        return sum(len(section.store) for section in self._sections) + pending

    def summary(self) -> str:
        return f"{len(self):,} records by {', '.join(self.axes)}"

    def define_keys(self) -> dict[str, Key]:
        types = {name: self.dtype[name] for name in names_of(self.dtype)}
        types |= dict.fromkeys(self.internals.dimensions, np.dtype(np.int64))
        file = weakref.proxy(self)  # Dropping the file must free its lock at once.
        return {
            name: MeasuredKey(name, dtype, lambda field: file.units.get(field))
            for name, dtype in types.items()
            if is_ordered(dtype)
        }

    def refine(self, selection: Selection) -> Selection:
        """Restate conditions on keys that are neither fields nor dimensions in terms of those."""
        return self.internals.section_for(selection).on_stored_fields(selection)

    def _find_data_damage(self) -> Iterator[str]:
        size = 2 * self.resources.batch_bytes
        for access in self.internals.sections:
            yield from access.store.find_damage(size)
            if (deleted := access.deleted_store()) is not None:
                yield from deleted.find_damage(size)

    def report_stats(self) -> dict[str, Any]:
        """How many pages there are and how full, with sizes in bytes."""
        with self._lock:
            self.check_open()
            self._settle_changes()
            with self.container.decoding("its partition"):
                own = self.placement.report_stats()
            stats = self.store.report_stats(own["primary_pages"]) | own
            sections, stored = self.internals.sections, self.store.layout.stored
            if blocks := {name: len(parts) for name, parts in stored.items() if len(parts) > 1}:
                stats["blocks"] = blocks
            if access := self.container.state.get("access"):
                stats["access"] = [dict(one) for one in access]
            stats["deleted_records"] = sum(len(one.deleted_store() or ()) for one in sections)
            if len(sections) > 1:  # The other figures are those of the first.
                required = sum(one.store.stored_bytes() for one in sections)
                stats |= {
                    "records": len(self),
                    "shapes": len(sections),
                    "storage_required": required,
                }
                stats["storage_utilization"] = required / stats["storage_used"]
            return stats | {"conversion_seconds": self.container.state.get("conversion_seconds")}
