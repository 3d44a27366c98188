"""`elfs.convert`: from sources in other formats to an ELFS file."""

import builtins
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import attrs

from elfs.arrays.sources import ArraySource
from elfs.base import registry
from elfs.base.file import File
from elfs.base.formats import ReadOptions, known_formats
from elfs.devices import Path
from elfs.devices.draft import check_target
from elfs.devices.folders import scratch_folder
from elfs.devices.urls import is_url, without_secrets
from elfs.errors import ArgumentError
from elfs.records.file import RecordFile
from elfs.records.sources.base import Source
from elfs.selecting.keys import suggest
from elfs.support.ndarrays import names_of
from elfs.support.resources import (
    DEFAULT_MEMORY,
    Progress,
    Resources,
    Size,
    no_progress,
    progress_or_none,
)
from filetypes.advice.records import Advice, advise_on
from filetypes.appending import append_source
from filetypes.blockpartition.file import BlockPartitionFile
from filetypes.formats.naming import DATA_SET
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
    column: str | None = None,
    exclude: Collection[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header_rows: int | None = None,
    skip_lines: int | None = None,
    text: Collection[str] | None = None,
    page_size: Size | None = None,
    memory: Size = DEFAULT_MEMORY,
    threads: int | None = None,
    overwrite: bool = False,
    append: bool = False,
    sole_writer: bool = False,
    scheduler: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    on_advice: Callable[[Advice], object] | None = None,
    **layout: Any,
) -> Any:
    """Convert a file, data in memory, a window, or a list of them; return the new file open.

    `type` is a class or one of "plop", "grid", "line", "continuum", "block", "multimap" and "mloc".
    By default the target's suffix or else the data decides.
    Without `axes`, visibilities get time, baseline and polarization, and other records what
    `advise` recommends, which is passed to `on_advice`. With `append`, records are added to an
    existing file, in one commit; `sole_writer` is then as for `open`. For arrays,
    further keywords go to `from_array`; a PLOP file takes `access`, as `from_records` does. Of a
    Measurement Set, `column` becomes `vis`.

    `scheduler` is a Dask address or client, whose workers then share the work. If `path` is a URL,
    the file is uploaded through fsspec, with any `storage_options`.
    """
    sources, file_type = listed(source), _resolve(type or (None if append else _named_type(path)))
    if isinstance(layout.get("access"), list | tuple | None) and not layout.get("access"):
        layout.pop("access", None)
    if append:
        given: dict[str, Any] = {
            "overwrite": overwrite,
            "type": type,
            "axes": axes,
            "page_size": page_size,
        }
        given |= {"scheduler": scheduler, "URL": is_url(path)}
        for name in [*filter(given.get, given), *layout]:
            raise ArgumentError(f"appending takes no {name}")
    with _local_target(path, sources, overwrite or append, storage_options) as target:
        options = ReadOptions(
            Resources.of(memory, threads),
            progress_or_none(progress),
            os.path.dirname(os.path.realpath(target)),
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
            wants_arrays=_wants_arrays(file_type, layout),
            column=column,
            header_rows=header_rows,
            skip_lines=skip_lines,
            text=[text] if isinstance(text, str) else text or (),
        )
        with options.held:
            if append:
                return _append(sources, target, options, sole_writer)
            found = open_sources(sources, options)
            if isinstance(found, ArraySource):
                file_type = _array_type(file_type, label_of(sources[0]), options)
            else:
                _check_text(found, options)
                is_unused = bool(variable) and DATA_SET not in found.header
                for_arrays = [*layout.keys() - {"access"}, *["variable"] * is_unused]
                _check_for_records(file_type, label_of(sources[0]), sorted(for_arrays))
                if layout and file_type and not issubclass(file_type, PLOPFile):
                    raise ArgumentError(
                        f"only a PLOP file takes access, and a {file_type.type_name} is none"
                    )
                file_type = file_type or (None if scheduler is None and not layout else PLOPFile)
                if layout and axes is None and file_type and not file_type.default_axes:
                    axes = _axes_named(layout["access"], found)
                file_type, layout["axes"] = _record_type(file_type, axes, found, options, on_advice)
            if scheduler is not None:
                found = _on_cluster(found, file_type, scheduler, sources, options)
            layout |= {} if page_size is None else {"page_size": page_size}
            layout |= {"memory": memory, "threads": threads, "overwrite": overwrite}
            write = (
                file_type.from_array if isinstance(found, ArraySource) else file_type.from_records
            )
            if is_url(path) and layout.get("subfiles"):
                raise ArgumentError("a file with subfiles cannot be uploaded in one step")
            file = write(target, found, progress=progress, **layout)
        if target == path:
            return file
        file.close()
    return File.open(path, memory=memory, threads=threads, storage_options=storage_options)


@contextmanager
def _local_target(
    path: Path, sources: list[Any], overwrite: bool, storage_options: Mapping[str, Any] | None
) -> Iterator[Path]:
    """Where to write: the checked path itself, or a temporary one that is then uploaded."""
    if is_path(path) and os.fspath(path).lower().endswith(
        tuple(s for one in known_formats().values() for s in one.suffixes)
    ):
        raise ArgumentError(
            f"{without_secrets(str(path)) if is_url(path) else path} is named as another format; "
            "convert to an ELFS file, and export that"
        )
    if is_url(path):
        from elfs.devices.remote.device import check_upload, upload

        check_upload(str(path), storage_options, overwrite)
        with scratch_folder() as folder:
            yield (target := os.path.join(folder, "converted"))
            upload(target, str(path), storage_options, overwrite)
        return
    windows = (one.file.path for one in sources if hasattr(one, "selection"))
    for one in (*filter(is_path, sources), *windows):
        if os.path.exists(path) and os.path.exists(one) and os.path.samefile(one, path):
            raise ArgumentError(f"{one} is both the source and the target")
    check_target(path, overwrite)
    yield path


def _append(sources: list[Any], path: Path, options: ReadOptions, is_sole: bool) -> RecordFile:
    memory, threads = options.resources.memory, options.resources.threads
    file = RecordFile.open(path, "r+", memory=memory, threads=threads, sole_writer=is_sole)
    try:
        for one in sources:
            append_source(file, one, options)
        file.close()
    except BaseException:
        file.close_uncommitted()  # Even if `close` was stopped, as the caller has no handle.
        raise
    return RecordFile.open(path, memory=memory, threads=threads)


def _wants_arrays(wanted: Any, layout: Mapping[str, Any]) -> bool:
    """Records take `access` too. That of a UVH5 file's data sets has no names but dim0 and on."""
    if layout.keys() != {"access"} or (wanted and not issubclass(wanted, RecordFile)):
        return bool(layout or (wanted and not issubclass(wanted, RecordFile)))
    access = layout["access"]
    is_by_place = isinstance(access, list | tuple) and isinstance(access[0], list | tuple)
    return not wanted and (is_by_place or any(str(key)[:3] == "dim" for key in _keys_in(access)))


def _keys_in(access: Any) -> list[Any]:
    patterns = access if isinstance(access, list | tuple) else [access]
    return list(dict.fromkeys(key for one in patterns if isinstance(one, Mapping) for key in one))


def _axes_named(access: Any, source: Source) -> list[str] | None:
    """The keys of some reads, unless the records are visibilities, which have their own."""
    return None if "convention" in source.header else _keys_in(access) or None


def _check_text(source: Source, options: ReadOptions) -> None:
    """A name that is misspelt would let its column become numbers."""
    names = names_of(source.dtype)
    for name in options.text:
        if name.casefold() not in {one.casefold() for one in (*names, *options.exclude)}:
            raise ArgumentError(f"text names {name!r}, which is no column; {suggest(name, names)}")


def _array_type(wanted: Any, label: str, options: ReadOptions) -> Any:
    if options.wants_records:
        raise ArgumentError(f"{label} holds arrays, which take no axes or record type")
    return wanted or BlockPartitionFile


def _check_for_records(wanted: Any, label: str, for_arrays: list[str]) -> None:
    for given in for_arrays + ["an array type"] * bool(
        wanted and not issubclass(wanted, RecordFile)
    ):
        raise ArgumentError(f"{label} holds records, so {given} does not apply")


def _record_type(
    wanted: Any,
    axes: Sequence[str] | None,
    source: Source,
    options: ReadOptions,
    on_advice: Callable[[Advice], object] | None,
) -> tuple[Any, Sequence[str] | None]:
    if "convention" in source.header:
        wanted = _FOR_VISIBILITIES.get(wanted or PLOPFile, wanted)
        usual = tuple(wanted.default_axes or IFPLOPFile.default_axes)
        if usual == IFPLOPFile.default_axes and _shares_shapes(source):
            usual = (*usual, "spw")
        return wanted, usual if axes is None else axes
    if axes is not None or (wanted and wanted.default_axes):
        return wanted or PLOPFile, axes
    advice = advise_on(source, [], options, wanted)
    if on_advice:
        on_advice(advice)
    return wanted or _TYPES[advice.type], advice.axes


def _shares_shapes(source: Source) -> bool:
    """Whether some spectral windows would lie among each other's records."""
    is_by_window = source.header["convention"] in ("ms", "uvh5")
    return is_by_window and len(source.header["setups"]) > len(source.sections())


def _on_cluster(
    source: Any, file_type: Any, scheduler: Any, paths: list[Any], options: ReadOptions
) -> Any:
    from elfs.base.cluster import connect

    if not file_type.converts_on_cluster:
        raise ArgumentError(
            f"a {file_type.type_name} is not converted on a cluster; plop and mloc are"
        )
    if not all(map(is_path, paths)):
        raise ArgumentError("workers open the sources for themselves, so those must be files")
    plain = attrs.asdict(options, recurse=False, filter=attrs.filters.exclude("held", "progress"))
    opener = partial(_reopen, list(map(os.path.abspath, paths)), plain)
    cluster = options.held.enter_context(connect(scheduler, opener, options.folder or "."))
    if isinstance(source, ArraySource):
        return attrs.evolve(source, cluster=cluster)
    for number, section in enumerate(source.sections()):
        section.cluster, section.section = cluster, number
    return source


def _reopen(paths: list[str], options: dict[str, Any], held: ExitStack) -> Any:
    return open_sources(paths, ReadOptions(progress=no_progress, held=held, **options))


def _named_type(path: Path) -> str | None:
    """The suffix .plop says nothing, as the command gives it to any file by default."""
    suffix = os.path.splitext(path)[1][1:].lower() if is_path(path) else ""
    return suffix if suffix in ("grid", "multimap", "mloc") else None


def _resolve(wanted: str | type[File] | None) -> Any:
    if wanted is None or (isinstance(wanted, type) and issubclass(wanted, File)):
        return wanted
    if isinstance(wanted, str) and wanted.lower() in _TYPES:
        return _TYPES[wanted.lower()]
    if isinstance(wanted, str) and (found := registry.find(wanted)):
        return found
    raise ArgumentError(
        f"type must be a file class, its name, or one of {list(_TYPES)}, not {wanted!r}"
    )
