"""What the execution of a query needs from a file, whatever its type."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from elfs.errors import StateError
from elfs.geometry import Timer
from elfs.selecting.selection import Plan
from elfs.sorting.in_memory import SortKey
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, DType
from elfs.support.resources import Resources


def changed_meanwhile() -> StateError:
    """Whatever was read after a change, or failed to be, means nothing."""
    return StateError(
        "the file was changed while it was being read; "
        "to read a snapshot while writing, open the file a second time"
    )


class Scan(ABC):
    """The pages that one selection touches. A `span` is a slice of them, in plan order.

    Several threads may work on different spans at once.
    """

    dtype: DType
    """The type of the records returned."""

    plan: Plan
    """The pages. Those that are `inside` need no filter at all."""

    before: Array
    """The records before each page, unfiltered, and last their total."""

    record_bytes: int
    """The stored bytes read for each record, at most."""

    useful_bytes: int
    """The stored bytes of each record that end up in the result."""

    parts: int
    """How many separately stored parts of each page are read."""

    @abstractmethod
    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        """The matching records: the start of `out` if given, which has room for whole pages."""

    def read_all(
        self, dtype: DType, order: Sequence[SortKey], resources: Resources, tally: Tally
    ) -> Array | None:
        """Some fields of all the matches, sorted, if it has a quicker way than span by span."""
        return None

    @abstractmethod
    def count(self, span: slice, tally: Tally) -> int:
        """How many records match, reading no more than the filter needs."""

    @abstractmethod
    def predict(self, span: slice, timer: Timer) -> Tally:
        """The I/O of `read`, found without reading data. If the pages are known, it is a bound."""
