"""Folders, as things to lock, as room for scratch files, and as results."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from elfs.devices import locks, syncing
from elfs.devices.local import LocalDevice, device_error
from elfs.errors import DeviceError, ExistingFileError
from elfs.support.forks import Owner

_TRIES_TO_REMOVE = 100


class Folder(LocalDevice):
    """An open folder."""

    def __init__(self, path: str) -> None:
        try:
            super().__init__(os.open(path, os.O_RDONLY), path)
        except OSError as error:
            raise device_error(error, path) from None

    def share(self) -> None:
        """Mark it as in use, until this handle is closed."""
        locks.share(self._descriptor)

    def is_unused(self) -> bool:
        """Whether no other handle shares it. If so, none can until this one is closed."""
        return locks.is_unused(self._descriptor)


def sync_folder(path: str) -> None:
    """Make the names in a folder durable, where the file system can."""
    try:
        syncing.sync_folder(path)
    except OSError as error:
        raise device_error(error, path) from None


@contextmanager
def scratch_folder(within: str | None = None, is_private: bool = True) -> Iterator[str]:
    """A hidden folder, which the process that made it removes again, and no child of it.

    Unless it is private it follows the umask, so that workers who run as other users can write.
    """
    within, owner = within or tempfile.gettempdir(), Owner()
    folder = os.path.join(os.path.abspath(within), f".elfs-{os.urandom(8).hex()}.parts")
    try:
        try:
            os.mkdir(folder, 0o700 if is_private else 0o777)
        except OSError as error:
            raise device_error(error, within) from None
        yield folder
    finally:
        if owner.is_here:
            _remove(folder)


def _remove(folder: str) -> None:
    """A worker whose task was cancelled may still add a file, until the folder itself has gone."""
    for _ in range(_TRIES_TO_REMOVE):
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.exists(folder):
            return


@contextmanager
def draft_folder(
    path: str, overwrite: bool, is_replaceable: Callable[[str], bool]
) -> Iterator[str]:
    """A hidden name for a new folder, which takes `path` once it is whole and durable.

    Even with `overwrite`, only what `is_replaceable` is ever removed.
    """
    target = os.path.realpath(path)

    def check() -> None:
        is_empty = os.path.isdir(target) and not os.listdir(target)
        if os.path.exists(target) and not is_empty and not is_replaceable(target):
            raise DeviceError(errno.EEXIST, "Exists and is of another kind, so it is kept", path)
        if os.path.exists(target) and not overwrite:
            raise ExistingFileError(errno.EEXIST, "Exists; pass overwrite=True to replace it", path)

    check()
    with scratch_folder(os.path.dirname(target), is_private=False) as scratch:
        new, old = os.path.join(scratch, "new"), os.path.join(scratch, "old")
        yield new
        for folder, _, names in os.walk(new):
            for name in names:
                with LocalDevice.open(os.path.join(folder, name), writable=True) as file:
                    file.sync()
            sync_folder(folder)
        check()
        try:
            if os.path.exists(target):
                os.rename(target, old)
            os.rename(new, target)
        except OSError as error:
            raise device_error(error, path) from None
        finally:
            if os.path.exists(old) and os.path.exists(new):
                os.rename(old, target)
        sync_folder(os.path.dirname(target))
