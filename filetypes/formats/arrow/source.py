"""Records from Arrow batches, and so from Parquet, pandas and any Arrow stream."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from elfs.base.formats import ReadOptions, unstorable
from elfs.devices import LocalDevice
from elfs.errors import FormatError
from elfs.records.nulls import usual_null
from elfs.records.sources.base import Source
from elfs.records.sources.joining import set_aside
from elfs.records.sources.side_by_side import SideBySide
from elfs.support.extras import require
from elfs.support.ndarrays import Array
from filetypes.formats.naming import unique_names

pyarrow = require("pyarrow", "arrow")
compute = require("pyarrow.compute", "arrow")
kinds = pyarrow.types

LONGEST_TEXT = 4096
_STRING_OBJECT = 128  # What a string takes on its way through Python, beyond its characters.


class _Unstorable(Exception):  # noqa: N818
    pass


Pass = tuple[Sequence[int], Iterable[Any]]
"""The places of some columns in the schema, and batches of just those."""


def arrow_source(schema: Any, batches: Iterable[Any], label: str, options: ReadOptions) -> Source:
    """Sets the batches aside, since the width of a string is known only once all are seen."""
    return source_in_passes(schema, [(range(len(schema)), batches)], label, options)


def source_in_passes(
    schema: Any, passes: Iterable[Pass], label: str, options: ReadOptions
) -> Source:
    """As `arrow_source`, for columns that are read a few at a time, in the schema's order."""
    names = unique_names(schema.names)
    kept = options.kept(names)
    columns = {name: _Column() for name in kept}

    def converted(places: Sequence[int], batches: Iterable[Any]) -> Iterator[Array]:
        batch, own = None, {names[p]: at for at, p in enumerate(places) if names[p] in columns}
        for batch in filter(len, batches):
            arrays = {name: _decoded(batch.column(at)) for name, at in own.items()}
            width = sum(4 * min(LONGEST_TEXT, _longest(array)) for array in arrays.values())
            width += _STRING_OBJECT * bool(width) + 1 + batch.nbytes // len(batch)
            step = max(1, 2 * options.resources.batch_bytes // width)
            for start in range(0, len(batch), step):
                yield _records({n: a.slice(start, step) for n, a in arrays.items()}, columns, label)
        if batch is None:
            arrays = {n: pyarrow.nulls(0, schema.field(places[at]).type) for n, at in own.items()}
            yield _records(arrays, columns, label)

    device, parts = LocalDevice.temporary(options.folder), []
    try:
        for places, batches in passes:
            parts.append(set_aside(converted(places, batches), label, device))
            pyarrow.default_memory_pool().release_unused()
    except pyarrow.ArrowException as error:
        raise FormatError(f"{label} cannot be read: {error}") from error
    if len(set(map(len, parts))) > 1:
        raise FormatError(f"{label} is damaged: its columns differ in length")
    source = parts[0] if len(parts) == 1 else SideBySide(parts)
    units = {
        name: (field.metadata or {}).get(b"unit") for name, field in zip(names, schema, strict=True)
    }
    source.header = {
        "units": {name: unit.decode(errors="replace") for name in kept if (unit := units[name])},
        "nulls": {name: one.null for name, one in columns.items() if one.null is not None},
    }
    return source


def gathered(batches: Iterable[Any], size: int) -> Iterator[list[Any]]:
    """Arrow batches in lists of at least `size` bytes, but for the last."""
    some, held = [], 0
    for batch in batches:
        some.append(batch)
        held += batch.get_total_buffer_size()
        if held >= size:
            yield some
            some, held = [], 0
    if some:
        yield some


def _records(arrays: dict[str, Any], columns: dict[str, "_Column"], label: str) -> Array:
    values = {}
    for name, array in arrays.items():
        try:
            values[name] = columns[name].values(array)
        except _Unstorable as reason:
            raise unstorable(label, name, str(reason)) from None
    count = len(next(iter(values.values()), ()))
    records = np.empty(count, [(name, one.dtype, one.shape[1:]) for name, one in values.items()])
    for name, one in values.items():
        records[name] = one
    return records


def _decoded(array: Any) -> Any:
    if isinstance(array, pyarrow.ExtensionArray):
        return _decoded(array.storage)
    if kinds.is_dictionary(array.type):
        values = _decoded(array.dictionary)
        return values.take(array.indices)
    if kinds.is_string_view(array.type):
        return array.cast(pyarrow.large_string())
    return array.cast(pyarrow.large_binary()) if kinds.is_binary_view(array.type) else array


def _is_text(kind: Any) -> bool:
    return bool(kinds.is_string(kind) or kinds.is_large_string(kind))


def _longest(array: Any) -> int:
    if _is_text(array.type):
        return int(compute.max(compute.utf8_length(array)).as_py() or 0)
    if kinds.is_binary(array.type) or kinds.is_large_binary(array.type):
        return int(compute.max(compute.binary_length(array)).as_py() or 0)
    return 0


class _Column:
    """Converts one column, batch after batch."""

    def __init__(self) -> None:
        self.null: int | None = None
        """What stands for a null among integers, once one has been seen."""
        self._uses_null_value = False
        self._width = 1

    def values(self, array: Any) -> Array:
        array = _decoded(array)
        kind = array.type
        if kinds.is_integer(kind) or kinds.is_boolean(kind):
            return self._integers(array)
        if (
            kinds.is_floating(kind)
            or kinds.is_timestamp(kind)
            or kinds.is_duration(kind)
            or kinds.is_date(kind)
        ):
            return np.asarray(array.to_numpy(zero_copy_only=False))
        if kinds.is_time(kind):
            counts = array.view(pyarrow.int32() if kind.bit_width == 32 else pyarrow.int64())
            return self.values(counts.cast(pyarrow.int64()).cast(pyarrow.duration(kind.unit)))
        if kinds.is_null(kind):
            return np.full(len(array), np.nan)
        if kinds.is_decimal(kind):
            return self._decimals(array)
        if kinds.is_fixed_size_binary(kind):
            size = kind.byte_width
            return np.frombuffer(
                b"".join(one or bytes(size) for one in array.to_pylist()), f"V{size}"
            )
        if _is_text(kind) or kinds.is_binary(kind) or kinds.is_large_binary(kind):
            return self._text(array)
        if kinds.is_fixed_size_list(kind) or kinds.is_list(kind) or kinds.is_large_list(kind):
            return self._arrays(array)
        if kinds.is_struct(kind) and sorted(field.name for field in kind) == ["imag", "real"]:
            parts = array.flatten()
            real, imaginary = (
                self.values(parts[kind.get_field_index(n)]) for n in ("real", "imag")
            )
            values = real.astype(np.result_type(real, np.complex64))
            values.imag = imaginary
            return values
        raise _Unstorable(f"it is of type {kind}")

    def _integers(self, array: Any) -> Array:
        if kinds.is_boolean(array.type) and not array.null_count:
            return np.asarray(array.to_numpy(zero_copy_only=False))
        array = array.cast(pyarrow.int8()) if kinds.is_boolean(array.type) else array
        null = usual_null(np.dtype(array.type.to_pandas_dtype()))
        values: Array = array.fill_null(pyarrow.scalar(null, array.type)).to_numpy()
        self._uses_null_value |= np.count_nonzero(values == null) > array.null_count
        self.null = null if array.null_count else self.null
        if self._uses_null_value and self.null is not None:
            raise _Unstorable(
                f"it has both nulls and {null}, which stands for them in {array.type}"
            )
        return values

    def _decimals(self, array: Any) -> Array:
        extremes = [abs(end or 0) for end in compute.min_max(array).as_py().values()]
        if array.type.scale == 0 and max(extremes) < 2**63:
            return self._integers(array.cast(pyarrow.int64()))
        if max(extremes) * 10 ** max(0, array.type.scale) >= 10**15:
            raise _Unstorable("its decimals have more digits than float64 holds")
        return self.values(array.cast(pyarrow.string()).cast(pyarrow.float64()))

    def _text(self, array: Any) -> Array:
        self._width = max(self._width, _longest(array))
        if self._width > LONGEST_TEXT:
            raise _Unstorable(f"a value is {self._width:,} long, and every record would be as wide")
        if compute.any(compute.ends_with(array, "\0")).as_py():
            raise _Unstorable("a value ends in a zero byte, which fixed-width strings drop")
        letter, empty = ("U", "") if _is_text(array.type) else ("S", b"")
        cells = array.fill_null(empty).to_numpy(zero_copy_only=False)
        return np.asarray(cells.astype(f"{letter}{self._width}"))

    def _arrays(self, array: Any) -> Array:
        lengths = compute.unique(compute.list_value_length(array)).to_pylist()
        lengths = lengths or [getattr(array.type, "list_size", 1)]
        if len(lengths) > 1 or not lengths[0]:
            raise _Unstorable("its arrays vary in length, or are missing")
        inner = self.values(array.flatten())
        return inner.reshape(len(array), lengths[0], *inner.shape[1:])
