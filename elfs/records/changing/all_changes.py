"""Takes each change to the sections that it concerns, checking all before any is touched."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from elfs.base.formats import Window
from elfs.records.changing.changes import Changes
from elfs.records.layout import Shape, shape_of
from elfs.records.sources.base import Source, structured_batches
from elfs.records.sources.conforming import Rereadable
from elfs.support.resources import Progress


class AllChanges:
    """Records go to the section of their shape. With no such, the first says what is wrong."""

    def __init__(
        self, sections: Sequence[Changes], add_section: Callable[[Source, Progress], None]
    ) -> None:
        self._sections, self._add_section = sections, add_section
        self._by_shape = {shape_of(one.dtype): one for one in reversed(sections)}

    def add_one(self, record: Any, fields: Mapping[str, Any]) -> None:
        """See `RecordFile.add_record`."""
        given = self._sections[0].named(record, fields)
        shapes = (np.shape(given[name]) for name in sorted(given)) if self._sections[1:] else ()
        self._for(tuple(filter(None, shapes))).add_one(given)

    def add(self, records: Any) -> None:
        """See `RecordFile.add_records`. A source that may bring new shapes says so."""
        if isinstance(records, Rereadable):
            for source in records.source.sections():
                if records.has_any_shape and shape_of(source.dtype) not in self._by_shape:
                    self._add_section(source, records.progress)
                else:
                    self._for(shape_of(source.dtype)).add_source(source, records.progress)
        elif len(self._sections) == 1:
            self._sections[0].add(records)
        elif isinstance(records, np.ndarray):
            self._for(shape_of(records.dtype)).add(records)
        else:
            spools = {section: section.checked(()) for section in self._sections}
            for batch in structured_batches(records):
                section = self._for(shape_of(batch.dtype))
                section.checked([batch], spools[section])
            for section, spool in spools.items():
                section.add_checked(spool)

    def update(self, window: Window, values: Mapping[str, Any]) -> int:
        """See `RecordFile.update`."""
        with self._sections[0].lock:
            prepared = [section.updating(window, values) for section in self._settled()]
            for _, change in prepared:
                change()
        return sum(count for count, _ in prepared)

    def delete(self, window: Window) -> int:
        """See `RecordFile.delete`."""
        return self._move(Changes.deleting, window)

    def restore(self, window: Window) -> int:
        """See `RecordFile.restore`."""
        return self._move(Changes.restoring, window)

    def _move(self, prepare: Callable[[Changes, Window], Callable[[], int]], window: Window) -> int:
        with self._sections[0].lock:
            moves = [prepare(section, window) for section in self._settled()]
            return sum(move() for move in moves)

    def _settled(self) -> Sequence[Changes]:
        for section in self._sections:
            section.place_pending()
        return self._sections

    def _for(self, shape: Shape) -> Changes:
        return self._by_shape.get(shape, self._sections[0])
