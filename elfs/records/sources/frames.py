"""A pandas DataFrame as records for an existing file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.records.nulls import filled, null_conflict
from elfs.selecting.keys import Names
from elfs.support.ndarrays import Array, DType, names_of, table_of

_BLANKS: dict[str, Any] = {"S": b"", "U": "", "M": np.datetime64("NaT"), "m": np.timedelta64("NaT")}


def records_of_frame(
    frame: Any, dtype: DType, fields: Names[str], nulls: Mapping[str, int]
) -> Array:
    """The inverse of `to_pandas`. An index counts if it is named as a field that is no column."""
    if levels := [one for one in frame.index.names if one in fields and one not in frame.columns]:
        frame = frame.reset_index(levels)
    names = [fields[str(name)] for name in frame.columns]
    if len(set(names)) < len(names) or not names:
        raise ArgumentError(
            f"the DataFrame must have one column for each of {list(names_of(dtype))}"
        )
    columns = {
        name: _values(frame.iloc[:, at], name, dtype[name], nulls) for at, name in enumerate(names)
    }
    return table_of(columns)


def _values(column: Any, name: str, field: DType, nulls: Mapping[str, int]) -> Array:
    if not len(column):
        return np.empty(0, field)
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    is_missing = column.isna().to_numpy()
    values = column[~is_missing].to_numpy()
    if values.dtype.kind == "O" and field.base.kind not in "mM":
        try:
            values = np.array(values.tolist())
        except ValueError:
            raise ArgumentError(f"the arrays in column {name!r} differ in shape") from None
    if name in nulls and (values == nulls[name]).any() and is_missing.any():
        raise null_conflict(name, nulls[name], "the DataFrame")
    if values.ndim == 1 and field.itemsize == field.base.itemsize:
        values = values.reshape(len(values), *field.shape)
    if not is_missing.any():
        return np.asarray(values)
    whole = np.zeros((len(column), *field.shape), values.dtype if len(values) else field.base)
    whole[~is_missing] = values
    if field.base.kind in _BLANKS:
        whole[is_missing] = _BLANKS[
            whole.dtype.kind if whole.dtype.kind in "SU" else field.base.kind
        ]
        return whole
    masked = np.ma.MaskedArray(whole, np.zeros(whole.shape, bool))
    masked[is_missing] = np.ma.masked
    return filled(masked, name, field, nulls, len(column))
