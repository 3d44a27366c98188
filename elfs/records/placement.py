"""What a record file type decides: which bucket each record goes to."""

from abc import ABC, abstractmethod
from typing import Any, Self

from elfs.arrays import Array, DType
from elfs.records.sources import Batch
from elfs.records.survey import Survey
from elfs.selection import Plan, Selection
from elfs.storage.container import Container, ContainerWriter


class Placement(ABC):
    """Divides the key space into buckets, which are stored in the order of their numbers."""

    bucket_count: int

    @classmethod
    @abstractmethod
    def fit(cls, survey: Survey, buckets: int) -> Self:
        """A placement of about so many buckets that suits the surveyed data."""

    @abstractmethod
    def buckets_of(self, batch: Batch) -> Array:
        """The bucket of each record."""

    @abstractmethod
    def plan(self, selection: Selection) -> Plan:
        """The buckets that can hold a match."""

    def extent(self, axis: str) -> tuple[Any, Any] | None:
        """The least and the greatest value of a key, if the placement knows them."""
        return None

    @abstractmethod
    def save(self, writer: ContainerWriter) -> None:
        """Store all that `load` needs."""

    @classmethod
    @abstractmethod
    def load(cls, container: Container, dtype: DType) -> Self:
        """The placement that `save` stored, for records of this type."""
