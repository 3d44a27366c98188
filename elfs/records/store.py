"""The pages of a record file, and the buckets that they belong to."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np

from elfs import kernels
from elfs.kernels.passing import Stream
from elfs.records.groups import EncodedPages, GroupPages, group_table
from elfs.records.layout import Layout
from elfs.selecting.selection import Plan
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.supply import DirectStreams
from elfs.support.ndarrays import Array, spread
from elfs.support.parallel import map_all

BUCKET = np.dtype(("<u4", (3,)))
"""A bucket's first page, its depth in pages, and how many page numbers are reserved for it."""

COUNT = np.dtype("<u4")

_MOST_TABLES_AT_ONCE, _MOST_DIRECT_KEPT = 8, 64

LIVE, DELETED = "records", "deleted"


class RecordStore:
    """A bucket is a chain of pages: its primary page, then any extents. An empty one has none.

    A page holds the same records in each column group, packed without padding.
    """

    def __init__(self, container: Container, cache: PageCache, name: str = LIVE) -> None:
        self.name = name
        self.state = state = container.state[name]
        self._container = container
        self._cache, self.least_read = cache, container.device.least_read
        self.page_size = int(state["page_size"])
        self.page_capacity = int(state["page_capacity"])
        self.buckets = container.table(f"{name} buckets", BUCKET)
        self.counts = container.table(f"{name} counts", COUNT)
        self.version = 0
        """Rises with every change, which ends the scans under way."""
        self.load_layout()
        if (
            not 0 <= len(self) * self.layout.plain_width <= container.used()
            or self.page_capacity < 1
        ):
            raise container.damaged("it counts more records than it has room for")

    def load_layout(self) -> None:
        """Take up the layout in `state`."""
        self.layout = Layout.from_state(self.state["layout"])
        self.groups = [self._group(*numbered) for numbered in enumerate(self.layout.widths)]
        self._direct: dict[tuple[int, ...], DirectStreams] = {}

    def direct_streams(
        self, groups: tuple[int, ...], pages: Array
    ) -> list[tuple[Stream, ...]] | None:
        """Those of each group, if a pass can read these pages of all of them for itself."""
        if (found := self._direct.get(groups)) is None:
            if len(self._direct) >= _MOST_DIRECT_KEPT:
                self._direct.clear()
            supplies = [self.groups[group].supplies for group in groups]
            found = self._direct[groups] = DirectStreams(supplies, self._cache, len(self.counts))
        return found.of(pages)

    def _group(self, number: int, width: int) -> GroupPages:
        place = self._container, group_table(self.name, number), width, self._cache
        encoding = self.layout.encodings.get(number)
        return EncodedPages(*place, encoding) if encoding else GroupPages(*place)

    def decoding(self) -> AbstractContextManager[None]:
        """Report as damage any failure to make sense of its pages."""
        return self._container.decoding(f"a page of {self.name}")

    def stored_bytes(self) -> int:
        """Those of all the pages."""
        return len(self) * self.layout.plain_width + int(self.state.get("encoded_bytes", 0))

    def __len__(self) -> int:
        return int(self.state["count"])

    def pages_of(self, plan: Plan) -> Plan:
        """The plan of pages for a plan of buckets."""
        if self.state.get("page_is_bucket"):
            return plan
        firsts, depths, _ = self.buckets.take(plan.units).astype(np.int64).T
        if depths.sum() > len(self.counts):
            raise self._container.damaged("its buckets have more pages than exist")
        plan = plan._replace(units=spread(firsts, depths), inside=plan.inside.repeat(depths))
        if plan.slice_ends is not None:
            plan = plan._replace(slice_ends=depths.cumsum()[plan.slice_ends - 1])
        return plan

    def load_tables(self, pages: Array, groups: Iterable[int]) -> None:
        """On a slow device, fetch side by side what these pages will need from the tables."""
        if self.least_read:
            loads: list[Callable[[Array], object]] = [self.counts.take]
            loads += [self.groups[group].load_tables for group in groups]
            map_all(lambda load: load(pages), loads, min(len(loads), _MOST_TABLES_AT_ONCE))

    def records_before(self, pages: Array) -> Array:
        """The records before each of these pages, and in all."""
        before, total = kernels.total_rows(self.counts.view(pages), pages)
        if not 0 <= total <= len(self):
            raise self._container.damaged("its pages have more records than exist")
        return before

    def find_damage(self, batch_bytes: int) -> Iterator[str]:
        """Name the damaged pages."""
        pages = np.flatnonzero(self.counts.read())
        before = self.records_before(pages)
        for group, width in zip(self.groups, self.layout.widths, strict=True):
            for span in page_spans(before, max(self.page_capacity, batch_bytes // width)):
                counts = np.diff(before[span.start : span.stop + 1])
                yield from group.find_damage(pages[span], counts)

    def report_stats(self, buckets_in_use: int) -> dict[str, Any]:
        """The figures of `report_stats` that do not depend on placement."""
        depths = self.buckets.read()[:, 1].astype(np.int64)
        filled = depths[depths > 0]
        pages = self.pages_of(Plan.of(np.arange(len(depths)))).units
        record_depths = int(np.dot(spread(np.ones_like(filled), filled), self.counts.take(pages)))
        record_size = sum(self.layout.widths)
        required, used = self.stored_bytes(), self._container.used()
        return {
            "records": len(self),
            "record_size": record_size,
            "page_size": self.page_size,
            "records_per_page": self.page_capacity,
            "column_groups": len(self.groups),
            "primary_pages": buckets_in_use,
            "extent_pages": len(pages) - len(filled),
            "empty_pages": buckets_in_use - len(filled),
            "storage_used": used,
            "storage_required": required,
            "storage_utilization": required / used,
            "max_bucket_depth": int(depths.max(initial=0)),
            "buckets_deeper_than_2": int(np.count_nonzero(depths > 2)),
            "mean_bucket_depth": len(pages) / max(1, len(filled)),
            "mean_record_depth": record_depths / max(1, len(self)),
        }


def page_spans(before: Array, most: int) -> list[slice]:
    """Runs of pages of about `most` records each, given the records before each page."""
    cuts = before.searchsorted(np.arange(0, before[-1], max(1, most)))
    return [slice(*span) for span in pairwise(np.unique([*cuts, len(before) - 1]).tolist())]
