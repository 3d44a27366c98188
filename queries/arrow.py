"""Records as Arrow data."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from elfs.arrays import Array, DType, names_of
from elfs.extras import require


def record_batch(records: Array) -> Any:
    """Arrays become fixed-size lists, and complex numbers structs of `real` and `imag`."""
    pyarrow = require("pyarrow", "arrow")
    names = names_of(records.dtype)
    return pyarrow.record_batch([_column(pyarrow, records[name]) for name in names], list(names))


def batch_reader(batches: Iterable[Array], dtype: DType) -> Any:
    """A `pyarrow.RecordBatchReader` that converts each batch when it is asked for."""
    schema = record_batch(np.empty(0, dtype)).schema
    reader = require("pyarrow", "arrow").RecordBatchReader
    return reader.from_batches(schema, map(record_batch, batches))


def data_frame(records: Array) -> Any:
    """A pandas DataFrame. An array field gives a column of arrays, unless it has one element."""
    columns: dict[str, Any] = {}
    for name in names_of(records.dtype):
        column, field = records[name], records.dtype[name]
        if field.itemsize == field.base.itemsize:
            column = column.reshape(len(records))
        boxed = column.ndim > 1 or column.dtype.kind in "SV"
        columns[name] = np.fromiter(column.copy(), object, len(column)) if boxed else column
    return require("pandas", "arrow").DataFrame(columns)


def _column(pyarrow: Any, values: Array) -> Any:
    flat = np.ascontiguousarray(values).reshape(-1)
    if flat.dtype.kind == "c":
        parts = [pyarrow.array(np.ascontiguousarray(part)) for part in (flat.real, flat.imag)]
        column = pyarrow.StructArray.from_arrays(parts, ["real", "imag"])
    elif flat.dtype.kind == "V":
        buffers = [None, pyarrow.py_buffer(flat.tobytes())]
        column = pyarrow.Array.from_buffers(pyarrow.binary(flat.itemsize), len(flat), buffers)
    elif flat.dtype.kind in "SU":  # From an array, pyarrow would stop each string at a NUL.
        kind = pyarrow.binary() if flat.dtype.kind == "S" else pyarrow.string()
        column = pyarrow.array(flat.tolist(), kind)
    else:
        column = pyarrow.array(_in_arrow_unit(flat))
    for depth in reversed(range(1, values.ndim)):
        kind = pyarrow.list_(column.type, values.shape[depth])
        length = int(np.prod(values.shape[:depth]))
        column = pyarrow.Array.from_buffers(kind, length, [None], children=[column])
    return column


def _in_arrow_unit(values: Array) -> Array:
    if values.dtype.kind not in "mM":
        return values
    unit = np.datetime_data(values.dtype)[0]
    if unit not in ("s", "ms", "us", "ns"):
        is_date = values.dtype.kind == "M" and unit in "YMWD"
        unit = "D" if is_date else "ns" if unit in ("ps", "fs", "as") else "s"
    return values.astype(f"{values.dtype.kind}8[{unit}]", copy=False)
