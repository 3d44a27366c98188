"""`elfs.convert`: from sources in other formats to an ELFS file."""

import builtins
import os
from collections.abc import Callable, Collection, Sequence
from typing import Any

from elfs.dense.sources import ArraySource
from elfs.devices import Path
from elfs.devices.draft import check_target
from elfs.errors import ArgumentError
from elfs.file import File
from elfs.formats import ReadOptions, known_formats
from elfs.record_file import RecordFile
from elfs.resources import DEFAULT_MEMORY, Progress, Resources, Size, progress_or_none
from filetypes.advice import Advice, advise_on
from filetypes.appending import append_source
from filetypes.blockpartition.file import BlockPartitionFile
from filetypes.formats.opening import is_path, label_of, listed, open_sources
from filetypes.grid.file import GridFile
from filetypes.interferometry.files import IFContPLOPFile, IFGridFile, IFLinePLOPFile, IFPLOPFile
from filetypes.mloc.file import MLOCFile
from filetypes.multimap.file import MultiMapFile
from filetypes.plop.file import PLOPFile

_TYPES: dict[str, type[File]] = {
    "plop": PLOPFile,
    "grid": GridFile,
    "block": BlockPartitionFile,
    "multimap": MultiMapFile,
    "mloc": MLOCFile,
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
    type: str | builtins.type[File] | None = None,
    axes: Sequence[str] | None = None,
    hdu: int | str | None = None,
    variable: str | Collection[str] = (),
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
    **layout: Any,
) -> Any:
    """Convert a file, data in memory, or a list of tables; return the new file open.

    `type` is a class or one of "plop", "grid", "line", "continuum", "block", "multimap" and "mloc".
    Without `axes`, visibilities get time, baseline and polarization, and other records what
    `advise` recommends, which is passed to `on_advice`. With `append`, records are added to an
    existing file, in one commit. For arrays, further keywords go to `from_array`.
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
        variable=[variable] if isinstance(variable, str) else variable,
        wants_records=append
        or axes is not None
        or bool(file_type and issubclass(file_type, RecordFile)),
    )
    with options.held:
        if append:
            if overwrite or type or axes or page_size or layout:
                raise ArgumentError("appending takes no overwrite, type, axes or layout")
            with RecordFile.open(path, "r+", memory=memory, threads=threads) as file:
                for one in sources:
                    append_source(file, one, options)
            return RecordFile.open(path, memory=memory, threads=threads)
        check_target(path, overwrite)
        if any(os.fspath(path).lower().endswith(one.suffixes) for one in known_formats().values()):
            raise ArgumentError(
                f"{path} is named as another format; convert to an ELFS file, and export that"
            )
        found = open_sources(sources, options)
        shared: dict[str, Any] = {"memory": memory, "threads": threads}
        shared |= {"overwrite": overwrite, "progress": progress}
        shared |= {} if page_size is None else {"page_size": page_size}
        if isinstance(found, ArraySource):
            if options.wants_records:
                raise ArgumentError(
                    f"{label_of(sources[0])} holds arrays, which take no axes or record type"
                )
            return (file_type or BlockPartitionFile).from_array(path, found, **shared, **layout)
        if layout or variable or (file_type and not issubclass(file_type, RecordFile)):
            given = [*layout, "variable" if variable else "an array type"][0]
            raise ArgumentError(f"{label_of(sources[0])} holds records, so {given} does not apply")
        if "convention" in found.header:
            file_type = _FOR_VISIBILITIES.get(file_type or PLOPFile, file_type)
            axes = (file_type.default_axes or IFPLOPFile.default_axes) if axes is None else axes
        elif axes is None and not (file_type and file_type.default_axes):
            advice = advise_on(found, [], options, file_type)
            axes, file_type = advice.axes, file_type or _TYPES[advice.type]
            if on_advice:
                on_advice(advice)
        return (file_type or PLOPFile).from_records(path, found, axes, **shared)


def _resolve(wanted: str | type[File] | None) -> Any:
    if wanted is None or (isinstance(wanted, type) and issubclass(wanted, File)):
        return wanted
    if isinstance(wanted, str) and wanted.lower() in _TYPES:
        return _TYPES[wanted.lower()]
    raise ArgumentError(f"type must be a file class or one of {list(_TYPES)}, not {wanted!r}")
