"""What a record file type decides: which bucket each record goes to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from elfs.arrays import Array, DType
from elfs.selection import Plan, Selection
from elfs.storage.container import Container

if TYPE_CHECKING:  # Reading a file needs none of these.
    from elfs.records.spool import Spool
    from elfs.records.survey import Survey
    from elfs.storage.writer import ContainerWriter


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


class Placement(ABC):
    """Divides the key space into buckets, which are stored in the order of their numbers.

    The five abstract methods make a file that can be written to, whose buckets grow chains of
    extents until it is compacted. `rebalance` makes it adapt.
    """

    bucket_count: int
    """How many buckets there are."""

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
