"""The pages of a record file, and the buckets that they belong to."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from elfs.arrays import Array, running_total, spread
from elfs.records.layout import Layout
from elfs.selection import Plan
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.pages import PageSet

BUCKET = np.dtype(("<u4", (2,)))
"""A bucket's first page, and its depth: how many pages it has."""

COUNT = np.dtype("<u4")


class RecordStore:
    """A bucket is a run of pages: its primary page, then any extents. An empty one has none.

    A page holds the same records in each column group, packed without padding.
    """

    def __init__(self, container: Container, cache: PageCache) -> None:
        state = container.state["records"]
        self._container = container
        self.layout = Layout.from_state(state["layout"])
        self.record_count = int(state["count"])
        self.page_size = int(state["page_size"])
        self.page_capacity = int(state["page_capacity"])
        self._page_is_bucket = bool(state["page_is_bucket"])
        self._buckets = container.table("buckets", BUCKET)
        self._counts = container.table("counts", COUNT)
        self.bucket_count = len(self._buckets)
        self.groups = [
            PageSet(container, f"group {number}", cache)
            for number in range(len(self.layout.groups))
        ]
        if not 0 <= self.record_count * sum(self.layout.widths) <= container.size:
            raise container.damaged("it counts more records than it has room for")

    def pages_of(self, plan: Plan) -> tuple[Plan, Array]:
        """A plan of pages for one of buckets, and the records before each page and in all."""
        if not self._page_is_bucket:
            firsts, depths = self._buckets.take(plan.units).astype(np.int64).T
            if depths.sum() > len(self._counts):
                raise self._container.damaged("its buckets have more pages than exist")
            plan = plan._replace(units=spread(firsts, depths), inside=plan.inside.repeat(depths))
            if plan.slice_ends is not None:
                plan = plan._replace(slice_ends=depths.cumsum()[plan.slice_ends - 1])
        before = running_total(self._counts.take(plan.units))
        if before[-1] > self.record_count:
            raise self._container.damaged("its pages have more records than exist")
        return plan, before

    def find_damage(self) -> Iterator[str]:
        """Name the damaged pages."""
        everything = np.arange(self.bucket_count)
        counts = np.diff(self.pages_of(Plan(everything, np.ones(len(everything), bool)))[1])
        for pages, width in zip(self.groups, self.layout.widths, strict=True):
            yield from pages.find_damage(counts * width)

    def report_stats(self) -> dict[str, Any]:
        """The figures of the ELFS paper's Table 1 that do not depend on placement."""
        depths = self._buckets.read()[:, 1].astype(np.int64)
        filled = depths[depths > 0]
        counts = self._counts.read()
        record_depths = int(np.dot(spread(np.ones_like(filled), filled), counts))
        record_size = sum(self.layout.widths)
        required = record_size * self.record_count
        return {
            "records": self.record_count,
            "record_size": record_size,
            "page_size": self.page_size,
            "records_per_page": self.page_capacity,
            "column_groups": len(self.groups),
            "primary_pages": len(depths),
            "extent_pages": len(counts) - len(filled),
            "empty_pages": len(depths) - len(filled),
            "storage_used": self._container.size,
            "storage_required": required,
            "storage_utilization": required / self._container.size,
            "max_bucket_depth": int(depths.max(initial=0)),
            "buckets_deeper_than_2": int(np.count_nonzero(depths > 2)),
            "mean_bucket_depth": len(counts) / max(1, len(filled)),
            "mean_record_depth": record_depths / max(1, self.record_count),
        }
