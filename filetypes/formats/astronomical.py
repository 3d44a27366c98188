"""Tables that describe their own columns, through astropy's readers. These hold a whole table."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from glob import escape
from typing import Any

from astropy.io import votable
from astropy.table import Table

from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.errors import ArgumentError, ELFSError, FormatError, warn
from elfs.records.sources.base import Source
from filetypes.formats.astropy_tables import astropy_source
from filetypes.formats.text.kinds import marked_encoding, wrong_encoding

_OF_LOST_VALUES = "W30", "W31", "W46", "W51", "E01", "E02", "E03", "E04", "E05"
"""A VOTable's other faults are against the letter of the standard."""


@contextmanager
def reading(kind: str, label: str) -> Iterator[None]:
    """Turns astropy's errors into ours, and passes on those of its warnings that concern values."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            yield
        except (ELFSError, MemoryError):
            raise
        except Exception as error:  # astropy raises many kinds.
            reason = " ".join(str(error).split())[:300]
            raise FormatError(f"{label} cannot be read as {kind}: {reason}") from error
    about_values = (
        str(one.message)
        for one in seen
        if one.category.__name__ in _OF_LOST_VALUES or "OverflowError" in str(one.message)
    )
    for message in dict.fromkeys(about_values):
        warn(f"{label}: {message}")


def read_by_astropy(given: Any, kind: str, label: str, options: ReadOptions, **more: Any) -> Source:
    """Whatever `Table.read` takes, in one of its formats."""
    with reading(kind.removeprefix("ascii.").upper(), label):
        table = Table.read(given, format=kind, **more)
    return astropy_source(table, options, label)


def text_source(device: Device, kind: str, options: ReadOptions) -> Source:
    """`kind` is one that `astropy_format` gives."""
    data = device.read(0, device.size())
    if kind == "votable":
        return _votable_source(data, device.name, options)
    encoding = marked_encoding(data) or options.encoding or "utf-8"
    try:
        lines = re.split(r"\r\n|\n|\r", data.decode(encoding).removesuffix("\n").removesuffix("\r"))
    except UnicodeError:
        raise wrong_encoding(device.name, encoding) from None
    except LookupError:
        raise ArgumentError(f"{encoding!r} is not an encoding") from None
    is_untyped = kind == "ipac" and sum(line.startswith("|") for line in lines) == 1
    more = {"converters": _codes_in(lines, device.name)} if is_untyped else {}
    return read_by_astropy(lines, f"ascii.{kind}", device.name, options, guess=False, **more)


def _codes_in(lines: list[str], label: str) -> dict[str, type]:
    """The columns of an IPAC table without types that astropy's guess would strip of zeros."""
    with reading("IPAC", label):
        texts = Table.read(lines, format="ascii.ipac", guess=False, converters={"*": str})
    is_code = re.compile(r"[-+]?0\d+|-0").fullmatch
    return {escape(n): str for n in texts.colnames if any(map(is_code, map(str, texts[n])))}


def catalogue_source(device: Device, readme: str, options: ReadOptions) -> Source:
    """A table of the CDS, whose columns are in the ReadMe beside it."""
    from astropy.io import ascii

    with reading("CDS", device.name):
        reader = ascii.get_reader(reader_cls=ascii.Cds, readme=readme)
        reader.data.table_name = os.path.basename(device.name).removesuffix(".gz")
        lines = device.read(0, device.size()).decode(options.encoding or "latin-1").splitlines()
        table = reader.read(lines)
    return astropy_source(table, options, device.name)


def _votable_source(data: bytes, label: str, options: ReadOptions) -> Source:
    text = data.decode(marked_encoding(data) or "latin-1", "ignore")
    if re.search(r"<(\w+:)?STREAM\b[^>]*\bhref\b", text):
        raise FormatError(f"{label} is a VOTable that only points to its rows; convert those")
    del text
    with reading("a VOTable", label):
        document = votable.parse(io.BytesIO(data), verify="warn", filename=label)
        tables = list(document.iter_tables())
        chosen = _chosen(tables, options.hdu, label)
        table = chosen.to_table(use_names_over_ids=True)
    if len(tables) > 1 and options.hdu is None:
        warn(
            f"{label} has several tables, and the first is taken; "
            f"--hdu chooses among {_listing(tables)}"
        )
    if any((one.name, one.value) == ("QUERY_STATUS", "OVERFLOW") for one in document.iter_info()):
        warn(f"{label} says that the service cut its rows short")
    return astropy_source(table, options, label)


def _chosen(tables: list[Any], wanted: int | str | None, label: str) -> Any:
    if not any(one.fields for one in tables):
        raise FormatError(f"{label} is a VOTable without a table, as a failed query leaves")
    for at, table in enumerate(tables):
        if wanted is None or str(wanted) in (str(at), table.name, table.ID):
            return table
    raise ArgumentError(f"{label} has no table {wanted!r}; it has {_listing(tables)}")


def _listing(tables: list[Any]) -> str:
    return ", ".join(f"{at} {one.name or one.ID or 'unnamed'}" for at, one in enumerate(tables))
