"""The registry of formats that data is converted from and exported to."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, BinaryIO, ClassVar, Protocol, Self

import attrs

from elfs.base.file import File
from elfs.devices import Device
from elfs.errors import ArgumentError, FormatError
from elfs.selecting.keys import suggest
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import Array, DType
from elfs.support.resources import Progress, Resources, no_progress


class Window(Protocol):
    """What exporting, plotting and changing records need of a `QueryWindow`."""

    file: File

    @property
    def dtype(self) -> DType: ...

    @property
    def stats(self) -> Any: ...

    def __iter__(self) -> Iterator[Array]: ...

    def columns(self, *names: str) -> Self: ...

    def count_points(self) -> int: ...

    def resorted(self, fields: Sequence[str], resources: Resources) -> Iterator[Array]: ...

    def mapped(self, fields: Sequence[str], function: Callable[[Array], Any]) -> Iterator[Any]: ...

    def described(self) -> list[str]: ...

    def why_empty(self) -> str | None: ...

    def selection(self, allow_step: bool = False) -> Selection: ...


@attrs.frozen
class ReadOptions:
    """What the user said about a source, and what reading it may use."""

    resources: Resources
    progress: Progress
    folder: str | None = None
    """Where temporary files go."""

    held: ExitStack = attrs.field(factory=ExitStack, kw_only=True)
    """Whatever is entered here stays open until the conversion ends."""

    variable: Collection[str] = attrs.field(default=(), kw_only=True)
    wants_records: bool = attrs.field(default=False, kw_only=True)
    """Whether the user asked for a record type, which settles what a plain array is."""

    wants_arrays: bool = attrs.field(default=False, kw_only=True)
    """Whether the user asked for an array type, which makes UVH5 plain HDF5."""

    column: str | None = attrs.field(default=None, kw_only=True)
    """The one of a Measurement Set that is to be `vis`."""

    text: Collection[str] = attrs.field(default=(), kw_only=True)
    """Columns that a format which guesses types must read as text."""

    header_rows: int | None = attrs.field(default=None, kw_only=True)
    """Of a text table: none, one of names, or another of units."""

    skip_lines: int | None = attrs.field(default=None, kw_only=True)
    """The lines above a text table that are no part of it."""

    hdu: int | str | None = None
    exclude: Collection[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None

    def is_text(self, name: str) -> bool:
        """Whether a column is among `text`, in any letter case."""
        return name.casefold() in {one.casefold() for one in self.text}

    def kept(self, names: Collection[str]) -> list[str]:
        """The names that are not excluded."""
        folded = {name.casefold() for name in names}
        for name in self.exclude:
            if name.casefold() not in folded:
                raise ArgumentError(f"no column is named {name!r}; {suggest(name, names)}")
        dropped = {name if name in names else name.casefold() for name in self.exclude}
        return [
            name
            for name in names
            if name not in dropped and name.casefold() not in dropped - set(names)
        ]


def unstorable(source: str, reasons: Mapping[str, str]) -> FormatError:
    """The error for all the columns that have no place in a record."""
    faults = (f"column {name!r} cannot be stored, as {why}" for name, why in reasons.items())
    flags = " ".join(f"--exclude {name!r}" for name in reasons)
    return FormatError(
        f"{source}: {'; '.join(faults)}; leave {'them' if len(reasons) > 1 else 'it'} out with "
        f"{flags} (in Python, exclude={list(reasons)!r})"
    )


class Format:
    """Defining a subclass with a `name` registers it. It may read, write or both.

    Sources are recognised by content, and an application's formats are asked before the built-in
    ones. Targets are recognised by suffix.
    """

    name: ClassVar[str]
    """What `format=` calls it."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """The endings of the files that `write` makes."""

    is_built_in: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _formats[cls.name] = cls

    def recognises(self, start: bytes) -> bool:
        """Whether a file that starts so (up to 64 KiB, once unpacked) is of this format."""
        return False

    def read(self, device: Device, options: ReadOptions) -> Any:
        """The records: a structured array or an iterable of them. Or else an `ArraySource`."""
        raise NotImplementedError

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        """Write the window's records."""
        raise ArgumentError(f"the format {self.name!r} can be read, but not written")


_formats: dict[str, type[Format]] = {}


def known_formats() -> dict[str, Format]:
    """All formats by name, in the order in which they are asked."""
    ordered = sorted(_formats.values(), key=lambda one: one.is_built_in)
    return {one.name: one() for one in ordered}


def reported(window: Window, progress: Progress, stage: str = "Writing") -> Iterator[Array]:
    """The window's batches, with progress."""
    total, done = 0 if progress is no_progress else window.count_points(), 0
    for batch in window:
        yield batch
        done += len(batch)
        progress(stage, done, total)
