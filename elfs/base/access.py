"""What the rest of ELFS needs of an open file, kept apart from what its users are offered.

`File.internals` gives an `Access`, through which queries plan and read. Records and arrays each
have their own kind, and a type that can do more mixes in some of the `capabilities`.

An access never keeps its file alive, so that dropping a file frees its lock. A change to the file
may replace it, so ask for it again for each piece of work.
"""

import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from elfs.base.measures import Measures
from elfs.base.scan import Scan, changed_meanwhile
from elfs.errors import ArgumentError
from elfs.selecting.domains import is_ordered
from elfs.selecting.keys import Names
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.pages import Tally
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.resources import Resources

Shown = Callable[[Array], tuple[str, list[str]]]
"""Gives the title and the cells of a column."""


class Gate(NamedTuple):
    """How reading takes turns with a handle's changes."""

    lock: threading.RLock
    """Held while a read is planned, and while the file is changed."""

    settle: Callable[[], None]
    """With the lock held: raises unless the file can be read, and stores any changes that wait."""

    cache: PageCache
    """Its epoch rises with every change."""


class Host(Protocol):
    """What any access asks of its file."""

    path: str
    closed: bool
    container: Container
    resources: Resources

    @property
    def type_name(self) -> str: ...

    @property
    def aliases(self) -> Mapping[str, str]: ...

    @property
    def units(self) -> Mapping[str, str]: ...

    @property
    def nulls(self) -> Mapping[str, int]: ...

    def check_open(self) -> None: ...


class Access(ABC):
    """Plans the answers to selections."""

    def __init__(self, file: Host, gate: Gate, record_dtype: DType) -> None:
        self._file = weakref.proxy(file)
        self.gate, self.path, self.resources = gate, file.path, file.resources
        self.container = file.container
        self.record_dtype = record_dtype
        """The type of the records that a window returns."""

    @cached_property
    def fields(self) -> Names[str]:
        """The fields of a record, by any name that a user may call them."""
        own = {name: name for name in names_of(self.record_dtype)}
        return Names(own | dict(self._file.aliases), "field")

    def ordered_field(self, name: str) -> str:
        """The file's spelling of a field that can be compared and sorted."""
        field = self.fields[name]
        if not is_ordered(self.record_dtype[field]):
            raise ArgumentError(f"{field!r} cannot be a key: it is an array, or has no order")
        return field

    @property
    @abstractmethod
    def dimensions(self) -> Mapping[str, int]:
        """The length of each named dimension that a window can trim."""

    def prepared(self, selection: Selection) -> Selection:
        """A window's selection, as all that reads through the window is to see it."""
        return selection

    def with_exclusions(
        self, selection: Selection, refine: Callable[[Selection], Selection]
    ) -> Selection:
        """A selection in which each excluded key is restated as `refine` would a condition."""
        excluded, selection = selection.excluded or {}, selection._replace(excluded=None)
        for key, values in excluded.items():
            alone = EVERYTHING._replace(conditions={key: values}, sections=selection.sections)
            unwanted = alone if key in self.dimensions else refine(alone)
            trimmed = [name for name in unwanted.conditions if name in self.dimensions]
            if trimmed and len(unwanted.conditions) == 1 and not unwanted.tests:
                others = unwanted.conditions[trimmed[0]].complement(np.dtype(np.int64))
                selection = selection.narrowed(trimmed[0], others)
            else:
                selection = selection.excluding(unwanted)
        return selection

    def measures(self, selection: Selection) -> Measures:
        """What statistics and plots can take from the records of a prepared selection."""
        return Measures(self.record_dtype, self.fields, self._file.units, self._file.nulls)

    def for_people(self) -> Mapping[str, Shown | None]:
        """The fields that a table should show first, and how if not as they are."""
        return {}

    def holdings(self, key: str) -> str | None:
        """What the file has of a key, in its user's words, if the type knows a way to say it."""
        return None

    def uniform(self, selection: Selection) -> list[Selection]:
        """A selection in parts that `scan` takes, each of whose records come out in one shape."""
        return [selection]

    @abstractmethod
    def scan(self, selection: Selection, reuse: bool) -> Scan:
        """Plan the answer to a prepared selection. With `reuse`, the pages read are cached."""

    def modelled_cost(self, selection: Selection, tally: Tally) -> float:
        """The seconds that the device should take over a selection, which causes this I/O."""
        return tally.modelled_seconds

    def check_open(self) -> None:
        """Raise unless the file can be read."""
        self._file.check_open()

    def guard(self) -> Callable[[], None]:
        """A check that raises if the file has been changed or closed since this call."""
        file, cache, epoch = self._file, self.gate.cache, self.gate.cache.epoch

        def check_unchanged() -> None:
            if file.closed:
                file.check_open()
            if cache.epoch != epoch:
                raise changed_meanwhile() from None

        return check_unchanged

    def _unrefined(self, key: str) -> ArgumentError:
        name = self._file.type_name
        return ArgumentError(f"{name}.refine must restate {key!r} in terms of fields")
