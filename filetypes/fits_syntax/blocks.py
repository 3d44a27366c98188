"""Blocks and cards, and kept tables as astropy's objects."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from elfs.arrays.sky import hdus_of
from elfs.errors import FormatError

BLOCK = 2880
CARD = 80
PRINTABLE = bytes(code if 32 <= code < 127 else 32 for code in range(256))


@contextmanager
def quietly() -> Iterator[None]:
    """Silence astropy's remarks on the standard, which real files break in harmless ways."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def padded(size: int) -> int:
    """`size`, rounded up to whole FITS blocks."""
    return -(-size // BLOCK) * BLOCK


def as_binary_table(raw: bytes, clean: bool = True) -> bytes:
    """A3DTABLE is the binary table's name from before it was standard."""
    raw = raw.translate(PRINTABLE) if clean else raw
    return raw.replace(b"XTENSION= 'A3DTABLE'", b"XTENSION= 'BINTABLE'")


def without_data(primary_header: bytes, extensions: bytes) -> Any:
    """An `HDUList` of stored extensions, after a primary header that describes no data."""
    with quietly():
        tables = as_binary_table(extensions.ljust(padded(len(extensions)), b"\0"), clean=False)
        try:
            hdus = hdus_of(primary_header, tables)
        except Exception as error:  # astropy raises many kinds.
            raise FormatError(f"astropy cannot read the source's tables ({error!r})") from error
        hdus[0].data = None
    return hdus
