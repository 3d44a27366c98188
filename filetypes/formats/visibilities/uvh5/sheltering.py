"""Keeps failures away from HDF5, which cannot close a file after one, and crashes at exit."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO


class ShelteredStream(io.RawIOBase):
    """After a write has failed, all seem to succeed. `check` raises the failure."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._failure: BaseException | None = None

    def check(self) -> None:
        """To be called between calls of HDF5, and after the last."""
        if self._failure is not None:
            raise self._failure

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return int(self._stream.readinto(buffer))  # type: ignore[attr-defined]

    def write(self, data: Any) -> int:
        self._attempt(self._stream.write, data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._attempt(self._stream.truncate, size)
        return size or 0

    def _attempt(self, change: Callable[[Any], object], argument: Any) -> None:
        try:
            if self._failure is None:
                change(argument)
        except BaseException as error:
            self._failure = error
