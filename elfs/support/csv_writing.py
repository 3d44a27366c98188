"""Writes records as CSV."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, BinaryIO

import numpy as np

from elfs.support.ndarrays import Array, DType, names_of

_CELLS_AT_ONCE = 1 << 17
FORMULA = r"'* *[-=+@\t\r]"
"""How text starts if it gets an apostrophe. Counting those already there lets a reader undo it."""
GUARDED = f"^'({FORMULA})"

_LIKE_A_VALUE = re.compile(
    r"[.\d][-+.,:/'\deEdDTZ]*|true|false|nan|inf(inity)?|n/?a|nat|null|none|<NA>|#.*|\s.*|.*\s",
    re.IGNORECASE | re.DOTALL,
)


def write_csv(
    batches: Iterable[Array],
    dtype: DType,
    nulls: Mapping[str, int],
    stream: BinaryIO,
    delimiter: str,
) -> None:
    """UTF-8, with a column for each element of an array and each part of a complex number.

    Text that would read as something else is in quotes.
    """

    def write(rows: Iterable[Iterable[Any]]) -> None:
        lines = ((delimiter.join(map(str, row)) or '""') + "\r\n" for row in rows)
        stream.write("".join(lines).encode(errors="backslashreplace"))

    def quoted(cell: str | bytes) -> str:
        text = _guarded(cell)
        is_bare = not needs_quotes.search(text) and not _LIKE_A_VALUE.fullmatch(text)
        return text if is_bare else _in_quotes(text)

    titles = [title for name in names_of(dtype) for title in _titles(name, dtype[name])]
    # In a lone column, a reader would take anything that separates for the delimiter.
    needs_quotes = re.compile(f'["\r\n{delimiter}]' if len(titles) > 1 else r'["\s,;|]')
    has_doubtful_title = any(map(_LIKE_A_VALUE.fullmatch, titles))
    write([[_in_quotes(_guarded(one)) if has_doubtful_title else quoted(one) for one in titles]])
    step = max(1, _CELLS_AT_ONCE // max(1, len(titles)))
    for batch in batches:
        for start in range(0, len(batch), step):
            records = batch[start : start + step]
            columns = [
                one for n in names_of(dtype) for one in _columns(records[n], nulls.get(n), quoted)
            ]
            write(zip(*columns, strict=True))


def _titles(name: str, field: DType) -> list[str]:
    places = ["".join(f"_{i}" for i in index) for index in np.ndindex(field.shape)]
    parts = ("_real", "_imag") if field.base.kind == "c" else ("",)
    return [name + (place if len(places) > 1 else "") + part for place in places for part in parts]


def _columns(values: Array, null: int | None, quoted: Callable[[Any], str]) -> Any:
    if values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], axis=-1)
    columns = values.reshape(len(values), -1).T
    if values.dtype.kind in "SU":
        return [list(map(quoted, column)) for column in columns.tolist()]
    if values.dtype.kind == "V":
        return [[quoted(cell.hex()) for cell in column] for column in columns.tolist()]
    if null is not None or values.dtype.kind in "mM":
        is_null = np.isnat(columns) if null is None else columns == null
        return np.where(is_null, "", columns.astype(str)).tolist()
    is_exact = values.dtype.kind in "iu" or values.dtype == np.float64
    return (columns if is_exact else columns.astype(str)).tolist()


def _in_quotes(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def unguarded(text: str) -> str:
    """Without the apostrophe that kept it from being a formula."""
    return re.sub(GUARDED, r"\1", text)


def _guarded(cell: str | bytes) -> str:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    text = cell if isinstance(cell, str) else cell.decode(errors="backslashreplace")
    return f"'{text}" if re.match(FORMULA, text) else text
