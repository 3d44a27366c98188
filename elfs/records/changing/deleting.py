"""The store in which deleted records wait. It has one bucket."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from elfs.records.changing.page_editor import PageEditor
from elfs.records.groups import tables_of
from elfs.records.layout import Layout
from elfs.records.store import BUCKET, COUNT, RecordStore
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array, join


def create_store(writer: ContainerWriter, name: str, layout: Layout, like: RecordStore) -> None:
    """Add an empty store of one bucket to a container."""
    writer.write_table(f"{name} buckets", BUCKET, [np.zeros(1, BUCKET)])
    writer.write_table(f"{name} counts", COUNT, [])
    for number in range(len(layout.groups)):
        for table, dtype in tables_of(layout, name, number):
            writer.write_table(table, dtype, [])
    writer.state[name] = {"layout": layout.to_state(), "count": 0}
    writer.state[name] |= {"page_size": like.page_size, "page_capacity": like.page_capacity}


@contextmanager
def in_whole_pages(deleted: PageEditor) -> Iterator[Callable[[Array], None]]:
    """Gives the function that adds records. It holds back a page until that is full."""
    store = deleted.store
    waiting: list[Array] = []
    held = int(deleted.unfilled(np.zeros(1, np.int64))[0])

    def write(spared: int) -> None:
        records = join(waiting, store.layout.dtype)
        count = len(records) - spared
        waiting[:] = [records[count:].copy()]
        deleted.append(np.zeros(count, np.int64), records[:count])

    def add(records: Array) -> None:
        nonlocal held
        waiting.append(records)
        held += len(records)
        if held >= store.page_capacity:
            held %= store.page_capacity
            write(held)

    yield add
    write(0)
    deleted.release_retired()
