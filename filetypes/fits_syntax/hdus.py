"""Finds the headers and data of a FITS file, forgiving faults in cards that we do not need."""

import math
from typing import Any

import numpy as np
from astropy.io import fits

from elfs.devices import Device
from elfs.errors import CorruptFileError, FormatError
from elfs.storage.container import LARGEST_HEADER
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array
from filetypes.fits_syntax.blocks import BLOCK, CARD, PRINTABLE, as_binary_table, padded, quietly
from filetypes.fits_syntax.cards import Cards

_END = b"END".ljust(8)


def decode_text(raw: bytes | str, keep_indent: bool = False) -> str:
    """Text from a table: up to its first NUL, in UTF-8 if it is that and else in Latin-1."""
    if isinstance(raw, bytes):
        raw = raw.partition(b"\0")[0]
        try:
            raw = raw.decode()
        except UnicodeDecodeError:
            raw = raw.decode("latin-1")  # type: ignore[union-attr]
    text = raw.partition("\0")[0].rstrip(" ")
    return text if keep_indent else text.lstrip(" ")


class HDU(Cards):
    """One header, and the place of its data."""

    def __init__(self, device: Device, start: int) -> None:
        super().__init__({}, device.name)
        self._device = device
        self.start = start
        self.raw_header = self._read_header()
        self.data_start = start + len(self.raw_header)
        self.history: list[str] = []
        with quietly():
            for card in fits.Header.fromstring(self.raw_header.translate(PRINTABLE)).cards:
                self._take(card)
        self.name = self.text("EXTNAME")
        self.shape = [self._count(f"NAXIS{n + 1}") for n in range(min(999, self._count("NAXIS")))]
        self.data_size = self._data_size()
        if start and self.number("TFIELDS", 0) > 999:
            raise self.fault("TFIELDS is above the limit of 999")

    def _read_header(self) -> bytes:
        blocks: list[bytes] = []
        size = self._device.size()
        for offset in range(self.start, min(size, self.start + LARGEST_HEADER), BLOCK):
            block = self._device.read(offset, min(BLOCK, size - offset))
            blocks.append(block.ljust(BLOCK))
            if any(block.startswith(_END, at) for at in range(0, BLOCK, CARD)):
                return b"".join(blocks)
        raise CorruptFileError(
            f"{self._device.name} is cut short or damaged: "
            f"the header at byte {self.start:,} has no END card"
        )

    def _take(self, card: Any) -> None:
        try:
            keyword, value = card.keyword, card.value
        except (fits.VerifyError, ValueError):
            self._unparsable.add(card.keyword)
            return
        if keyword == "HISTORY":
            self.history.append(str(value))
        elif keyword not in ("", "COMMENT") and isinstance(value, str | int | float):
            self.values.setdefault(keyword, value)

    def _count(self, keyword: str, default: int | None = None) -> int:
        value = self.number(keyword, default)
        if value < 0 or value != int(value):
            raise self.fault(f"{keyword} = {value} is not a count")
        return int(value)

    def _data_size(self) -> int:
        bits = self.number("BITPIX")
        if bits not in (8, 16, 32, 64, -32, -64):
            raise self.fault(f"BITPIX = {bits} is not a FITS data type")
        if not self.shape:
            return 0
        is_groups = self.values.get("GROUPS") is True and self.shape[0] == 0
        values = math.prod(self.shape[1:] if is_groups else self.shape)
        return int(abs(bits)) // 8 * self._count("GCOUNT", 1) * (self._count("PCOUNT", 0) + values)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The columns of a small table, by upper-case name."""
        raw = as_binary_table(self.raw_header) + self._device.read(self.data_start, self.data_size)
        try:
            with quietly():
                kind = fits.TableHDU if self.text("XTENSION") == "TABLE" else fits.BinTableHDU
                table = kind.fromstring(raw.ljust(padded(len(raw)), b"\0"), character_as_bytes=True)
                data = table.data
                return {name.strip().upper(): np.array(data[name]) for name in data.names}
        except Exception as error:  # astropy raises many kinds.
            raise self.fault(f"the table cannot be read ({error})") from error

    @cached_property
    def optional_columns(self) -> dict[str, Array]:
        """The same, or none if they cannot be read, for a table that the data can do without."""
        try:
            return self.columns
        except FormatError:
            return {}

    @property
    def row_count(self) -> int:
        """Of the rows that can be read."""
        return len(next(iter(self.optional_columns.values()), ()))

    def typed(self, name: str, kinds: str, many: bool = False) -> Array:
        """A column, which must have one of these dtype kinds and one value in a row."""
        if name not in self.columns:
            raise self.fault(f"the column {name!r} is missing")
        column = self.columns[name]
        is_finite = column.dtype.kind != "f" or many or np.isfinite(column).all()
        if (
            column.dtype.kind not in kinds
            or not (many or column.ndim == 1)
            or not is_finite
            or not column.size
        ):
            raise self.fault(f"the column {name!r} has the wrong type")
        return column

    def per_band(self, name: str, bands: int) -> Array:
        """A numeric column with a value for each IF."""
        column = self.typed(name, "iuf", many=True)
        values = column.astype(float).reshape(len(column), -1)
        if values.shape[1] < bands:
            raise self.fault(f"{values.shape[1]} IFs are described, but the data have {bands}")
        return values[:, :bands]

    def numbers(self, name: str, width: int = 1) -> Array | None:
        """The first `width` values in each row of an optional column, if it has such numbers."""
        column = self.optional_columns.get(name)
        if (
            column is None
            or column.dtype.kind not in "iuf"
            or not 0 < width * len(column) <= column.size
        ):
            return None
        with np.errstate(invalid="ignore"):
            return column.reshape(len(column), -1)[:, :width].astype(float)

    def texts(self, name: str) -> list[str] | None:
        """An optional column of text."""
        column = self.optional_columns.get(name)
        is_text = column is not None and column.dtype.kind in "SU" and column.ndim == 1
        return list(map(decode_text, self.optional_columns[name].tolist())) if is_text else None

    def read(self, start: int, target: Array) -> None:
        """Fill an array from the data, beginning at a byte of it."""
        self._device.read_into(self.data_start + start, target)

    def _place(self) -> str:
        is_extension = self.raw_header.startswith(b"XTENSION")
        name = self.text("EXTNAME") or "unnamed"
        return f"the {name} extension" if is_extension else "the primary header"


def read_hdus(device: Device) -> list[HDU]:
    """All the HDUs of a file, whose data is known to be there."""
    size = device.size()
    hdus, start = [], 0
    while not start or device.read(min(start, size), max(0, min(8, size - start))) == b"XTENSION":
        hdu = HDU(device, start)
        if hdu.data_size and hdu.data_start + hdu.data_size > size:
            raise CorruptFileError(
                f"{device.name} is cut short: it ends at byte {size:,}, but "
                f"{f'its {hdu.name} table runs' if start else 'its data runs'} "
                f"to byte {hdu.data_start + hdu.data_size:,}"
            )
        hdus.append(hdu)
        start = hdu.data_start + padded(hdu.data_size)
    return hdus
