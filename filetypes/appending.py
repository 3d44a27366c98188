"""Adds the records of a source to an existing file."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from elfs.arrays.sources import ArraySource
from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError
from elfs.records.file import RecordFile
from elfs.records.nulls import null_conflict, restated, usual_null
from elfs.records.sources.conforming import ConvertedSource, Rereadable
from elfs.records.store import page_spans
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import names_of
from filetypes.formats.opening import label_of, open_sources, text_fields
from filetypes.interferometry.joining import append_observation
from filetypes.interferometry.visibilities import VisibilityFile


def append_source(file: RecordFile, source: Any, options: ReadOptions) -> None:
    """The values take the file's types, and must fit them."""
    records = open_sources(
        [source], attrs.evolve(options, text={*options.text, *text_fields(file.dtype)})
    )
    label = label_of(source)
    if isinstance(records, ArraySource):
        raise ArgumentError(f"{label} holds arrays, not records")
    if isinstance(file, VisibilityFile) or "convention" in records.header:
        append_observation(file, records, label, options.progress)
        return
    for name, unit in records.header.get("units", {}).items():
        if file.units.get(name, unit) != unit:
            raise ArgumentError(f"cannot append {label}: the units of column {name!r} differ")
    fields = {name: file.internals.fields[name] for name in names_of(records.dtype)}
    dtype = np.dtype([(name, file.dtype[field]) for name, field in fields.items()])
    own = records.header.get("nulls", {})
    added = {
        fields[name]: null if dtype[name] == records.dtype[name] else usual_null(dtype[name])
        for name, null in own.items()
        if dtype[name].base.kind in "iu" and fields[name] not in file.nulls
    }
    _check_unused(file, added)
    nulls = file.nulls | added
    theirs = {name: nulls[field] for name, field in fields.items() if field in nulls}
    if dtype != records.dtype or own != theirs:
        restate = partial(restated, own=own, dtype=dtype, nulls=theirs, label=label)
        records = ConvertedSource(records, dtype, restate)
    file.add_records(Rereadable(records, options.resources.batch_bytes, options.progress))
    if added:
        file.write_header(nulls=nulls)


def _check_unused(file: RecordFile, nulls: Mapping[str, int]) -> None:
    """Deleted records count too, as they may be restored."""
    if not nulls:
        return
    selection = Selection({}, tuple(nulls), (), {})
    scans = [file.internals.scan(selection, False)]
    if (deleted := file.internals.deleted_store()) is not None:
        scans.append(file.internals.scan_store(deleted, selection)[0])
    for scan in scans:
        for span in page_spans(scan.before, file.resources.batch_bytes // scan.dtype.itemsize + 1):
            records = scan.read(span, Tally())
            for name, null in nulls.items():
                if (records[name] == null).any():
                    raise null_conflict(name, null, file.path)
