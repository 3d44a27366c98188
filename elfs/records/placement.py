"""What a record file type decides: which bucket each record goes to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from elfs import kernels
from elfs.errors import ArgumentError
from elfs.selecting.selection import Plan, Selection
from elfs.storage.container import Container
from elfs.support.ndarrays import Array, DType

if TYPE_CHECKING:  # Reading a file needs none of these.
    from elfs.records.layout import Layout
    from elfs.records.reads import Fitted, Wishes
    from elfs.records.sources.base import Source
    from elfs.records.sources.spool import Spool
    from elfs.records.sources.survey import Survey
    from elfs.storage.writer import ContainerWriter
    from elfs.support.resources import Resources


class Buckets(Protocol):
    """What a placement may do to the stored records while it rebalances."""

    capacity: int
    """The records that fit a page."""

    split_policy: Any
    """The file's own, for a placement that takes one."""

    def sizes(self, buckets: Array) -> Array:
        """The records in each bucket."""

    def extract(self, buckets: Array) -> Spool:
        """Empty these buckets, and return their records."""

    def insert(self, records: Spool) -> Array:
        """Store records where the placement now puts them; return the buckets that grew."""


class StoredBuckets(Buckets, Protocol):
    """What the built-in placements may do as well."""

    resources: Resources

    def source(self, buckets: Array) -> Source:
        """The records of these buckets, which stay where they are."""


class Placement(ABC):
    """Divides the key space into buckets, which are stored in the order of their numbers.

    The five abstract methods make a file that can be written to, whose buckets grow chains of
    extents until it is compacted. `rebalance` makes it adapt.
    """

    bucket_count: int
    """How many buckets there are."""

    goes_by_axes: ClassVar[bool] = False
    """Whether `admit` needs only the axes, and `find_admitted` can then repeat its answers."""

    fits_reads: ClassVar[bool] = False
    """Whether it has a `fitted_to_reads`."""

    @classmethod
    @abstractmethod
    def fit(cls, survey: Survey, capacity: int) -> Self:
        """A placement that suits the surveyed data, when a page holds `capacity` records."""

    @abstractmethod
    def buckets_of(self, records: Array) -> Array:
        """The bucket of each record that is being stored. Several threads may call at once."""

    @abstractmethod
    def plan(self, selection: Selection) -> Plan:
        """The buckets that can hold a match."""

    @abstractmethod
    def save(self, writer: ContainerWriter) -> None:
        """Store all that `load` needs."""

    @classmethod
    @abstractmethod
    def load(cls, container: Container, dtype: DType) -> Self:
        """The placement that `save` stored, for records of this type."""

    @classmethod
    def fitted_to_reads(cls, survey: Survey, layout: Layout, wishes: Wishes) -> Fitted:
        """A layout and the keywords of `fit` that suit typical reads."""
        raise NotImplementedError

    def least_buckets(self, minima: Array) -> Array:
        """For each row of key minima, a bucket that no record with such keys can precede.

        A good answer lets ordered input be loaded as it streams by, with nothing spilled.
        """
        return np.zeros(len(minima), np.int64)

    def homes(self, writer: ContainerWriter, page_bytes: int) -> Array | None:
        """Where to put each bucket's primary page, in room allocated here; or None to pack them."""
        return None

    def loaded(self, sizes: Array) -> None:  # noqa: B027
        """Learn how many records a bulk load put in each bucket."""

    def admit(self, records: Array) -> Array:
        """`buckets_of`, for records that the survey did not see. May raise `bucket_count`."""
        return self.buckets_of(records)

    def find_admitted(self, records: Array) -> Array:
        """The buckets of records that have been admitted. Several threads may call at once."""
        return self.buckets_of(records)

    def prepare_for(self, survey: Survey, buckets: StoredBuckets) -> Array:
        """Make buckets for many records that are about to be admitted.

        Returns the buckets that are *displaced*: they count as empty from now on, and their records
        are admitted again. Only a placement that `goes_by_axes` may displace any.
        """
        return np.empty(0, np.int64)

    def reading_order(self, buckets: Array) -> Array:
        """Numbers that sort buckets as a plan lists them, which is how they are best stored."""
        return buckets

    def removed(self, records: Array) -> None:  # noqa: B027
        """Learn that these records have left their buckets."""

    def rebalance(self, buckets: Buckets, grown: Array, shrunk: Array) -> None:  # noqa: B027
        """Split or merge, after some buckets have gained records and others have lost them."""

    def extent(self, axis: str) -> tuple[Any, Any] | None:
        """Bounds on the values of a key, if the placement knows any."""
        return None

    def report_stats(self) -> dict[str, Any]:
        """Figures of its own. `primary_pages` is how many of the bucket numbers are in use."""
        return {"primary_pages": self.bucket_count}


def checked_placement(found: Any, placement_type: type[Placement], method: str) -> Placement:
    """What `fit` or `load` returned, if that is usable."""
    if not isinstance(found, Placement) or not hasattr(found, "bucket_count"):
        name = f"{placement_type.__name__}.{method}"
        raise ArgumentError(f"{name} must return a placement that has a bucket_count")
    return found


def checked_buckets(
    placement: Placement, found: Any, method: str, count: int | None = None
) -> Array:
    """Bucket numbers that a placement gave. An author's slip must not pass for damage."""
    is_flat = isinstance(found, np.ndarray) and found.ndim == 1 and found.dtype.kind in "iu"
    if is_flat and count in (None, len(found)):
        numbers: Array = found.astype(np.int64, copy=False)
        if kernels.all_below(numbers, placement.bucket_count):
            return numbers
    raise ArgumentError(
        f"{type(placement).__name__}.{method} must give "
        f"{'a Plan of' if count is None else 'an array with, for each record, one of the'} "
        f"bucket numbers from 0 to {placement.bucket_count - 1}"
    )
