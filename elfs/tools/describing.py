"""The parts of a description that any data has."""

import os
from collections.abc import Mapping

from elfs.base.file import File
from elfs.devices import Path
from elfs.devices.urls import is_url
from elfs.errors import FormatError
from elfs.storage.slots import MAGIC
from elfs.support.ndarrays import DType, names_of
from elfs.support.quoting import table_lines


def is_stored(path: Path) -> bool:
    """Whether a path is for `File.open`, and not a source in another format."""
    if is_url(path) or not os.path.isfile(path):
        return not os.path.isdir(path)
    with open(path, "rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            return True
    try:  # It may stand for a volume, or have lost its first slot.
        File.open(path).close()
    except FormatError:
        return False
    return True


def field_types(dtype: DType, units: Mapping[str, str]) -> dict[str, str]:
    """Each field's type, and any unit."""
    return {
        name: f"{dtype[name].base}{list(dtype[name].shape) or ''}"
        + (f", {units[name]}" if name in units else "")
        for name in names_of(dtype)
    }


def section(title: str, rows: Mapping[str, str]) -> str:
    """Names and values under a title, after a blank line."""
    return "\n".join(["", title, *table_lines([("", *row) for row in rows.items()], range(3))])
