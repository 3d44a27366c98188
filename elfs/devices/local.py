"""Files of the operating system."""

import errno
import os
import stat
import weakref
from typing import Self, TypeAlias

from elfs import kernels
from elfs.devices import locks, syncing, writers
from elfs.devices.base import Device
from elfs.devices.urls import is_url, without_secrets
from elfs.errors import (
    ArgumentError,
    ClosedFileError,
    CorruptFileError,
    DeviceError,
    ExistingFileError,
    ForbiddenFileError,
    LockedFileError,
    MissingFileError,
    NoLocksError,
    StateError,
)
from elfs.geometry import Geometry
from elfs.support.forks import Owner
from elfs.support.ndarrays import Array

Path: TypeAlias = str | os.PathLike[str]

GEOMETRY_FILE = "elfs-geometry.toml"
"""Describes the device under the files of its folder."""

_NO_LOCKS = (
    "Its file system has no locks to keep a second writer out. If nothing else writes to it, "
    "say so with sole_writer=True, or --sole-writer"
)
_ERRORS: dict[int | None, type[DeviceError]] = {
    errno.ENOENT: MissingFileError,
    errno.EEXIST: ExistingFileError,
    errno.EACCES: ForbiddenFileError,
    errno.EPERM: ForbiddenFileError,
}


def device_error(error: OSError, name: str) -> DeviceError:
    """The ELFS error for a system error, naming the file that the user knows."""
    return _ERRORS.get(error.errno, DeviceError)(error.errno, error.strerror, name)


def path_name(path: Path) -> str:
    """A path as text."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"expected the path of a file, not a {type(path).__name__}")
    if is_url(path):
        raise ArgumentError(f"{without_secrets(str(path))} is a URL, where a local file is needed")
    return os.fspath(path)


class LocalDevice(Device):
    """An open file descriptor. A forked child can only read and close it."""

    _is_writer = False

    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self.path = os.path.realpath(name)
        self._descriptor = descriptor
        self._close = weakref.finalize(self, writers.close, descriptor)
        self.owner = Owner()
        self.folder: str = os.path.dirname(self.path)
        described = os.path.join(self.folder, GEOMETRY_FILE)
        if os.path.isfile(described):
            self.geometry = Geometry.load(described)

    @classmethod
    def open(cls, path: Path, writable: bool = False, create: bool = False) -> Self:
        """An existing file, or with `create` perhaps a new one."""
        name = path_name(path)
        flags = (os.O_RDWR if writable else os.O_RDONLY) | os.O_CREAT * create
        try:
            # Without O_NONBLOCK, opening a named pipe would wait for its writer.
            descriptor = os.open(name, flags | os.O_NONBLOCK, 0o666)
        except OSError as error:
            raise device_error(error, name) from None
        device = cls(descriptor, name)
        mode = os.fstat(descriptor).st_mode
        if not stat.S_ISREG(mode):
            device.close()
            if stat.S_ISDIR(mode):
                raise DeviceError(errno.EISDIR, "Is a folder, not a file", name)
            raise DeviceError(errno.ESPIPE, "Is a pipe or a device, not a regular file", name)
        return device

    @classmethod
    def temporary(cls, folder: str | None = None) -> Self:
        """A nameless file for spilled data, which vanishes with the process."""
        import tempfile

        folder = folder or tempfile.gettempdir()
        name = f"a temporary file in {folder}"
        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                return cls(os.dup(file.fileno()), name)
        except OSError as error:
            raise device_error(error, name) from None

    def size(self) -> int:
        self._check_open()
        return os.fstat(self._descriptor).st_size

    def read_ranges(self, ranges: Array, target: Array) -> None:
        try:
            read = kernels.read_ranges if kernels.is_native() else _read_ranges
            whole = read(self._descriptor, target, ranges)
        except OSError as error:
            self._check_open()
            raise device_error(error, self.name) from None
        # Checked afterwards, as another thread may have closed the file during the read.
        self._check_open()
        if 3 * whole < len(ranges):
            self.check_unchanged()
            start, _, length = ranges[3 * whole : 3 * whole + 3].tolist()
            raise CorruptFileError(
                f"{self.name} is cut short: it ends at byte {self.size():,}, "
                f"but data is expected up to byte {start + length:,}"
            )

    def descriptor(self) -> int:
        """Not where reads have been made to go another way, or are merged across gaps."""
        is_plain = getattr(self.read_ranges, "__func__", None) is _PLAIN_READ
        return self._descriptor if is_plain and not self.geometry.merge_gap else -1

    def check_unchanged(self) -> None:
        if self._is_writer and not self.owner.is_here:
            raise StateError(
                f"the writer of {self.name} has moved on since this process was forked from it; "
                "commit before forking, or open the file again here"
            )

    def write(self, offset: int, data: Array) -> None:
        self._check_own()
        rest = data.data
        try:
            while rest:
                written = os.pwrite(self._descriptor, rest[: 1 << 30], offset)
                rest, offset = rest[written:], offset + written
        except OSError as error:
            raise device_error(error, self.name) from None

    def sync(self) -> None:
        self._check_own()
        try:
            syncing.sync_file(self._descriptor)
        except OSError as error:
            raise device_error(error, self.name) from None

    def forget(self) -> None:
        """Have the system drop its copy of the synced bytes, so that reads go to the disk."""
        if not hasattr(os, "posix_fadvise"):
            raise ArgumentError("probing needs Linux; choose a preset, or write the TOML by hand")
        os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def truncate(self, size: int) -> None:
        self._check_own()
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            raise device_error(error, self.name) from None

    def lock_for_writing(self) -> None:
        self._lock()
        # A writer may have replaced the file, and let go of this one, since it was opened.
        if not self.is_current():
            raise LockedFileError(errno.EAGAIN, "Was just replaced by another writer", self.name)

    def is_current(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self.path))
        except OSError:
            return False

    def has_name(self) -> bool:
        return os.fstat(self._descriptor).st_nlink > 0 or self.is_current()  # Some mounts say 0.

    def _lock(self) -> None:
        self._check_own()
        try:
            self._is_writer = True
            writers.lock(self._descriptor, self.path)
        except (BlockingIOError, PermissionError):
            raise LockedFileError(errno.EAGAIN, "Is already open for writing", self.name) from None
        except OSError as error:
            if error.errno in locks.NOT_OFFERED:
                raise NoLocksError(error.errno, _NO_LOCKS, self.name) from None
            raise device_error(error, self.name) from None

    def pin(self, generation: int) -> None:
        if self.owner.is_here:  # Or it would move the parent's pin.
            locks.pin(self._descriptor, generation)

    def oldest_pinned(self, current: int) -> int:
        return locks.oldest_pinned(self._descriptor, current)

    def close(self) -> None:
        if self._is_writer and self.owner.is_here:
            writers.unlock(self._descriptor)
        self._descriptor = -1
        self._close()

    def _check_own(self) -> None:
        self._check_open()
        self.owner.check(self.name)

    def _check_open(self) -> None:
        if self._descriptor < 0:
            raise ClosedFileError(f"{self.name} is closed")


_PLAIN_READ = LocalDevice.read_ranges


def _read_ranges(descriptor: int, target: Array, ranges: Array) -> int:
    """As `kernels.read_ranges`, for installs without a compiler."""
    into = target.data
    for done, (start, place, length) in enumerate(ranges.reshape(-1, 3).tolist()):
        if not 0 <= start < 2**63 - length:
            return done
        while length:
            got = os.preadv(descriptor, [into[place : place + min(length, 1 << 30)]], start)
            if not got:
                return done
            start, place, length = start + got, place + got, length - got
    return len(ranges) // 3
