"""Arrays on disk that are read a leaf at a time, so that opening costs the same at any size."""

from collections.abc import Iterator

import numpy as np

from elfs import kernels
from elfs.devices import Device
from elfs.errors import CorruptFileError
from elfs.storage.extents import POINTER, find_damage, read_extents
from elfs.support.forks import new_lock
from elfs.support.ndarrays import Array, DType, as_bytes

LEAF_BYTES = 8192


def rows_per_leaf(dtype: DType) -> int:
    """How many rows a full leaf holds."""
    return max(1, LEAF_BYTES // dtype.itemsize)


def _flat(rows: Array) -> Array:
    return rows if rows.ndim == 1 and rows.itemsize == 8 else rows.astype(np.int64).ravel()


class Table:
    """A stored array. The pointers to its leaves form a smaller table, and so on up to one root."""

    def __init__(
        self,
        device: Device,
        name: str,
        dtype: DType,
        rows: int,
        root: Array,
        *,
        sparse: bool = False,
    ) -> None:
        """If `sparse`, a leaf of zeros is not stored, and has a pointer of zeros."""
        self.sparse = sparse
        self._device = device
        self._name = name
        self.dtype = dtype
        self._stored_rows = rows
        self._per_leaf = rows_per_leaf(dtype)
        self._unread = -(-rows // self._per_leaf)
        self._loaded = np.zeros(self._unread, bool)
        self._index: Table | Array = (
            type(self)(device, name, POINTER, self._unread, root, sparse=sparse)
            if self._unread > 1
            else root
        )
        self._rows = np.empty(rows, dtype)  # Takes memory only as leaves are read into it.
        self._loading = new_lock()

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, rows: Array, axis: int = 0) -> Array:
        """The given rows, reading the leaves that hold them unless that is already done."""
        try:
            return (self.view(rows) if self._unread else self._rows).take(rows, axis)
        except IndexError:
            raise self._lacks_row() from None

    def take_field(self, field: str, rows: Array) -> Array:
        """One field of the given rows, which is far quicker than copying whole records."""
        try:
            return np.asarray(self.view(rows)[field][rows])
        except IndexError:
            raise self._lacks_row() from None

    def view(self, rows: Array) -> Array:
        """The whole table, in which the caller may read just the given rows."""
        if self._unread and not kernels.all_marked(self._loaded, _flat(rows), self._per_leaf):
            try:
                self._load(rows // self._per_leaf)
            except IndexError:
                raise self._lacks_row() from None
        return self._rows

    def _lacks_row(self) -> CorruptFileError:
        return CorruptFileError(
            f"{self._device.name} is damaged: table '{self._name}' lacks a row in use"
        )

    def read(self) -> Array:
        """All the rows, which the caller must not change."""
        if self._unread:
            self._load(np.arange(len(self._loaded)))
        return self._rows

    def peek(self, start: int, stop: int) -> Array:
        """A copy of some rows in a row. The leaves that are read for it are not kept."""
        first = start // self._per_leaf
        leaves = np.arange(first, -(-stop // self._per_leaf))
        held = self._rows[first * self._per_leaf :][: len(leaves) * self._per_leaf]
        rows, is_loaded = np.empty(len(held), self.dtype), self._loaded[leaves]
        for run in self._runs(is_loaded):
            rows[run] = held[run]
        self._read_leaves(leaves[~is_loaded], rows, first)
        return rows[start - first * self._per_leaf :][: stop - start]

    def _runs(self, is_chosen: Array) -> Iterator[slice]:
        """The rows of each run of chosen leaves."""
        edges = np.flatnonzero(np.diff(is_chosen, prepend=False, append=False)) * self._per_leaf
        return map(slice, edges[::2].tolist(), edges[1::2].tolist())

    def find_damage(self) -> Iterator[str]:
        """Name the damaged leaves, as they are on the device now."""
        if isinstance(self._index, Table) and (damage := list(self._index.find_damage())):
            return iter(damage)
        leaves = np.arange(len(self._loaded))
        leaves, pointers = self._stored(leaves)
        return find_damage(self._device, pointers, self._lengths(leaves), self._describe)

    def _load(self, wanted: Array) -> None:
        with self._loading:
            missing = np.zeros_like(self._loaded)
            missing[wanted] = True
            leaves = np.flatnonzero(missing & ~self._loaded)
            self._read_leaves(leaves, self._rows, 0)
            self._loaded[leaves] = True
            self._unread -= len(leaves)

    def _read_leaves(self, leaves: Array, rows: Array, first: int) -> None:
        """Read leaves to their places among `rows`, which start with the leaf `first`."""
        stored, pointers = self._stored(leaves)
        for leaf in np.setdiff1d(leaves, stored).tolist() if self.sparse else ():
            as_bytes(rows[(leaf - first) * self._per_leaf :][: self._per_leaf]).fill(0)
        places = (stored - first) * (self._per_leaf * self.dtype.itemsize)
        lengths = self._lengths(stored)
        read_extents(
            self._device, pointers, lengths, places, as_bytes(rows), describe=self._describe
        )

    def _stored(self, leaves: Array) -> tuple[Array, Array]:
        """Those of the leaves that take space, and their pointers."""
        pointers = self._index.take(leaves, 0)
        kept = pointers[:, 0] != 0 if self.sparse else slice(None)
        return leaves[kept], pointers[kept]

    def _lengths(self, leaves: Array) -> Array:
        rows: Array = np.minimum(self._per_leaf, self._stored_rows - leaves * self._per_leaf)
        return rows * self.dtype.itemsize

    def _describe(self, leaf: int) -> str:
        return f"table '{self._name}'"
