"""Bulk loading: after a survey, records are sorted by bucket and written as packed pages."""

from collections.abc import Generator
from contextlib import closing
from functools import partial

import numpy as np

from elfs.errors import ArgumentError
from elfs.records.kind import Kind
from elfs.records.layout import Layout
from elfs.records.loading.bucket_sorter import (
    BucketSorter,
    Stage,
    beside_tables,
    placed,
    with_bucket,
)
from elfs.records.loading.page_writer import PageWriter, Paging
from elfs.records.placement import Placement, checked_placement
from elfs.records.sources.survey import Survey
from elfs.storage.writer import ContainerWriter
from elfs.support.resources import DEFAULT_MEMORY, MIB, Progress

LARGEST_PAGE = 16 * MIB
_FEWEST_RECORDS = 16
_PAGES_IN_FLIGHT = 4  # They count only where records are very wide.
_FEWEST_POINTERS, _MOST_POINTERS = 1 << 16, 1 << 21


def default_page_size(
    layout: Layout, records: int, block_size: int, memory: int = DEFAULT_MEMORY
) -> int:
    """One block, or more where pages would hold very few records or be very many.

    Bounding their number bounds the memory that tables and plans take.
    """
    parts = 2 * records * len(layout.groups)
    affordable = min(
        parts // max(_FEWEST_POINTERS, memory // 256), memory // 64 // sum(layout.widths)
    )
    fewest = max(_FEWEST_RECORDS, parts // _MOST_POINTERS, affordable)
    return min(LARGEST_PAGE, max(block_size, fewest * max(layout.widths)))


def page_capacity(layout: Layout, page_size: int) -> int:
    """The most records in a page: `page_size` bounds the widest group's share of it."""
    return max(1, min(page_size // max(layout.widths), LARGEST_PAGE // sum(layout.widths)))


def check_page_size(page_size: int | None) -> None:
    """Refuse an impossible choice, before any time is spent on a survey."""
    if page_size is not None and not 1 <= page_size <= LARGEST_PAGE:
        raise ArgumentError(f"page_size must be between 1 byte and 16 MiB, not {page_size:,}")


def bulk_load(
    writer: ContainerWriter,
    survey: Survey,
    kind: Kind,
    page_size: int | None,
    progress: Progress,
) -> None:
    """Write the surveyed records, spilling them if they exceed the memory budget."""
    source, resources = survey.source, survey.resources
    placement_type, encoded = kind.placement_type, kind.field_encodings(source.dtype)
    assert placement_type is not None
    layout = Layout.choose(source.dtype, survey.axes, survey.constants, survey.derived, encoded)
    block_size = writer.device.geometry.page_unit
    # On a disk that is laid out by track, a larger page might not fit one.
    memory = DEFAULT_MEMORY if writer.device.geometry.depth else resources.memory
    page_size = page_size or default_page_size(layout, len(source), block_size, memory)
    capacity = page_capacity(layout, page_size)
    placement = placement_type.fit(survey, capacity, **writer.state.get("placement_options", {}))
    checked_placement(placement, placement_type, "fit")
    all_sizes = []
    homes = placement.homes(writer, capacity * sum(layout.widths))
    pages = PageWriter(writer, Paging(layout, page_size, capacity, homes), len(source), resources)
    with closing(_sorted(survey, layout, placement, capacity, progress)) as stages:
        for sizes, take in stages:
            all_sizes.append(sizes)
            pages.write(sizes, take, progress)
    pages.finish()
    placement.loaded(np.concatenate(all_sizes))
    placement.save(writer)
    for name, distribution in survey.listed.items():
        writer.write_table(f"values of {name}", source.dtype[name], [distribution.counted()[0]])


def _sorted(
    survey: Survey, layout: Layout, placement: Placement, capacity: int, progress: Progress
) -> Generator[Stage, None, None]:
    dtype = with_bucket(layout)
    if (cluster := survey.source.cluster) is not None:
        from elfs.records.loading.shuffle import shuffle

        return shuffle(cluster, survey, dtype, placement, progress)
    least = np.append(placement.least_buckets(survey.minima)[1:], placement.bucket_count)
    floors = np.minimum.accumulate(least[::-1])[::-1]
    read = partial(placed, survey.source, dtype, placement)
    resources = survey.resources.less(_PAGES_IN_FLIGHT * capacity * dtype.itemsize)
    sorter = BucketSorter(dtype, beside_tables(resources, placement.bucket_count), survey.folder)
    return sorter.sort(read, survey.spans, floors, progress)
