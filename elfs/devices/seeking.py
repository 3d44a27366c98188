"""Writing out of order to a user's stream, which may not allow it."""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, cast

from elfs.devices import LocalDevice
from elfs.devices.stream import DeviceStream


def can_seek(stream: BinaryIO) -> bool:
    """Asking is not enough: a gzip stream says that it can, and so does a file opened to append."""
    raw = stream.raw if isinstance(stream, io.BufferedWriter | io.BufferedRandom) else stream
    if isinstance(raw, io.FileIO):  # Of a bare descriptor, the mode tells nothing.
        return (
            isinstance(raw.name, str)
            and raw.name[:1] != "<"
            and "a" not in raw.mode
            and raw.seekable()
        )
    return type(raw) in (DeviceStream, io.BytesIO) and raw.seekable()


@contextmanager
def seekable(stream: BinaryIO) -> Iterator[BinaryIO]:
    """The stream if it can seek and is at its start; or else a file that is then copied to it."""
    if can_seek(stream) and not stream.tell():
        yield stream
        return
    with LocalDevice.temporary(None) as waiting:
        with io.BufferedWriter(DeviceStream(waiting)) as stand_in:
            yield stand_in
        shutil.copyfileobj(DeviceStream(waiting), stream)


@contextmanager
def rereadable(stream: BinaryIO) -> Iterator[BinaryIO]:
    """As `seekable`, for a library that also reads what it has written."""
    if type(raw := getattr(stream, "raw", None)) is DeviceStream and not stream.tell():
        yield cast(BinaryIO, raw)
        return
    with LocalDevice.temporary(None) as waiting:
        yield cast(BinaryIO, DeviceStream(waiting))
        shutil.copyfileobj(DeviceStream(waiting), stream)
