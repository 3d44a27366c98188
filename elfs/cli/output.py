"""Query results for the terminal: a table, or JSON."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from elfs.cli.terminal import print_table
from elfs.support.ndarrays import Array, names_of


def print_json(value: Any) -> None:
    """Print one line of strict JSON."""
    print(json.dumps(_plain(value)))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return _text(value) if isinstance(value, bytes) else value


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")


def print_json_lines(batches: Iterable[Array], nulls: Mapping[str, int]) -> None:
    """Print an object for each record."""
    for batch in batches:
        for record in batch:
            print_json({n: _or_none(record[n], nulls.get(n)) for n in names_of(batch.dtype)})


def _or_none(value: Any, null: int | None) -> Any:
    return value if null is None else np.where(value == null, np.array(None), value)[()]


def print_records(names: Sequence[str], records: Iterable[Any], nulls: Mapping[str, int]) -> None:
    """Print a table, in which a long array shows only its first element."""
    print_table(
        [names, *([_cell(_or_none(record[n], nulls.get(n))) for n in names] for record in records)]
    )


def _cell(value: Any) -> str:
    if np.ndim(value):
        more = f" (+{value.size - 1:,} more)" if value.size > 1 else ""
        return _cell(value.flat[0]) + more if value.size else "(none)"
    if value is None or isinstance(value, int):
        return "null" if value is None else str(value)
    if value.dtype.kind == "c":
        return f"{value.real:.5g}{value.imag:+.5g}j"
    return _text(value) if value.dtype.kind in "SU" else str(value)
