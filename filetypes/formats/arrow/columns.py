"""One plain Arrow column as a field of records."""

from typing import Any

import numpy as np

from elfs.records.nulls import usual_null
from elfs.support.ndarrays import Array
from filetypes.formats.arrow.libraries import compute, kinds, pyarrow
from filetypes.formats.arrow.meanings import is_complex, is_list, plain
from filetypes.formats.lists import LONGEST, Lengths, Unstorable, padded, with_room_for_null


def _is_text(kind: Any) -> bool:
    return bool(kinds.is_string(kind) or kinds.is_large_string(kind))


def longest_text(array: Any) -> int:
    """The characters or bytes of its longest value, if it holds any."""
    if _is_text(array.type):
        return int(compute.max(compute.utf8_length(array)).as_py() or 0)
    if kinds.is_binary(array.type) or kinds.is_large_binary(array.type):
        return int(compute.max(compute.binary_length(array)).as_py() or 0)
    return 0


def lengths_of(lists: Any) -> Array:
    """With -1 for a list that is missing."""
    return np.asarray(compute.list_value_length(lists).fill_null(-1).to_numpy())


class Column:
    """Converts one column, batch after batch."""

    def __init__(self) -> None:
        self.null: int | None = None
        """What stands for a null among integers, once one has been seen."""
        self._uses_null_value = False
        self._width = 1
        self.lengths: Lengths | None = None
        """Those of all its lists, if they have been measured."""

    def values(self, array: Any) -> Array:
        """One batch. Its type may be narrower than a later one's."""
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
        if kinds.is_fixed_size_list(kind) or is_list(kind):
            return self._arrays(array)
        if is_complex(kind):
            parts = array.flatten()
            real, imaginary = (
                self.values(parts[kind.get_field_index(n)]) for n in ("real", "imag")
            )
            values = real.astype(np.result_type(real, np.complex64))
            values.imag = imaginary
            return values
        raise Unstorable(f"it is of type {kind}")

    def _integers(self, array: Any) -> Array:
        if kinds.is_boolean(array.type) and not array.null_count:
            return np.asarray(array.to_numpy(zero_copy_only=False))
        array = array.cast(pyarrow.int8()) if kinds.is_boolean(array.type) else array
        null = usual_null(np.dtype(array.type.to_pandas_dtype()))
        values: Array = array.fill_null(pyarrow.scalar(null, array.type)).to_numpy()
        self._uses_null_value |= np.count_nonzero(values == null) > array.null_count
        if array.null_count or self.null is not None:
            self._note_null(null, array.type)
        return values

    def _decimals(self, array: Any) -> Array:
        extremes = [abs(end or 0) for end in compute.min_max(array).as_py().values()]
        if array.type.scale == 0 and max(extremes) < 2**63:
            return self._integers(array.cast(pyarrow.int64()))
        if max(extremes) * 10 ** max(0, array.type.scale) >= 10**15:
            raise Unstorable("its decimals have more digits than float64 holds")
        return self.values(array.cast(pyarrow.string()).cast(pyarrow.float64()))

    def _text(self, array: Any) -> Array:
        self._width = max(self._width, longest_text(array))
        if self._width > LONGEST:
            raise Unstorable(f"a value is {self._width:,} long, and every record would be as wide")
        if compute.any(compute.ends_with(array, "\0")).as_py():
            raise Unstorable("a value ends in a zero byte, which fixed-width strings drop")
        letter, empty = ("U", "") if _is_text(array.type) else ("S", b"")
        cells = array.fill_null(empty).to_numpy(zero_copy_only=False)
        return np.asarray(cells.astype(f"{letter}{self._width}"))

    def _arrays(self, array: Any) -> Array:
        """Only the outermost lists may vary."""
        lengths, inner = lengths_of(array), plain(array.flatten(), array.type.value_field)
        measured, self.lengths = self.lengths, None
        try:
            if measured and measured.vary:
                return self._padded(inner, lengths, measured.longest)
            usual = lengths[0] if len(lengths) else getattr(array.type, "list_size", 1)
            if usual < 1 or (lengths != usual).any():
                raise Unstorable("its inner lists vary in length, or are missing")
            flat = self.values(inner)
            return flat.reshape(len(array), usual, *flat.shape[1:])
        finally:
            self.lengths = measured

    def _padded(self, inner: Any, lengths: Array, longest: int) -> Array:
        if kinds.is_integer(inner.type) or kinds.is_boolean(inner.type):
            wider = with_room_for_null(np.dtype(inner.type.to_pandas_dtype()))
            inner = inner.cast(pyarrow.from_numpy_dtype(wider))
        flat = self.values(inner)
        if flat.dtype.kind in "iu":
            self._note_null(usual_null(flat.dtype), inner.type)
        return padded(flat, lengths, longest)

    def _note_null(self, null: int, kind: Any) -> None:
        self.null = null
        if self._uses_null_value:
            raise Unstorable(
                f"it has both nulls and {null}, which stands for them in {kind} "
                "(a wider type has room)"
            )
