"""The changes that users ask of a record file.

Each first runs all of the user's code and checks all of the user's values, and only then touches
the file. A mistake thus changes nothing, and leaves earlier uncommitted work intact.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from elfs import kernels
from elfs.base.formats import Window
from elfs.errors import ArgumentError
from elfs.records.access import RecordAccess
from elfs.records.changing.deleting import create_store, in_whole_pages
from elfs.records.changing.editor import NO_BUCKETS, Editor, Matches, matching_pages, remove_matches
from elfs.records.changing.page_editor import PageEditor
from elfs.records.changing.signing import Signing
from elfs.records.layout import Layout, is_storable
from elfs.records.nulls import filled, masked
from elfs.records.sources.base import MemorySource, Source, structured_batches
from elfs.records.sources.conforming import ConvertedSource, conform, has_fields_of
from elfs.records.sources.spool import Spool
from elfs.records.store import DELETED, page_spans
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, DType, names_of, subset
from elfs.support.resources import Progress, no_progress

RunChange = Callable[[Callable[[], Any]], Any]
"""The handle's `run_change`. It must not keep the handle alive."""

Kept = Mapping[str, Sequence[Array]]
Prepared = tuple[int, Callable[[], None]]
"""How many records a change touches, and the call that makes it."""


def selection_to_change(window: Window, file: RecordAccess) -> Selection:
    """That of a window which can say what to change in a file, with all columns."""
    if not hasattr(window, "selection"):
        raise ArgumentError(f"expected a QueryWindow, not a {type(window).__name__}")
    if window.file.container is not file.container:
        raise ArgumentError("the window is on another file, or another handle of this one")
    return window.selection()._replace(columns=None)


class Changes:
    """Carries out the writing methods of a `RecordFile`, for one of its sections."""

    def __init__(self, file: RecordAccess, editor: Editor, run_change: RunChange) -> None:
        self._file, self._editor, self._run_change = file, editor, run_change
        self.lock, self.dtype = file.gate.lock, file.record_dtype

    @property
    def pending(self) -> int:
        """How many records have been added but not yet placed."""
        return len(self._editor.pending)

    def place_pending(self) -> None:
        """Store the records that have been added."""
        if self.pending:
            self._run_change(self._editor.place_pending)

    def named(self, record: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `RecordFile.add_record`, as values by name."""
        names = names_of(self._file.record_dtype)
        if isinstance(record, np.void | np.ndarray) and record.dtype.names and record.size == 1:
            record = {name: record.reshape(())[name] for name in record.dtype.names}
        elif isinstance(record, tuple | list) and len(record) == len(names):
            record = dict(zip(names, record, strict=True))
        elif record is not None and not isinstance(record, Mapping):
            raise ArgumentError(f"a record has one value for each of {list(names)}")
        return {**(record or {}), **fields}

    def add_one(self, values: Mapping[str, Any]) -> None:
        """See `RecordFile.add_record`."""
        self._add([self._conform(values, 1)])

    def add(self, records: Any) -> None:
        """See `RecordFile.add_records`."""
        if isinstance(records, np.ndarray) and self._editor.is_many(records.size):
            [plain] = structured_batches(records)
            if is_storable(plain.dtype):
                self.add_source(MemorySource(plain))
                return
        self.add_checked(self.checked(structured_batches(records)))

    def checked(self, batches: Iterable[Array], spool: Spool | None = None) -> Spool:
        """Set records aside in the file's types, after any that are in `spool`."""
        step, spool = self._editor.pages.batch, self._editor.spool() if spool is None else spool
        for batch in batches:
            for start in range(0, len(batch), step):
                spool.append(self._conform_batch(batch[start : start + step]))
        return spool

    def add_checked(self, spool: Spool) -> None:
        """Take over such records."""
        self._run_change(partial(self._set_aside, spool))

    def add_source(self, source: Source, progress: Progress = no_progress) -> None:
        """Add records that can be read again, and so need not be set aside."""
        file, editor = self._file, self._editor
        checked = ConvertedSource(source, file.record_dtype, self._conform_batch)
        if not editor.is_many(len(source)):
            self._add(checked.read(*span) for span in checked.spans(file.resources.batch_bytes))
            progress("Partitioning", len(source), len(source))
            return
        is_ready = has_fields_of(source.dtype, file.record_dtype)
        survey = editor.survey(source if is_ready else checked, progress)
        if not survey.derived.keys() >= file.derived.keys():
            survey = editor.survey(checked)  # Names the mistake.

        def store() -> None:
            editor.place_pending()
            editor.settle(editor.load(survey, progress), NO_BUCKETS)

        self._run_change(store)

    def _add(self, batches: Iterable[Array]) -> None:
        self.add_checked(self._editor.spool(batches))

    def _set_aside(self, checked: Spool) -> None:
        if not self.pending:
            self._editor.pending, checked = checked, self._editor.pending
        for batch in checked:
            self._editor.pending.append(batch)
        checked.close()

    def _conform_batch(self, batch: Array) -> Array:
        return self._conform({name: batch[name] for name in names_of(batch.dtype)}, len(batch))

    def _conform(self, columns: Mapping[str, Any], count: int) -> Array:
        file = self._file
        columns = {name: file.stored_value(file.fields[name], one) for name, one in columns.items()}
        return conform(columns, count, file.record_dtype, file.fields, file.derived)

    def updating(self, window: Window, values: Mapping[str, Any]) -> Prepared:
        """Prepare a `RecordFile.update`. The lock is held until it is made."""
        file, editor = self._file, self._editor
        values = {file.fields[name]: value for name, value in values.items()}
        values = {name: file.stored_value(name, value) for name, value in values.items()}
        for name in values.keys() & file.derived.keys():
            raise ArgumentError(f"{name!r} follows from {file.derived[name].source!r}; update that")
        if not values:
            raise ArgumentError("name the fields to change, as in update(window, weight=0)")
        selection = self._selection(window, whole_records=False)
        matches = file.scan_store(file.store, selection)
        values = {name: one for name, one in values.items() if matches[0].dtype[name].itemsize}
        if not values:  # The window keeps none of their elements.
            return 0, lambda: None
        if chosen := file.chosen_elements(window.selection()):
            trimmed = file.kept_elements(selection)
            values = {
                name: self._only_where(chosen, name, one) if name in trimmed else one
                for name, one in values.items()
            }
        prepare = self._overwriting if values.keys().isdisjoint(editor.axes) else self._moving
        count, change = prepare(matches, file.kept_elements(selection), values)
        matches[0].check_unchanged()
        return count, partial(self._run_change, change)

    def _only_where(self, chosen: Callable[[Array], Array], name: str, value: Any) -> Any:
        """A function that leaves the other elements as they are."""

        def merged(shown: Array) -> Array:
            plain = np.asarray(shown)
            new = self._new(plain, {name: value}, subset(plain.dtype, [name]))
            return np.where(chosen(plain), new[name], plain[name])

        return merged

    def sign(self, signing: Signing) -> int:
        """Flip the signs that are to be, and count them."""
        return self._run_change(partial(signing.apply, self._editor.pages))  # type: ignore[no-any-return]

    def _overwriting(self, matches: Matches, kept: Kept, values: Mapping[str, Any]) -> Prepared:
        """Only the new values are set aside, and only once if they are the same for all."""
        scan, editor = matches[0], self._editor
        dtype, is_shared = subset(scan.dtype, list(values)), not any(map(callable, values.values()))
        step = self._file.resources.batch_bytes // max(scan.record_bytes, scan.dtype.itemsize)
        spans = page_spans(scan.before, step)
        if is_shared:
            count = sum(scan.count(span, Tally()) for span in spans)
            shown: Iterable[Array] = [np.empty(min(count, 1), scan.dtype)]
        else:
            shown = (scan.read(span, Tally()) for span in spans)
        new = editor.spool((self._new(one, values, dtype) for one in shown if len(one)), dtype)
        change = partial(editor.overwrite, matches, new, is_shared, kept)
        return count if is_shared else len(new), change

    def _moving(self, matches: Matches, kept: Kept, values: Mapping[str, Any]) -> Prepared:
        editor, shown_type = self._editor, matches[0].dtype
        changed = editor.spool(
            self._revised(kernels.take_rows(records, mask.nonzero()[0]), shown_type, kept, values)
            for _, _, records, mask in matching_pages(editor.pages, matches[0])
        )

        def move() -> None:
            shrunk = editor.remove(matches, lambda batch: None)
            editor.settle(editor.add(changed), shrunk)

        return len(changed), move

    def _revised(
        self, records: Array, shown_type: DType, kept: Kept, values: Mapping[str, Any]
    ) -> Array:
        """Whole records with new values."""
        places: dict[str, Any] = {
            name: (slice(None), *np.ix_(*along)) for name, along in kept.items()
        }
        shown = np.empty(len(records), shown_type)
        for name in names_of(shown.dtype):
            shown[name] = records[name][places.get(name, ...)]
        new = self._new(shown, values, subset(shown_type, list(values)))
        for name in values:
            records[name][places.get(name, ...)] = new[name]
        for name, (source, compute) in self._file.derived.items():
            records[name] = compute(np.ascontiguousarray(records[source]))
        return records

    def _new(self, shown: Array, values: Mapping[str, Any], dtype: DType) -> Array:
        """The new values, which functions compute from the records as the window trims them."""
        nulls, new = self._file.nulls, np.empty(len(shown), dtype)
        shown.flags.writeable = False
        for name, value in values.items():
            if not callable(value):
                new[name] = filled(value, name, dtype[name], nulls, 1)
            elif (found := value(masked(shown, nulls))) is None:
                raise ArgumentError(f"the function for {name!r} returned nothing")
            else:
                new[name] = filled(found, name, dtype[name], nulls, len(shown))
        return new

    def deleting(self, window: Window) -> Callable[[], int]:
        """Prepare a `RecordFile.delete`."""
        return partial(self._move, self._delete, self._selection(window, whole_records=True))

    def restoring(self, window: Window) -> Callable[[], int]:
        """Prepare a `RecordFile.restore`."""
        return partial(self._move, self._restore, self._selection(window, whole_records=True))

    def _move(self, work: Callable[[Selection], None], selection: Selection) -> int:
        """Move records between the live and the deleted ones, and count them."""
        before = len(self._file.store)
        self._run_change(partial(work, selection))
        return abs(len(self._file.store) - before)

    def _delete(self, selection: Selection) -> None:
        file, editor = self._file, self._editor
        with in_whole_pages(self._deleted()) as receive:
            shrunk = editor.remove(file.scan_store(file.store, selection), receive)
        editor.settle(NO_BUCKETS, shrunk)

    def _restore(self, selection: Selection) -> None:
        deleted = self._deleted()
        matches = self._file.scan_store(deleted.store, selection)
        remove_matches(deleted, matches, self._editor.pending.append)
        self._editor.place_pending()

    def _deleted(self) -> PageEditor:
        """Deleted records move to a store of their own, so that queries pay nothing for them."""
        file, writer = self._file, self._editor.writer
        if DELETED not in writer.state:
            layout = Layout.choose(
                file.record_dtype, self._editor.axes, {}, file.derived, file.store.layout.encoded
            )
            create_store(writer, DELETED, layout, like=file.store)
        store = file.deleted_store()
        assert store is not None
        return PageEditor(store, writer, file.derived, file.resources)

    def _selection(self, window: Window, whole_records: bool) -> Selection:
        file = self._file
        selection = file.refined(selection_to_change(window, file))
        trimmed = file.dimensions.keys() & {*selection.conditions, *selection.strides}
        if whole_records and trimmed:
            raise ArgumentError(
                f"the window trims {sorted(trimmed)}, but only whole records are deleted or "
                "restored; for some of their elements, use flag or update"
            )
        return selection
