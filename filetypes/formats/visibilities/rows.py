"""Rows of visibilities in their three FITS forms: random groups, AIPS UV tables and FITS-IDI."""

import math
import re
from abc import ABC, abstractmethod

import numpy as np

from elfs import kernels
from elfs.devices import Device
from elfs.support.limits import LARGEST_RECORD
from elfs.support.ndarrays import Array, as_bytes
from filetypes.fits_syntax.columns import Column, dimensions, read_columns, row_type
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.fits_tables.axes import DataAxes, data_axes

_GROUP_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_WEIGHT_SCALE = re.compile(r"AIPS\s+WTSCAL\s*=\s*([-+]?\d*\.?\d+\.?(?:[ED][-+]?\d+)?)")
_WIDE_ROW = 16384  # Past this, reading each row's parameters alone beats reading the rows.
_AIPS_BLANK = -32767
_IDI_NAMES = {"SOURCE_ID": "SOURCE", "SOURCE ID": "SOURCE", "FREQID": "FREQSEL", "TIME": "DATE"}
_IDI_NAMES |= {"ARRAY": "SUBARRAY"}


class RowTable(ABC):
    """The rows of one HDU. A subclass finds the columns, and says what the weights are."""

    parameters: list[Column]
    axes: DataAxes
    _data: Column
    _blank: float | None = None

    def __init__(
        self, device: Device, hdu: HDU, columns: list[Column], size: int, count: int
    ) -> None:
        self.hdu, self.count = hdu, count
        self._device = device
        self.row_bytes = size
        self._whole = self._leading = row_type(columns, size)
        if size >= _WIDE_ROW and self.parameters:
            end = max(one.offset + one.stored.itemsize for one in self.parameters)
            self._leading = row_type(columns, end)
        if self._data.stored.base.kind not in "iuf" or self._data.repeat < self.axes.size:
            raise hdu.fault("the column of visibilities does not match its axes")

    def read(self, first: int, count: int, with_data: bool) -> Array:
        """Rows as stored: at least their parameters."""
        rows = np.empty(count, self._whole if with_data else self._leading)
        index, offset = np.arange(count), self.hdu.data_start + first * self.row_bytes
        if rows.itemsize == self.row_bytes:
            self._device.read_into(offset, rows)
        else:
            lengths = np.full(count, rows.itemsize)
            ranges = kernels.merge_ranges(
                offset + index * self.row_bytes, index * rows.itemsize, lengths
            )
            self._device.read_ranges(ranges, as_bytes(rows))
        return rows

    def data_types(self) -> tuple[str, str]:
        """The types of `vis` and `weight`: single precision if it tells all stored values apart."""
        stored, scale, zero = self._data.stored.base, self._data.scale, self._data.zero
        if stored.kind == "f":
            is_single = stored.itemsize == 4 and (scale, zero) == (1, 0)
        else:
            is_single = stored.itemsize <= 2 and abs(zero) <= abs(scale) * 2**16
        return ("c8", "f4") if is_single else ("c16", "f8")

    def fill_visibilities(self, rows: Array, out: Array) -> None:
        """Fill `out`, whose axes are row, polarization, IF and channel."""
        out.real, out.imag = self._part(rows, 0), self._part(rows, 1)

    @abstractmethod
    def weights(self, rows: Array) -> Array | float:
        """Values that broadcast to the axes row, polarization, IF and channel."""

    def _stored(self, rows: Array) -> Array:
        return self.axes.arrange(rows[self._data.key][:, : self.axes.size])

    def _part(self, rows: Array, part: int) -> Array:
        stored, column = self._stored(rows)[..., part], self._data
        if stored.dtype.kind == "f" and (column.scale, column.zero) == (1, 0):
            return stored
        values = stored.astype(np.float64) * column.scale
        if column.zero:
            values += column.zero
        if self._blank is not None and stored.dtype.kind != "f":
            values[stored == self._blank] = np.nan
        return values


class RandomGroups(RowTable):
    """UVFITS."""

    def __init__(self, device: Device, hdu: HDU) -> None:
        count, stored = (
            int(hdu.number("PCOUNT", 0)),
            np.dtype(_GROUP_TYPES[int(hdu.number("BITPIX"))]),
        )
        if math.prod(hdu.shape[1:]) * stored.itemsize > 4 * LARGEST_RECORD or count > 999:
            raise hdu.fault("a row is larger than the limit")
        self.axes = data_axes(hdu)
        one = np.dtype((stored, (1,)))
        self.parameters = [
            Column(n, hdu.text(f"PTYPE{n}"), "E", 1, (n - 1) * stored.itemsize, one)._replace(
                scale=hdu.number(f"PSCAL{n}", 1.0), zero=hdu.number(f"PZERO{n}", 0.0)
            )
            for n in range(1, count + 1)
        ]
        size, scaling = self.axes.size, (hdu.number("BSCALE", 1.0), hdu.number("BZERO", 0.0))
        self._data = Column(
            0, "", "E", size, count * stored.itemsize, np.dtype((stored, (size,))), *scaling
        )
        self._blank = hdu.number("BLANK") if "BLANK" in hdu.values and stored.kind != "f" else None
        # The last such card counts: earlier ones are the history of earlier copies.
        stated = (_WEIGHT_SCALE.match(line.strip()) for line in reversed(hdu.history))
        self._weight_scale = next((float(m[1].replace("D", "E")) for m in stated if m), 1.0)
        columns, rows = [*self.parameters, self._data], int(hdu.number("GCOUNT", 1))
        super().__init__(device, hdu, columns, (count + size) * stored.itemsize, rows)

    def data_types(self) -> tuple[str, str]:
        vis, weight = super().data_types()
        return (
            vis,
            "f8" if self._weight_scale != 1 and self._data.stored.base.kind == "f" else weight,
        )

    def weights(self, rows: Array) -> Array | float:
        if self.axes.parts == 2:
            return 1.0
        weights = self._part(rows, 2)
        return weights if self._weight_scale == 1 else weights.astype(float) * self._weight_scale


class AipsTable(RowTable):
    """An `AIPS UV` table. Compressed, it has integers, and one scale and weight for each row."""

    def __init__(self, device: Device, hdu: HDU) -> None:
        columns = read_columns(hdu)
        named = {column.name.upper(): column for column in columns}
        if "VISIBILITIES" not in named or not dimensions(hdu, named["VISIBILITIES"]):
            raise hdu.fault("there is no VISIBILITIES column with a TDIM")
        self._data = data = named["VISIBILITIES"]
        self.axes = data_axes(hdu)
        is_compressed = data.stored.base.kind == "i" and self.axes.parts == 2
        self._scale = named.get("SCALE") if is_compressed else None
        self._weight = named.get("WEIGHT") if self.axes.parts == 2 else None
        self._blank = hdu.number(f"TNULL{data.number}", _AIPS_BLANK)
        self.parameters = [one for one in columns if one not in (data, self._scale, self._weight)]
        super().__init__(device, hdu, columns, *hdu.shape)
        if any(one and one.stored.base.kind not in "iuf" for one in (self._scale, self._weight)):
            raise hdu.fault("WEIGHT or SCALE is not a number")

    def fill_visibilities(self, rows: Array, out: Array) -> None:
        scale = _per_row(rows, self._scale) if self._scale else 1
        out.real, out.imag = self._part(rows, 0) * scale, self._part(rows, 1) * scale

    def weights(self, rows: Array) -> Array | float:
        if self.axes.parts == 3:
            return self._part(rows, 2)
        weights = _per_row(rows, self._weight) if self._weight else 1.0
        stored = self._stored(rows)
        return (
            weights
            if stored.dtype.kind == "f"
            else np.where((stored == self._blank).any(-1), 0, weights)
        )


class IdiTable(RowTable):
    """A `UV_DATA` table of FITS-IDI."""

    def __init__(self, device: Device, hdu: HDU) -> None:
        columns = read_columns(hdu)
        named = {column.name.upper(): column for column in columns}
        matrices = [one for one in columns if hdu.values.get(f"TMATX{one.number}") is True]
        if not (data := named.get("FLUX", matrices[0] if matrices else None)):
            raise hdu.fault("there is no FLUX column")
        self._data = data
        self.axes = data_axes(hdu)
        self._weight = named.get("WEIGHT") if self.axes.parts == 2 else None
        pols, (bands, channels) = len(self.axes.polarizations), self.axes.spectrum
        stated = {"NO_STKD": pols, "NO_BAND": bands, "NO_CHAN": channels}
        for keyword, length in stated.items():
            if hdu.number(keyword, length) != length:
                raise hdu.fault(f"{keyword} contradicts the axes of FLUX, which give {length}")
        shares = (1, pols * bands, pols * bands * channels)
        if self._weight and (
            self._weight.repeat not in shares or self._weight.letter not in "EDIJ"
        ):
            raise hdu.fault(
                f"WEIGHT has {self._weight.repeat} values, not {shares[1]} or {shares[2]}"
            )
        self.parameters = [
            one._replace(name=_IDI_NAMES.get(one.name.upper(), one.name))
            for one in columns
            if one not in (data, self._weight)
        ]
        super().__init__(device, hdu, columns, *hdu.shape)

    def data_types(self) -> tuple[str, str]:
        vis, weight = super().data_types()
        return vis, "f8" if self._weight and self._weight.letter != "E" else weight

    def weights(self, rows: Array) -> Array | float:
        if not self._weight:
            return self._part(rows, 2) if self.axes.parts == 3 else 1.0
        if self._weight.repeat == 1:
            return _per_row(rows, self._weight)
        stored = rows[self._weight.key] * self._weight.scale
        shape = self.axes.spectrum[0], -1, len(self.axes.polarizations)  # Stokes varies fastest.
        return np.asarray(stored.reshape(len(rows), *shape).transpose(0, 3, 1, 2))


def _per_row(rows: Array, column: Column) -> Array:
    return np.asarray(rows[column.key][:, 0, None, None, None] * column.scale + column.zero)
