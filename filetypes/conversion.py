"""`elfs.convert`: from sources in other formats to an ELFS file."""

import builtins
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from typing import Any

from elfs.devices import Path
from elfs.devices.draft import check_target
from elfs.errors import ArgumentError
from elfs.formats import ReadOptions
from elfs.record_file import RecordFile
from elfs.records.sources import Source
from elfs.resources import DEFAULT_MEMORY, Progress, Resources, Size, progress_or_none
from filetypes.advice import Advice, advise_on
from filetypes.formats.opening import is_path, label_of, listed, open_source, open_sources
from filetypes.grid.file import GridFile
from filetypes.interferometry.files import IFContPLOPFile, IFGridFile, IFLinePLOPFile, IFPLOPFile
from filetypes.interferometry.joining import append_observation
from filetypes.interferometry.visibilities import VisibilityFile
from filetypes.plop.file import PLOPFile

_TYPES: dict[str, type[RecordFile]] = {
    "plop": PLOPFile,
    "grid": GridFile,
    "line": IFLinePLOPFile,
    "continuum": IFContPLOPFile,
}
_FOR_VISIBILITIES: dict[type[RecordFile], type[RecordFile]] = {
    PLOPFile: IFPLOPFile,
    GridFile: IFGridFile,
}


def convert(
    source: Any,
    path: Path,
    *,
    type: str | builtins.type[RecordFile] | None = None,
    axes: Sequence[str] | None = None,
    hdu: int | str | None = None,
    exclude: Collection[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    page_size: Size | None = None,
    memory: Size = DEFAULT_MEMORY,
    threads: int | None = None,
    overwrite: bool = False,
    append: bool = False,
    progress: Progress | None = None,
    on_advice: Callable[[Advice], object] | None = None,
) -> RecordFile:
    """Convert a file, a table in memory, or a list of them; return the new file open.

    `type` is a class or one of "plop", "grid", "line" and "continuum". Without `axes`, visibilities
    get time, baseline and polarization, and other records what `advise` recommends, which is passed
    to `on_advice`. With `append`, the records are added to an existing file instead, in one commit.
    """
    sources, file_type = listed(source), _resolve(type)
    for one in filter(is_path, sources):
        if os.path.exists(path) and os.path.exists(one) and os.path.samefile(one, path):
            raise ArgumentError(f"{one} is both the source and the target")
    options = ReadOptions(
        Resources.of(memory, threads),
        progress_or_none(progress),
        os.path.dirname(os.path.realpath(path)),
        hdu,
        [exclude] if isinstance(exclude, str) else exclude,
        encoding,
        delimiter,
        decimal,
        date_format,
    )
    if append:
        if overwrite or type or axes or page_size:
            raise ArgumentError("appending takes no overwrite, type, axes or page size")
        with RecordFile.open(path, "r+", memory=memory, threads=threads) as file:
            for one in sources:
                _append(file, one, options)
        return RecordFile.open(path, memory=memory, threads=threads)
    check_target(path, overwrite)
    with ExitStack() as held:
        records = open_sources(sources, options, held)
        if "convention" in records.header:
            file_type = _FOR_VISIBILITIES.get(file_type or PLOPFile, file_type)
            axes = (
                (file_type or IFPLOPFile).default_axes or IFPLOPFile.default_axes
                if axes is None
                else axes
            )
        elif axes is None and not (file_type and file_type.default_axes):
            advice = advise_on(records, [], options, file_type)
            axes, file_type = advice.axes, file_type or _TYPES[advice.type]
            if on_advice:
                on_advice(advice)
        return (file_type or PLOPFile).from_records(
            path,
            records,
            axes,
            page_size=page_size,
            memory=memory,
            threads=threads,
            overwrite=overwrite,
            progress=progress,
        )


def _append(file: RecordFile, source: Any, options: ReadOptions) -> None:
    with ExitStack() as held:
        records: Source = open_source(source, options, held)
        held.callback(records.close)
        label = label_of(source)
        if isinstance(file, VisibilityFile) or "convention" in records.header:
            append_observation(file, records, label, options.progress)
            return
        for key, ours in (("units", file.units), ("nulls", file.nulls)):
            for name, value in records.header.get(key, {}).items():
                if ours.get(name, value) != value or (
                    key == "nulls"
                    and name in file.fields
                    and file.dtype[file.fields[name]].base != records.dtype[name].base
                ):
                    raise ArgumentError(
                        f"cannot append {label}: the {key} of column {name!r} differ"
                    )
        file.add_records(
            records.read(*span) for span in records.spans(options.resources.batch_bytes)
        )
        if nulls := records.header.get("nulls"):
            file.write_header(nulls=file.nulls | nulls)


def _resolve(wanted: str | type[RecordFile] | None) -> type[RecordFile] | None:
    if wanted is None or (isinstance(wanted, type) and issubclass(wanted, RecordFile)):
        return wanted
    if isinstance(wanted, str) and wanted.lower() in _TYPES:
        return _TYPES[wanted.lower()]
    raise ArgumentError(
        f"type must be a record file class or one of {list(_TYPES)}, not {wanted!r}"
    )
