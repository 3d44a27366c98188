"""Compressed files, and folders in tar archives."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import tarfile
import zlib
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

from elfs.devices import Device, LocalDevice
from elfs.devices.local import device_error
from elfs.devices.stream import DeviceStream
from elfs.errors import CorruptFileError, ELFSError, FormatError
from elfs.support.resources import KIB, MIB

_COMPRESSED = b"\x1f\x8b", b"BZh", b"\xfd7zXZ"
_DAMAGE = tarfile.TarError, EOFError, zlib.error, lzma.LZMAError
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def start_of(device: Device) -> bytes:
    """As much of a file as formats are recognised by."""
    return device.read(0, min(64 * KIB, device.size()))


def decompressed(device: Device, folder: str | None) -> Device | None:
    """A compressed file's content, in a temporary file, as a source is read more than once."""
    start = start_of(device)
    for opener in (one for magic, one in _OPENERS.items() if re.match(magic, start)):
        plain = LocalDevice.temporary(folder)
        try:
            with opener(io.BufferedReader(DeviceStream(device))) as stream:
                shutil.copyfileobj(stream, DeviceStream(plain), MIB)
        except (OSError, *_DAMAGE) as error:
            plain.close()
            if isinstance(error, ELFSError) or getattr(error, "errno", None):
                raise
            raise CorruptFileError(f"{device.name} is cut short or damaged: {error}") from None
        plain.name, plain.path = device.name, ""
        return plain
    return None


def is_archive(path: str, start: bytes) -> bool:
    """Whether a file that starts so is one, compressed or not."""
    if start[257:262] == b"ustar" or start.startswith(_COMPRESSED):
        with suppress(OSError, *_DAMAGE), tarfile.open(path) as archive:
            return archive.next() is not None
    return False


def unpack_file(path: str, folder: str, label: str) -> None:
    """All of it. `label` names it in errors."""
    try:
        with tarfile.open(path) as archive:
            unpack(archive, folder, label)
            while archive.fileobj and archive.fileobj.read(MIB):  # The checksum is at the end.
                pass
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.errno:
            raise device_error(error, folder) from None
        raise CorruptFileError(f"{label} is cut short or damaged: {error}") from None


def unpack(archive: tarfile.TarFile, folder: str, label: str) -> None:
    """Files, folders and links, none of which may lead outside. What macOS adds is dropped."""
    top = os.path.realpath(folder)

    def inside(*parts: str) -> str:
        if os.path.commonpath([top, path := os.path.realpath(os.path.join(*parts))]) != top:
            raise FormatError(f"{label} holds {member.name!r}, which leads out of the archive")
        return path

    links = []
    for member in archive:
        name = PurePosixPath(member.name.lstrip("/"))
        if not name.parts or name.name.startswith("._"):
            continue
        path = inside(top, *name.parts)
        os.makedirs(path if member.isdir() else os.path.dirname(path), exist_ok=True)
        if member.issym():
            links.append((member, path))
        elif member.islnk():
            shutil.copyfile(inside(top, member.linkname.lstrip("/")), path)
        elif member.isfile() and (stream := archive.extractfile(member)):
            with open(path, "wb") as file:
                shutil.copyfileobj(stream, file, MIB)
    for member, path in links:
        os.symlink(inside(os.path.dirname(path), member.linkname), inside(path))
