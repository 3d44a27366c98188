"""Records from an astropy Table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from elfs.base.formats import ReadOptions, unstorable
from elfs.errors import warn
from elfs.records.layout import storable
from elfs.records.sources.base import ArrayBatch, Batch, Source
from elfs.support.ndarrays import Array, names_of
from filetypes.formats.lists import (
    Lengths,
    Unstorable,
    blank_of,
    length_field,
    padded,
    with_room_for_null,
)

_MA: Any = np.ma
_UNIX_EPOCH_JD = 2440587.5


class _ColumnSource(Source):
    def __init__(self, columns: dict[str, Array]) -> None:
        self._columns = columns
        self.dtype = storable(np.dtype([(n, c.dtype, c.shape[1:]) for n, c in columns.items()]))

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def batch(self, start: int, stop: int) -> Batch:
        records = np.empty(stop - start, self.dtype)
        for name, column in self._columns.items():
            records[name] = column[start:stop]
        return ArrayBatch(records)


def astropy_source(table: Any, options: ReadOptions, label: str = "the Table") -> Source:
    """With its units, masks, descriptions and plain metadata."""
    fields, faults = _Fields(label, table.colnames), {}
    for name in options.kept(table.colnames):
        try:
            for own, column in _parts(name, table[name]):
                fields.add(own, column)
        except Unstorable as reason:
            faults[name] = str(reason)
    if faults:
        raise unstorable(label, faults)
    source = _ColumnSource(fields.values)
    source.header = {"units": fields.units, "nulls": fields.nulls, "meta": _plain(table.meta)}
    source.header |= {"descriptions": fields.descriptions} if fields.descriptions else {}
    return source


def _plain(value: Any) -> Any:
    """What JSON can hold of it, or else None."""
    if isinstance(value, Mapping):
        return {str(k): own for k, one in value.items() if (own := _plain(one)) is not None}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else None


def _parts(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """The column; or each part of such as a SkyCoord, named as astropy does in a file."""
    if hasattr(column, "jd1"):
        yield name, column
    elif isinstance(column, np.ndarray):
        for inner in names_of(column.dtype):
            yield from _parts(f"{name}.{inner}", column[inner])
        if not column.dtype.names:
            yield name, column
    else:
        from astropy.table import Table, represent_mixins_as_columns

        try:
            parts = represent_mixins_as_columns(Table({name: column}))
        except TypeError:
            raise Unstorable(f"it holds objects ({type(column).__name__})") from None
        yield from parts.columns.items()


class _Fields:
    def __init__(self, label: str, names: list[str]) -> None:
        self._label, self._names = label, names
        self.values: dict[str, Array] = {}
        self.units: dict[str, str] = {}
        self.nulls: dict[str, int] = {}
        self.descriptions: dict[str, str] = {}

    def add(self, name: str, column: Any) -> None:
        mask = np.broadcast_to(getattr(column, "mask", False), column.shape)
        if text := getattr(getattr(column, "info", None), "description", None):
            self.descriptions[name] = str(text)
        if hasattr(column, "jd1"):
            column = self._times(name, column)
        if getattr(column, "unit", None) is not None and str(column.unit):
            self.units[name] = str(column.unit)
        values = np.asarray(getattr(column, "unmasked", column))
        if values.dtype.char in "gG":
            raise Unstorable("it has more than double precision")
        if values.dtype.kind in "OT":
            self._add_objects(name, values.astype(object), mask)
        else:
            self.values[name] = self._filled(name, values, mask)

    def _filled(self, name: str, values: Array, mask: Array, is_padded: bool = False) -> Array:
        if not is_padded and not mask.any():
            return values
        kind = values.dtype
        if kind.kind == "b" or (kind.kind in "iu" and (values[~mask] == blank_of(kind)).any()):
            kind = with_room_for_null(kind)
        values = values.astype(kind)
        if kind.kind in "iu":
            self.nulls[name] = blank_of(kind)
            if (values[~mask] == self.nulls[name]).any():
                raise Unstorable(f"it has both masked values and {self.nulls[name]}")
        values[mask] = blank_of(kind)
        return values

    def _add_objects(self, name: str, values: Array, mask: Array) -> None:
        mask = mask | np.frompyfunc(lambda one: one is None, 1, 1)(values).astype(bool)
        given = values[~mask]
        if all(isinstance(one, list | tuple | np.ndarray) for one in given) and len(given):
            self._add_lists(name, values, mask)
            return
        is_text = any(all(isinstance(one, kind) for one in given) for kind in (str, bytes))
        plain = np.array(given.tolist(), None if len(given) else str) if is_text else None
        if not is_text and len(set(map(type, given))) == 1 and np.isscalar(given[0]):
            plain = np.array(given.tolist())
        if plain is None or plain.dtype.kind == "O" or plain.tolist() != given.tolist():
            raise Unstorable("it holds objects of no one plain type")
        whole = np.zeros(values.shape, plain.dtype)
        whole[~mask] = plain
        self.values[name] = self._filled(name, whole, mask)

    def _add_lists(self, name: str, values: Array, mask: Array) -> None:
        try:
            lists = [_MA.asarray(one) for one in values[~mask]]
            flat = _MA.concatenate([one for one in lists if len(one)] or lists)
        except (ValueError, TypeError):
            raise Unstorable("its inner lists vary in length") from None
        if flat.dtype.kind == "O" or values.ndim > 1:
            raise Unstorable("its lists hold objects")
        lengths, measured = np.full(len(values), -1), Lengths()
        lengths[~mask] = list(map(len, lists))
        measured.observe(lengths)
        measured.check()
        own = self._filled(name, flat.data, _MA.getmaskarray(flat), measured.vary)
        self.values[name] = padded(own, lengths, measured.longest)
        if measured.vary:
            field = length_field(name, self._names, self._label, measured.longest)
            self.values[field] = lengths
            self.nulls |= {field: -1} if mask.any() else {}

    def _times(self, name: str, time: Any) -> Any:
        """In UTC. Nanoseconds reach only from 1678 to 2261, and wrap around beyond."""
        time = time.unmasked
        if not hasattr(time, "isot"):
            return time.to("s")
        from astropy.utils.iers import conf

        # A conversion makes do with the leap seconds that are installed.
        with conf.set_temp("auto_download", False), conf.set_temp("auto_max_age", None):
            time = time if time.scale == "local" else time.utc
        is_far = np.any(abs(time.jd - _UNIX_EPOCH_JD) > 291 * 365)
        texts = np.asarray(type(time)(time, precision=6 if is_far else 9).isot)
        if (leaps := texts[np.char.find(texts, ":60.") > 0]).size:
            warn(
                f"{self._label}: column {name!r} is kept as ISO text, as NumPy's times lack the "
                f"leap second of {leaps[0]}"
            )
            return texts
        return texts.astype("M8[us]" if is_far else "M8[ns]")
