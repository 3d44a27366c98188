"""Records from a compound data set of HDF5."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from elfs.arrays.datasets import plain_attributes
from elfs.base.formats import ReadOptions
from elfs.errors import FormatError
from elfs.records.layout import storable
from elfs.records.sources.base import ArrayBatch, Batch, Source
from elfs.support.ndarrays import Array, DType, names_of, table_of
from filetypes.formats.naming import DATA_SET

ASTROPY_NOTES = ".__table_column_meta__"


def is_table(data_set: Any) -> bool:
    """Whether it has rows of named columns."""
    return bool(data_set.dtype.names) and len(data_set.shape or ()) == 1


def table_source(top: Any, path: str, options: ReadOptions, label: str) -> Source:
    """A piece at a time; or whole, if it has astropy's notes, masks or values of varying length."""
    data_set = top[path]
    if "pandas_type" in data_set.parent.attrs:
        raise FormatError(f"{label} was written by pandas; convert what pandas.read_hdf gives")
    names, has_notes = names_of(data_set.dtype), path + ASTROPY_NOTES in top
    is_plain = not data_set.dtype.hasobject and not any(f"{n}.mask" in names for n in names)
    if is_plain and not has_notes:
        source: Source = _Rows(data_set, options, label)
    else:
        source = _whole(top, path, options, label)
    source.header = {**source.header, DATA_SET: path}
    return source


def _whole(top: Any, path: str, options: ReadOptions, label: str) -> Source:
    from astropy.table import Column, MaskedColumn, Table

    from filetypes.formats.astronomical import reading
    from filetypes.formats.astropy_tables import astropy_source

    with reading("an HDF5 table", label):
        table = Table.read(top, format="hdf5", path=path)
        for name in [name for name in table.colnames if f"{name}.mask" in table.colnames]:
            table[name] = MaskedColumn(table[name], mask=table[f"{name}.mask"])
            del table[f"{name}.mask"]
        for name, column in list(table.columns.items()):
            if isinstance(column, Column) and column.dtype.kind == "S":
                table[name] = (
                    column.astype(f"U{column.dtype.itemsize}")
                    if np.asarray(column).tobytes().isascii()
                    else _text(np.asarray(column))
                )
            elif isinstance(column, Column) and column.dtype.kind == "O":
                for at in (at for at, one in enumerate(column) if isinstance(one, bytes)):
                    column[at] = column[at].decode()
    return astropy_source(table, options, label)


def _leaves(dtype: DType, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for name in names_of(dtype.base):
        yield from _leaves(dtype.base[name], (*path, name))
    if not dtype.base.names:
        yield path


class _Rows(Source):
    """Members of a nested type are named `outer.inner`, and strings become text."""

    def __init__(self, data_set: Any, options: ReadOptions, label: str) -> None:
        self._data_set, self._label = data_set, label
        paths = {".".join(path): path for path in _leaves(data_set.dtype, ())}
        self._paths = {name: paths[name] for name in options.kept(paths)}
        self.dtype = storable(table_of(self._columns(np.empty(0, data_set.dtype))).dtype)
        self.header = {"meta": plain_attributes(data_set.attrs)}

    def __len__(self) -> int:
        return len(self._data_set)

    def batch(self, start: int, stop: int) -> Batch:
        try:
            rows = self._data_set[start:stop]
        except (OSError, RuntimeError) as error:
            raise FormatError(f"{self._label} is cut short or damaged: {error}") from error
        return ArrayBatch(table_of(self._columns(rows)))

    def _columns(self, rows: Array) -> dict[str, Array]:
        columns = {}
        for name, path in self._paths.items():
            values = rows
            for step in path:
                values = values[step]
            columns[name] = _text(values) if values.dtype.kind == "S" else values
        return columns


def _text(values: Array) -> Array:
    """From UTF-8 if it is that, and else from Latin-1."""

    def decoded(raw: bytes) -> str:
        try:
            return raw.decode()
        except UnicodeError:
            return raw.decode("latin-1")

    try:
        return values.astype(f"U{values.itemsize}")
    except UnicodeError:
        return np.asarray(np.frompyfunc(decoded, 1, 1)(values)).astype(f"U{values.itemsize}")
