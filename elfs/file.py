"""The base of all file types."""

import json
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

from elfs import registry
from elfs.arrays import Array, DType, names_of
from elfs.devices import Device, LocalDevice, Path
from elfs.domains import is_ordered
from elfs.errors import ArgumentError, ClosedFileError, CorruptFileError, FormatError
from elfs.keys import Key, Names
from elfs.resources import DEFAULT_MEMORY, Resources, Size
from elfs.scan import Scan
from elfs.selection import Selection
from elfs.storage.cache import CachePolicy, PageCache
from elfs.storage.container import Container

_MOST_PLACES_NAMED = 5


class File(ABC):
    """An open data set, and a context manager that closes it.

    Defining a subclass registers it under its class name, or under `type_name` if the class
    statement gives one. Files store that name, and `elfs.open` finds the class by it.
    """

    type_name: ClassVar[str]
    cache_policy: ClassVar[CachePolicy] = CachePolicy()

    aliases: ClassVar[Mapping[str, str]] = {}
    """Other names for scalar fields."""

    dtype: DType
    """The type of the records that a window returns."""

    def __init_subclass__(cls, type_name: str | None = None) -> None:
        super().__init_subclass__()
        cls.type_name = type_name or cls.__name__
        registry.register(cls.type_name, cls)

    def __init__(self, container: Container, resources: Resources) -> None:
        """Called by `open`. A subclass extends this to load its own state from `container`."""
        if not isinstance(container, Container):
            raise ArgumentError(f"open a file with elfs.open(path) or {self.type_name}.open(path)")
        self.container = container
        self.resources = resources
        self.path = container.device.name
        self.closed = False
        self._cache = PageCache(resources.cache)

    @classmethod
    def open(
        cls,
        path: Path | Device,
        mode: str = "r",
        *,
        memory: Size = DEFAULT_MEMORY,
        threads: int | None = None,
        cache: Size | None = None,
    ) -> Self:
        """Open a file as the type that it was written as, which must be this one or a subclass.

        `memory` is the budget of each query, `threads` how many it may use (by default one for
        each core), and `cache` the size of the page cache (by default a quarter of `memory`).
        """
        if mode != "r":
            raise ArgumentError(f"mode must be 'r', not {mode!r}")
        resources = Resources.of(memory, threads, cache)
        device = path if isinstance(path, Device) else LocalDevice.open(path)
        try:
            return cls._open_device(device, resources)
        except BaseException:
            device.close()
            raise

    @classmethod
    def _open_device(cls, device: Device, resources: Resources) -> Self:
        container = Container(device)
        stored: type[File] = registry.lookup(container.type_name, device.name)
        if not issubclass(stored, cls):
            raise FormatError(f"{device.name} is a {stored.type_name}, not a {cls.type_name}")
        if stored.__abstractmethods__:
            raise FormatError(f"{device.name} names the abstract type {stored.type_name}")
        with container.decoding("its catalog"):
            return stored(container, resources)

    @cached_property
    def header(self) -> dict[str, Any]:
        """The data set's description, as plain values."""
        with self.container.decoding("its header"):
            return dict(json.loads(self.container.blob("header")))

    @cached_property
    def _keys(self) -> Names[Key]:
        keys = self.define_keys()
        return Names(keys | {alias: keys[name] for alias, name in self.aliases.items()}, "key")

    @cached_property
    def fields(self) -> Names[str]:
        """The fields of a record, by any name that a user may call them."""
        return Names({name: name for name in names_of(self.dtype)} | dict(self.aliases), "field")

    def key(self, name: str) -> Key:
        """The key that a window can be set on by that name."""
        try:
            return self._keys[name]
        except KeyError:
            if name in self.fields:
                self.ordered_field(name)
            raise

    def ordered_field(self, name: str) -> str:
        """The file's spelling of a field that can be compared and sorted."""
        field = self.fields[name]
        if not is_ordered(self.dtype[field]):
            raise ArgumentError(f"{field!r} cannot be a key: it is an array, or has no order")
        return field

    def describe(self) -> dict[str, str]:
        """What the file holds, in a few words for each topic."""
        return {str(key): reprlib.repr(value) for key, value in self.header.items()}

    @cached_property
    def dimensions(self) -> dict[str, int]:
        """The length of each named dimension that a window can trim."""
        return {}

    def coordinates(self, name: str, selection: Selection) -> Array:
        """The values of a coordinate, such as frequency, that `selection` leaves."""
        raise ArgumentError(f"a {self.type_name} has no {name} coordinate")

    def verify(self) -> int:
        """Read the whole file and check it. Returns its size, or raises CorruptFileError."""
        self.check_open()
        if places := list(self.find_damage()):
            more = len(places) - _MOST_PLACES_NAMED
            raise CorruptFileError(
                f"{self.path} is damaged in {'; '.join(places[:_MOST_PLACES_NAMED])}"
                + (f"; and {more:,} more places" if more > 0 else "")
            )
        return self.container.size

    def find_damage(self) -> Iterator[str]:
        """Name each part of the file that fails its checksum."""
        return self.container.find_damage()

    def check_open(self) -> None:
        """Raise ClosedFileError if the file is closed."""
        if self.closed:
            raise ClosedFileError(f"{self.path} is closed")

    def close(self) -> None:
        """Release the file and its cache. Closing twice is harmless."""
        self.closed = True
        self.container.device.close()
        self._cache.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def __len__(self) -> int:
        """The number of records."""

    @abstractmethod
    def define_keys(self) -> dict[str, Key]:
        """The keys by name."""

    @abstractmethod
    def scan(self, selection: Selection, reuse: bool) -> Scan:
        """Plan the answer to a selection. With `reuse`, the pages read are to be cached."""

    @abstractmethod
    def report_stats(self) -> dict[str, Any]:
        """Figures that describe how well the data is laid out."""


open = File.open
