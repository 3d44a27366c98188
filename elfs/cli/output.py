"""Query results for the terminal: a table, or JSON."""

import json
import math
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from elfs.base.access import Shown
from elfs.errors import ArgumentError
from elfs.support.csv_writing import write_csv
from elfs.support.ndarrays import Array, names_of
from elfs.support.quoting import printable, table_lines

_USUAL_WIDTH = 80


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


def print_figures(table: Array, form: str) -> None:
    """Print a small table of names and numbers as "table", "json", "csv" or "tsv"."""
    names = names_of(table.dtype)
    if form == "json":
        print_json_lines([table], {})
    elif form in ("csv", "tsv"):
        write_csv([table], table.dtype, {}, sys.stdout.buffer, "," if form == "csv" else "\t")
    elif form == "table":
        rows = [names, *(list(map(_figure, row)) for row in table.tolist())]
        is_text = [at for at, name in enumerate(names) if table.dtype[name].kind in "SU"]
        print(*table_lines(rows, is_text), sep="\n")
    else:
        raise ArgumentError(f"statistics are printed as a table, csv, tsv or json, not as {form}")


def _figure(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e6 else f"{value:.12g}"
    if isinstance(value, bytes):
        return _text(value)
    return f"{value:,}" if type(value) is int else str(value)


def print_records(
    names: Sequence[str],
    records: Sequence[Any],
    nulls: Mapping[str, int],
    special: Mapping[str, Shown | None],
    *,
    keeps_all: bool,
) -> list[str]:
    """Print a table that fits the terminal, and return the names that it has no room for.

    With `keeps_all`, further tables follow for those. A long array shows only its first element.
    """
    if not keeps_all:
        names = [name for name in dict.fromkeys([*special, *names]) if name in names]
    columns = {name: _column(name, records, nulls.get(name), special) for name in names}
    room = shutil.get_terminal_size((_USUAL_WIDTH if special else sys.maxsize, 0)).columns
    while columns:
        ends = accumulate(max(len(printable(cell)) for cell in one) + 2 for one in columns.values())
        count = max(1, sum(end - 2 <= room for end in ends))
        for line in table_lines(list(zip(*map(columns.pop, list(columns)[:count]), strict=True))):
            print(line if len(line) <= room else f"{line[: room - 3]}...")
        if not keeps_all or not columns:
            break
        print()
    return list(columns)


def _column(
    name: str, records: Sequence[Any], null: int | None, special: Mapping[str, Shown | None]
) -> list[str]:
    """Its title, and its cells."""
    values = [record[name] for record in records]
    if show := special.get(name):
        title, cells = show(np.array(values))
        return [title, *cells]
    if special and values and all(np.ndim(one) and one.size for one in values):
        name += f"[{','.join('0' * values[0].ndim)}]" * any(one.size > 1 for one in values)
        values = [one.flat[0] for one in values]  # The title says so, which takes less room.
    return [name, *(_cell(_or_none(one, null)) for one in values)]


def _cell(value: Any) -> str:
    if np.ndim(value):
        more = f" (+{value.size - 1:,} more)" if value.size > 1 else ""
        return _cell(value.flat[0]) + more if value.size else "(none)"
    if value is None or isinstance(value, int):
        return "null" if value is None else str(value)
    if value.dtype.kind == "c":
        return f"{value.real:.5g}{value.imag:+.5g}j"
    return _text(value) if value.dtype.kind in "SU" else str(value)
