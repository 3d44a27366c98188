"""Every error that ELFS raises. Each also derives from the builtin that matches it."""

import sys
import warnings
from types import FrameType

_PACKAGES = ("elfs", "filetypes", "queries")


class ELFSError(Exception):
    """The root of all ELFS errors."""


class ArgumentError(ELFSError, ValueError):
    """An argument cannot be used as given."""


class UnknownKeyError(ELFSError, KeyError):
    """A file has no key or field of that name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would wrap the message in quotes.


class IndexingError(ELFSError, IndexError):
    """An index does not fit an array."""


class FormatError(ELFSError, ValueError):
    """A file is not in a form that ELFS reads, or is of another type than was asked for."""


class CorruptFileError(ELFSError, ValueError):
    """A file is damaged or cut short."""


class ClosedFileError(ELFSError, ValueError):
    """A file was used after it was closed."""


class StateError(ELFSError, RuntimeError):
    """A file cannot do that in its present state: it is read-only, or a write has failed."""


class DeviceError(ELFSError, OSError):
    """The system could not read or write a file."""


class MissingFileError(DeviceError, FileNotFoundError):
    """A file or its folder does not exist."""


class ExistingFileError(DeviceError, FileExistsError):
    """A new file would replace an old one, and that was not asked for."""


class LockedFileError(DeviceError, BlockingIOError):
    """A file already has a writer."""


class NoLocksError(DeviceError):
    """A file system has no locks, by which one writer could keep another out."""


class ForbiddenFileError(DeviceError, PermissionError):
    """The system does not permit access to a file."""


class MissingExtraError(ELFSError, ImportError):
    """An optional dependency is not installed."""


UNREADABLE = (CorruptFileError, DeviceError)
"""How reading a damaged part of a file fails."""


class ELFSWarning(UserWarning):
    """Something in the input deserves attention, though the work went on."""


def warn(message: str) -> None:
    """Issue an ELFSWarning, at the line of the user's program that led to it."""
    frame: FrameType | None = sys._getframe()  # noqa: SLF001
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ELFSWarning, stacklevel=level)
