"""The registry of ways to compress a page."""

import zlib
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from elfs.arrays import Array
from elfs.errors import ArgumentError

_codecs: dict[str, type["Codec"]] = {}


class Codec(ABC):
    """Defining a subclass with a `name` registers it. Files store that name.

    Both methods may be called from several threads at once.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            holder = _codecs.setdefault(cls.name, cls)
            if (holder.__module__, holder.__qualname__) != (cls.__module__, cls.__qualname__):
                raise ArgumentError(f"the codec name {cls.name!r} belongs to {holder.__qualname__}")
            _codecs[cls.name] = cls

    @abstractmethod
    def encode(self, values: Array) -> bytes:
        """Compress a flat, contiguous array."""

    @abstractmethod
    def decode(self, data: memoryview, out: Array) -> None:
        """Fill a flat, contiguous array, or raise ValueError."""


def codec_named(name: str) -> Codec | None:
    """The registered codec of that name, if any."""
    return _codecs[name]() if name in _codecs else None


def codec_names() -> list[str]:
    """All the registered names."""
    return list(_codecs)


class _Shuffled(Codec):
    """Compresses the values' first bytes together, then their second, and so on."""

    def encode(self, values: Array) -> bytes:
        return self._compress(values.view(np.uint8).reshape(len(values), -1).T.tobytes())

    def decode(self, data: memoryview, out: Array) -> None:
        planes = np.frombuffer(self._expand(data, out.nbytes), np.uint8).reshape(
            out.itemsize, len(out)
        )
        columns = out.view(np.uint8).reshape(len(out), -1)
        for at, plane in enumerate(planes):  # Several times faster than assigning the transpose.
            columns[:, at] = plane

    @abstractmethod
    def _compress(self, data: bytes) -> bytes: ...

    @abstractmethod
    def _expand(self, data: memoryview, size: int) -> bytes: ...


class Zlib(_Shuffled):
    """Deflate."""

    name = "zlib"

    def _compress(self, data: bytes) -> bytes:
        return zlib.compress(data, 4)

    def _expand(self, data: memoryview, size: int) -> bytes:
        try:
            return zlib.decompressobj().decompress(data, size)
        except zlib.error as error:
            raise ValueError(error) from None


class Zstd(_Shuffled):
    """Zstandard."""

    name = "zstd"

    def _compress(self, data: bytes) -> bytes:
        import zstandard

        return zstandard.compress(data, 1)

    def _expand(self, data: memoryview, size: int) -> bytes:
        import zstandard

        try:
            if zstandard.frame_content_size(data) != size:
                raise ValueError("the frame has the wrong size")
            return zstandard.decompress(data)
        except zstandard.ZstdError as error:
            raise ValueError(error) from None
