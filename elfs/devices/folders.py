"""Folders, as things to sync and to lock."""

import os

from elfs.devices import locks
from elfs.devices.local import LocalDevice, device_error


class Folder(LocalDevice):
    """An open folder, or a file that is only to be synced."""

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
