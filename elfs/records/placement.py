"""What a record file type decides: which bucket each record goes to."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from elfs.arrays import Array, DType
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
    def buckets_of(self, records: Array) -> Array:
        """The bucket of each record."""

    @abstractmethod
    def plan(self, selection: Selection) -> Plan:
        """The buckets that can hold a match."""

    def least_buckets(self, minima: Array) -> Array:
        """For each row of key minima, a bucket that no record with such keys can precede.

        A good answer lets ordered input be loaded as it streams by, with nothing spilled.
        """
        return np.zeros(len(minima), np.int64)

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
