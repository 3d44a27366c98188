"""Bulk loading: after a survey, records are sorted by bucket and written as packed pages."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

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
from elfs.records.reads import Pattern, Wishes
from elfs.records.sources.distribution import Distribution
from elfs.records.sources.survey import Survey
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import names_of
from elfs.support.resources import DEFAULT_MEMORY, MIB, Progress

LARGEST_PAGE = 16 * MIB
_FEWEST_RECORDS = 16
_WORTH_FITTING = 4 * MIB  # A smaller file is read at once, and is likely to grow.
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


class Given(NamedTuple):
    """What the caller and the device say of a new file's pages."""

    access: Sequence[Pattern]
    page_size: int | None
    block_size: int
    memory: int = DEFAULT_MEMORY


def wishes_for(
    kind: Kind, layout: Layout, records: int, sizes: Mapping[str, int], given: Given
) -> Wishes | None:
    """What to fit a file to, whose axes have these sizes; or None, to treat the axes alike."""
    is_small = records * sum(layout.widths) < (1 if given.access else _WORTH_FITTING)
    if is_small or kind.placement_type is None or not kind.placement_type.fits_reads:
        return None
    fields = {n: dims for n, dims in kind.field_dimensions.items() if n in names_of(layout.dtype)}
    sizes = dict(sizes)
    for name, dims in fields.items():
        sizes = dict(zip(dims, layout.dtype[name].shape, strict=False)) | sizes
    if not (reads := kind.typical_reads(given.access, sizes)):
        return None
    pointers = min(_MOST_POINTERS, max(_FEWEST_POINTERS, given.memory // 256))
    least = given.block_size // (8 if given.access else 4)
    return Wishes(reads, sizes, fields, given.page_size, least, pointers)


def _distinct(found: Distribution, records: int) -> int:
    return max(1, len(found.counted()[0]) if found.is_complete else records)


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
    options = writer.state.get("placement_options", {})
    counts = {axis: _distinct(found, len(source)) for axis, found in survey.distributions.items()}
    access = writer.state.get("access", [])
    if wishes := wishes_for(
        kind, layout, len(source), counts, Given(access, page_size, block_size, memory)
    ):
        layout, page_size, options = placement_type.fitted_to_reads(survey, layout, wishes)
    page_size = page_size or default_page_size(layout, len(source), block_size, memory)
    capacity = page_capacity(layout, page_size)
    placement = placement_type.fit(survey, capacity, **options)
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
