"""A device as a Python file object, for libraries that want one."""

import io
from typing import Any

import numpy as np

from elfs.devices.base import Device


class DeviceStream(io.RawIOBase):
    """Closing it leaves the device open."""

    def __init__(self, device: Device, mode: str = "rb+") -> None:
        self.mode = mode
        self._device = device
        self._position = 0

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = self._device.size() if whence == io.SEEK_END else (0, self._position)[whence]
        self._position = origin + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._device.truncate(size := self._position if size is None else size)
        return size

    def readinto(self, buffer: Any) -> int:
        target = np.frombuffer(buffer, np.uint8)[: max(0, self._device.size() - self._position)]
        if len(target):
            self._device.read_into(self._position, target)
        self._position += len(target)
        return len(target)

    def write(self, data: Any) -> int:
        source = np.frombuffer(data, np.uint8)
        self._device.write(self._position, source)
        self._position += len(source)
        return len(source)
