"""Writes the intact pages of a record file again."""

from typing import Any

import numpy as np

from elfs.devices.draft import Draft
from elfs.errors import UNREADABLE
from elfs.records.access import RecordAccess
from elfs.records.changing.deleting import create_store, in_whole_pages
from elfs.records.changing.page_editor import PageEditor
from elfs.records.file import RecordFile
from elfs.records.loading.creation import Recipe, fill
from elfs.records.reading.page_reader import PageReader, PageSource
from elfs.records.sources.sectioned import SectionedSource
from elfs.records.store import COUNT, DELETED, RecordStore, page_spans
from elfs.storage.cache import PageCache
from elfs.storage.sections import section_of
from elfs.storage.table import rows_per_leaf
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array
from elfs.tools.salvaging.report import Salvage, noting


def save_records(
    file: RecordFile, draft: Draft, header: dict[str, Any], losses: list[str]
) -> tuple[ContainerWriter, Salvage]:
    """Write the records of every intact page, and the deleted ones."""
    readers = (section.page_reader() for section in file.internals.sections)
    source = SectionedSource(
        [PageSource(one, _intact_pages(one, losses)) for one in readers], {}, ()
    )
    state = file.container.state
    page_size, access = state.get("chosen_page_size"), state.get("access")
    recipe = Recipe(file.axes, header, page_size, file.resources, None, access=access)
    writer = fill(draft, file.internals.kind, source, recipe)
    for number, section in enumerate(file.internals.sections):
        if (deleted := section.deleted_store()) is not None:
            _copy_deleted(section, deleted, section_of(writer, number), losses)
    return writer, Salvage(len(source), len(file) - len(source), losses)


def _intact_pages(reader: PageReader, losses: list[str]) -> Array:
    """Goes by the table of pages, so that a damaged partition or bucket table loses nothing."""
    store, intact = reader.store, [np.empty(0, np.int64)]

    def try_pages(pages: Array) -> None:
        try:
            reader.read(pages)
            intact.append(pages)
        except UNREADABLE:
            if len(pages) == 1:
                losses.append(
                    f"page {pages[0]} of {store.name}, with {store.counts.take(pages)[0]} records"
                )
            else:
                for half in np.array_split(pages, 2):
                    try_pages(half)

    for first in range(0, len(store.counts), rows_per_leaf(COUNT)):
        pages = np.arange(first, min(len(store.counts), first + rows_per_leaf(COUNT)))
        with noting(
            f"pages {first} to {pages[-1]} of {store.name}, whose sizes are unknown", losses
        ):
            pages = pages[store.counts.take(pages) > 0]
            for span in page_spans(store.records_before(pages), reader.batch):
                try_pages(pages[span])
    return np.concatenate(intact)


def _copy_deleted(
    file: RecordAccess, deleted: RecordStore, writer: ContainerWriter, losses: list[str]
) -> None:
    reader = file.page_reader(deleted)
    create_store(writer, DELETED, deleted.layout, like=deleted)
    copy = PageEditor(
        RecordStore(writer, PageCache(0), DELETED), writer, file.derived, file.resources
    )
    with in_whole_pages(copy) as add:
        for batch in reader.batches(_intact_pages(reader, losses)):
            add(batch)
