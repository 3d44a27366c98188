"""The columns of a binary table whose arrays vary in length, and lie in its heap."""

import re

import numpy as np

from elfs import kernels
from elfs.devices import Device
from elfs.support.ndarrays import Array, as_bytes, starts_of
from filetypes.fits_syntax.columns import STORED_TYPES, Column
from filetypes.fits_syntax.hdus import HDU
from filetypes.formats.lists import Lengths, Unstorable


class HeapColumn:
    """One of form P or Q. Each row has the length of its array, and where that is."""

    def __init__(self, device: Device, hdu: HDU, column: Column) -> None:
        form = re.match(r"1?[PQ]([LBIJKAEDCM])", hdu.text(f"TFORM{column.number}").upper())
        if not form:
            raise Unstorable(f"its form is {hdu.text(f'TFORM{column.number}')}")
        self._device, self._hdu, self._column = device, hdu, column
        self.element = column._replace(letter=form[1], repeat=1)
        self._stored = np.dtype(STORED_TYPES[form[1]])
        self._start = int(hdu.number("THEAP", hdu.shape[0] * hdu.shape[1]))
        self.lengths = Lengths()

    def descriptors(self, rows: Array) -> tuple[Array, Array]:
        """The lengths of some rows' arrays, and their offsets in the heap."""
        kind = ">u4" if self._column.letter == "P" else ">i8"
        pairs = np.ascontiguousarray(rows[self._column.key]).view(kind).astype(np.int64)
        lengths, offsets = pairs.reshape(-1, 2).T
        room = self._hdu.data_size - self._start - offsets
        is_outside = (offsets < 0) | (lengths > room // self._stored.itemsize) | (self._start < 0)
        if ((lengths < 0) | (is_outside & (lengths > 0))).any():
            raise self._hdu.fault(f"an array of column {self._column.name!r} lies outside the heap")
        return lengths, offsets

    def read(self, rows: Array) -> tuple[Array, Array]:
        """The elements of some rows' arrays as stored, end to end, and the length of each."""
        lengths, offsets = self.descriptors(rows)
        flat, is_filled = np.empty(lengths.sum(), self._stored), lengths > 0
        sizes = lengths[is_filled] * flat.itemsize
        starts = self._hdu.data_start + self._start + offsets[is_filled]
        if len(flat):
            ranges = kernels.merge_ranges(starts, starts_of(sizes), sizes)
            self._device.read_ranges(ranges, as_bytes(flat))
        return flat, lengths
