"""The records of one shape. A file has a section for each, with its own pages and placement."""

from elfs.records.placement import Placement, checked_placement
from elfs.records.store import RecordStore
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.sections import section_of


class Section:
    """It refers to nothing that refers back to it, so that a dropped file is freed at once."""

    def __init__(
        self,
        whole: Container,
        number: int,
        cache: PageCache,
        placement_type: type[Placement] | None,
    ) -> None:
        self.number, self.container = number, section_of(whole, number)
        self.store = RecordStore(self.container, cache)
        self._placement_type = placement_type
        self._placement: Placement | None = None

    @property
    def placement(self) -> Placement:
        """How records are assigned to buckets."""
        if self._placement is None:
            with self.container.decoding("its partition"):
                assert self._placement_type is not None
                placement = self._placement_type.load(self.container, self.store.layout.dtype)
            checked_placement(placement, self._placement_type, "load")
            if placement.bucket_count != len(self.store.buckets):
                raise self.container.damaged("its partition does not match its buckets")
            self._placement = placement
        return self._placement
