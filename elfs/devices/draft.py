"""A new file, which takes its name only once it is whole."""

import contextlib
import errno
import os
import stat

from elfs.devices.local import LocalDevice, Path, device_error, path_name
from elfs.errors import DeviceError, ExistingFileError, ForbiddenFileError, MissingFileError


def check_target(path: Path, overwrite: bool) -> None:
    """Raise unless a new file may take this name."""
    name = path_name(path)
    if os.path.exists(name) and not os.path.isfile(name):
        raise DeviceError(errno.EISDIR, "Exists and is not a regular file", name)
    if os.path.exists(name) and not overwrite:
        raise ExistingFileError(errno.EEXIST, "Exists; pass overwrite=True to replace it", name)


class Draft(LocalDevice):
    """Write, then `publish`. Closing first, or dying, leaves any older file untouched."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.name = path_name(path)
        self._target = os.path.realpath(self.name)
        self._overwrite = overwrite
        self.folder = os.path.dirname(self._target)
        self._hidden = os.path.join(self.folder, f".elfs-{os.urandom(8).hex()}.part")
        self.is_published = False
        self.held = contextlib.ExitStack()
        """Whatever is entered here is left when the draft is closed."""
        check_target(self.name, self._overwrite)
        try:
            super().__init__(self._open_unnamed() or self._open_hidden(), self.name)
        except OSError as error:
            raise device_error(error, self.name) from None

    def publish(self, replacing: LocalDevice | None = None) -> None:
        """Make the file durable, and give it its name in one step.

        A file that has a writer is not replaced, or that writer's commits would be lost, unless
        the caller is that writer and gives its device as `replacing`.
        """
        self.sync()
        check_target(self.name, self._overwrite)
        with contextlib.ExitStack() as held:
            if not replacing:
                with contextlib.suppress(MissingFileError, ForbiddenFileError):
                    held.enter_context(
                        LocalDevice.open(self.name, writable=True)
                    ).lock_for_writing()
            self._publish()

    def hand_over(self, name: str) -> LocalDevice:
        """A device on the published file that outlives this one, and shares its lock."""
        device = LocalDevice(os.dup(self._descriptor), name)
        device.path = self._target
        return device

    def lock_for_writing(self) -> None:
        self._lock()

    def _publish(self) -> None:
        try:
            folder = os.open(self.folder, os.O_RDONLY)
            try:
                self._take_name(folder)
                self.is_published = True
                with contextlib.suppress(OSError):  # Not every file system syncs folders.
                    os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            raise device_error(error, self.name) from None

    def close(self) -> None:
        super().close()
        self.held.close()
        with contextlib.suppress(OSError):
            os.unlink(self._hidden)

    def _open_unnamed(self) -> int | None:
        """Where the system offers it, a file with no name: even SIGKILL leaves nothing behind."""
        if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
            with contextlib.suppress(OSError):
                return os.open(self.folder, os.O_TMPFILE | os.O_RDWR, 0o666)
        return None

    def _open_hidden(self) -> int:
        return os.open(self._hidden, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)

    def _take_name(self, folder: int) -> None:
        with contextlib.suppress(OSError):  # A replacement is as private as what it replaces.
            os.fchmod(self._descriptor, stat.S_IMODE(os.stat(self._target).st_mode))
        if not os.path.exists(self._hidden):
            os.link(f"/proc/self/fd/{self._descriptor}", self._hidden, dst_dir_fd=folder)
        if not self._overwrite:
            try:
                os.link(self._hidden, self._target)  # Unlike a rename, this never replaces.
            except FileExistsError:
                raise
            except OSError:
                pass  # No hard links on this file system; the target was absent a moment ago.
            else:
                os.unlink(self._hidden)
                return
        os.replace(self._hidden, self._target)
