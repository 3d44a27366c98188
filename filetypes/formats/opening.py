"""Turns whatever the user points at into a source of records."""

import os
import re
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import attrs
import numpy as np

from elfs.arrays.datasets import dataset_source
from elfs.arrays.file import ArrayFile
from elfs.arrays.sources import ArraySource
from elfs.base.file import File
from elfs.base.formats import ReadOptions, known_formats
from elfs.devices import Device, LocalDevice
from elfs.errors import ArgumentError, FormatError, warn
from elfs.records.sources.base import Source, source_of, structured_batches
from elfs.records.sources.joining import JoinedSource
from elfs.storage.slots import MAGIC
from elfs.support.ndarrays import DType, names_of
from filetypes.formats import built_in
from filetypes.formats.archives import decompressed, is_archive, start_of
from filetypes.formats.numbering import with_a_key
from filetypes.formats.text.kinds import markup
from filetypes.formats.visibilities.ms.shadow import is_table
from filetypes.interferometry.described import DescribedSource
from filetypes.interferometry.joining import join_observations

_OTHER_FILES = {
    MAGIC: "already an ELFS file; `elfs compact --axes` repartitions one",
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
    b"\x1f\x9d": "compressed with compress; unpack it",
}


def is_path(source: Any) -> bool:
    """Whether a source names a file."""
    return isinstance(source, str | os.PathLike)


def listed(sources: Any) -> list[Any]:
    """One source or several, as a list."""
    several = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not several:
        raise ArgumentError("there is no source to convert")
    return several


def label_of(source: Any) -> str:
    """What to call a source in a message."""
    return os.fspath(source) if is_path(source) else f"the {type(source).__name__}"


def open_sources(sources: Sequence[Any], options: ReadOptions) -> Source | ArraySource:
    """All the records of the sources, or the arrays of one."""
    opened = [open_source(one, options) for one in sources]
    parts = [options.held.enter_context(closing(one)) for one in opened if isinstance(one, Source)]
    labels = [label_of(source) for source in sources]
    if len(opened) == 1:
        return with_a_key(parts[0]) if parts else opened[0]
    if len(parts) < len(opened):
        raise ArgumentError("arrays are converted one at a time; a file's `append` joins them")
    described = [part for part in parts if isinstance(part, DescribedSource)]
    if len(described) == len(parts):
        return join_observations(described, labels)
    units: dict[str, str] = {}
    for part, label in zip(parts, labels, strict=True):
        for name, unit in part.header.get("units", {}).items():
            if units.setdefault(name, unit) != unit:
                raise ArgumentError(
                    f"{label} gives column {name!r} other units: {unit!r}, not {units[name]!r}"
                )
    text = {name for part in parts for name in text_fields(part.dtype)} - set(options.text)
    if any(text - text_fields(part.dtype) for part in parts):
        return open_sources(sources, attrs.evolve(options, text={*options.text, *text}))
    return with_a_key(JoinedSource(parts, labels, {**parts[0].header, "units": units}))


def text_fields(dtype: DType) -> set[str]:
    """The names of the fields that hold text."""
    return {name for name in names_of(dtype) if dtype[name].kind in "SU"}


def open_source(source: Any, options: ReadOptions) -> Source | ArraySource:
    """Files are recognised by content, since archives name them as they please."""
    if is_path(source) and (found := _measurement_set(os.fspath(source), options)) is not None:
        return found
    if options.column is not None:
        raise ArgumentError(
            f"{label_of(source)} is not a Measurement Set, so column does not apply"
        )
    if not is_path(source):
        return _from_object(source, options)
    if any(
        os.path.exists(os.path.join(source, name)) for name in ("zarr.json", ".zarray", ".zgroup")
    ):
        from filetypes.formats.arrays.hierarchies import zarr_source

        return zarr_source(os.fspath(source), options, options.held)
    if os.path.isdir(source) and (paths := _parquet_files(os.fspath(source))):
        from filetypes.formats.parquet import folder_source

        return folder_source(os.fspath(source), paths, options)
    held = options.held
    device: Device = held.enter_context(LocalDevice.open(source))
    if (plain := decompressed(device, options.folder)) is not None:
        device = held.enter_context(plain)
    start = start_of(device)
    if start.startswith(MAGIC):
        memory, threads = options.resources.memory, options.resources.threads
        file = held.enter_context(File.open(device, memory=memory, threads=threads))
        if isinstance(file, ArrayFile):
            return _from_array_file(file, options)
    for magic, meaning in _OTHER_FILES.items():
        if start.startswith(magic):
            raise FormatError(f"{device.name} is {meaning}")
    for one in known_formats().values():
        if start and one.recognises(start):
            if options.hdu is not None and one.name not in ("fits", "astropy"):
                raise ArgumentError(f"{device.name} is not FITS, so it has no HDUs")
            _check_claim(device.name, one.name)
            found = one.read(device, options)
            is_array = isinstance(found, ArraySource)
            return found if is_array else source_of(found, options.folder, options.resources)
    if language := markup(start):
        raise FormatError(f"{device.name} looks like {language}, from which no table is read")
    fault = (
        f"not plain text, and in none of the formats {', '.join(known_formats())}"
        if start.strip()
        else "empty"
    )
    raise FormatError(f"{device.name} is {fault}")


def _measurement_set(path: str, options: ReadOptions) -> Source | None:
    """From its folder, or from a tar archive."""
    if not (is_folder := is_table(path)):
        if os.path.isdir(path):
            return None
        with LocalDevice.open(path) as device:
            if not is_archive(path, start_of(device)):
                return None
    if options.hdu is not None:
        raise ArgumentError(f"{path} is not FITS, so it has no HDUs")
    from filetypes.formats.visibilities.ms.source import MeasurementSet, from_archive

    return (MeasurementSet if is_folder else from_archive)(path, path, options)


def _parquet_files(folder: str) -> list[str]:
    """All that a folder holds, at any depth. Names that start with _ or . are not the table's."""
    found: dict[bool, list[str]] = {True: [], False: []}
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(one for one in folders if one[0] not in "_." or "=" in one)
        for path in (os.path.join(parent, one) for one in sorted(files) if one[0] not in "_."):
            with LocalDevice.open(path) as device:
                is_marked = device.read(0, min(4, device.size())) == b"PAR1"
            found[is_marked or path.endswith(built_in.Parquet.suffixes)].append(path)
    if found[True] and found[False]:
        warn(f"{folder}: {', '.join(found[False])} is not Parquet, and is left out")
    return found[True]


def _from_array_file(file: ArrayFile, options: ReadOptions) -> ArraySource:
    chosen = map(file.variable, options.variable or options.kept(file.variables))
    return attrs.evolve(file.as_source(), variables={one.name: one for one in chosen})


def _check_claim(name: str, found: str) -> None:
    """Almost any text passes for CSV, such as the error page that a failed download leaves."""
    claimed = os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", name))[1].lower()
    binary = (
        ".fits",
        ".fit",
        ".uvfits",
        ".uvtab",
        ".fitsidi",
        ".parquet",
        ".npy",
        ".feather",
        ".nc",
        ".h5",
        ".uvh5",
    )
    if found == "csv" and claimed in binary:
        raise FormatError(
            f"{name} holds plain text, not what its name says; if it is CSV, rename it"
        )


def _from_object(source: Any, options: ReadOptions) -> Source | ArraySource:
    from filetypes.formats.visibilities.window_source import WindowSource, is_of_observations

    if is_of_observations(source):
        return WindowSource(source, options)
    if isinstance(source, ArrayFile):
        return _from_array_file(source, options)
    if hasattr(source, "iloc") and hasattr(source, "to_frame"):  # A pandas Series.
        source = source.to_frame()
    if hasattr(source, "coords") and hasattr(source, "attrs"):
        return dataset_source(source, options, label_of(source))
    is_plain = (
        hasattr(source, "shape") and getattr(getattr(source, "dtype", None), "names", 1) is None
    )
    if is_plain and not options.wants_records:
        return ArraySource.of(source)
    if hasattr(source, "colnames"):
        from filetypes.formats.astropy_tables import astropy_source

        return astropy_source(source, options)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        from filetypes.formats.arrow.frames import pandas_source

        return pandas_source(source, options)
    if hasattr(source, "__arrow_c_stream__"):
        from filetypes.formats.arrow.frames import stream_source

        return stream_source(source, label_of(source), options)
    if isinstance(source, np.ndarray) and source.dtype.names:
        (source,) = structured_batches(source)
        source = source[options.kept(names_of(source.dtype))] if options.exclude else source
    return source_of(source, options.folder, options.resources)
