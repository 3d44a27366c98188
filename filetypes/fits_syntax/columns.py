"""The columns of FITS tables, as the header describes them."""

import math
import re
from typing import NamedTuple

import numpy as np

from elfs.support.ndarrays import DType
from filetypes.fits_syntax.hdus import HDU

_BINARY_FORM = re.compile(r"(\d*)([LXBIJKAEDCMPQ])(.*)")
_ASCII_FORM = re.compile(r"([AIFED])(\d+)(?:\.(\d+))?")
STORED_TYPES = {"L": "u1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "A": "S1"}
STORED_TYPES |= {"E": ">f4", "D": ">f8", "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"}


class Column(NamedTuple):
    """Where a column lies in a row, and how it is scaled."""

    number: int
    name: str
    letter: str
    repeat: int
    """Values in a row. In an ASCII table, the digits after an implied decimal point."""

    offset: int
    stored: DType
    """The type of its bytes in one row."""

    scale: float = 1.0
    zero: float = 0.0

    @property
    def key(self) -> str:
        """Its field in `row_type`."""
        return f"column {self.number}"


def read_columns(hdu: HDU) -> list[Column]:
    """The columns of a binary or ASCII table, leaving out those of no width."""
    if len(hdu.shape) != 2 or not 0 < hdu.shape[0] < 2**31 or hdu.data_size < math.prod(hdu.shape):
        raise hdu.fault("the size of the table is impossible")
    is_ascii, columns, offset = hdu.text("XTENSION") == "TABLE", [], 0
    for n in range(1, int(hdu.number("TFIELDS")) + 1):
        form = (_ASCII_FORM if is_ascii else _BINARY_FORM).fullmatch(hdu.text(f"TFORM{n}").upper())
        if not form:
            raise hdu.fault(f"TFORM{n} = {hdu.text(f'TFORM{n}')!r} is not a column format")
        if is_ascii:
            letter, repeat, offset = form[1], int(form[3] or 0), int(hdu.number(f"TBCOL{n}")) - 1
            base, count = np.dtype("S1"), int(form[2])
        else:
            letter, repeat = form[2], int(form[1] or 1)
            base, count = (
                np.dtype(STORED_TYPES[letter]),
                -(-repeat // 8) if letter == "X" else repeat,
            )
        if offset < 0 or offset + count * base.itemsize > hdu.shape[0]:
            raise hdu.fault(f"column {n} lies outside the row")
        if count:
            stored = np.dtype(f"S{count}") if base.kind == "S" else np.dtype((base, (count,)))
            scaling = hdu.number(f"TSCAL{n}", 1.0), hdu.number(f"TZERO{n}", 0.0)
            columns.append(
                Column(n, hdu.text(f"TTYPE{n}"), letter, repeat, offset, stored, *scaling)
            )
        offset += count * base.itemsize
    return columns


def row_type(columns: list[Column], size: int) -> DType:
    """The type of the first `size` bytes of a row, with those of the columns that lie in them."""
    inside = [one for one in columns if one.offset + one.stored.itemsize <= size]
    names, formats = [one.key for one in inside], [one.stored for one in inside]
    offsets = [one.offset for one in inside]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


def dimensions(hdu: HDU, column: Column) -> list[int] | None:
    """The lengths in the column's TDIM, fastest first, if it has one that fits."""
    lengths = [int(n) for n in re.findall(r"\d+", hdu.text(f"TDIM{column.number}"))]
    return lengths if lengths and 0 < math.prod(lengths) <= column.repeat else None
