"""Turns whatever the user points at into a source of records."""

import gzip
import io
import os
import shutil
import zlib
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
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError, CorruptFileError, FormatError
from elfs.records.sources.base import Source, source_of, structured_batches
from elfs.records.sources.joining import JoinedSource
from elfs.storage.slots import MAGIC
from elfs.support.ndarrays import DType, names_of
from elfs.support.resources import KIB
from filetypes.formats import built_in  # noqa: F401
from filetypes.formats.archives import is_archive
from filetypes.formats.visibilities.ms.shadow import is_table
from filetypes.interferometry.described import DescribedSource
from filetypes.interferometry.joining import join_observations

_OTHER_FILES = {
    MAGIC: "already an ELFS file; `elfs compact --axes` repartitions one",
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"BZh": "compressed with bzip2; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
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
        return opened[0]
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
    return JoinedSource(parts, labels, {**parts[0].header, "units": units})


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
    held = options.held
    device: Device = held.enter_context(LocalDevice.open(source))
    if _start_of(device).startswith(b"\x1f\x8b"):
        device = held.enter_context(_gunzip(device, options))
    start = _start_of(device)
    if start.startswith(MAGIC):
        memory, threads = options.resources.memory, options.resources.threads
        file = held.enter_context(File.open(device, memory=memory, threads=threads))
        if isinstance(file, ArrayFile):
            return _from_array_file(file, options)
    for magic, meaning in _OTHER_FILES.items():
        if start.startswith(magic) and (magic != b"BZh" or start[4:10] == b"1AY&SY"):
            raise FormatError(f"{device.name} is {meaning}")
    for one in known_formats().values():
        if start and one.recognises(start):
            if options.hdu is not None and one.name != "fits":
                raise ArgumentError(f"{device.name} is not FITS, so it has no HDUs")
            _check_claim(device.name, one.name)
            found = one.read(device, options)
            is_array = isinstance(found, ArraySource)
            return found if is_array else source_of(found, options.folder, options.resources)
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
            if not is_archive(path, _start_of(device)):
                return None
    if options.hdu is not None:
        raise ArgumentError(f"{path} is not FITS, so it has no HDUs")
    from filetypes.formats.visibilities.ms.source import MeasurementSet, from_archive

    return (MeasurementSet if is_folder else from_archive)(path, path, options)


def _from_array_file(file: ArrayFile, options: ReadOptions) -> ArraySource:
    chosen = map(file.variable, options.variable or options.kept(file.variables))
    return attrs.evolve(file.as_source(), variables={one.name: one for one in chosen})


def _check_claim(name: str, found: str) -> None:
    """Almost any text passes for CSV, such as the error page that a failed download leaves."""
    claimed = os.path.splitext(name.removesuffix(".gz"))[1].lower()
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


def _start_of(device: Device) -> bytes:
    return device.read(0, min(64 * KIB, device.size()))


def _gunzip(device: Device, options: ReadOptions) -> Device:
    """Into a temporary file, as a source is read more than once."""
    plain = LocalDevice.temporary(options.folder)
    try:
        with gzip.open(io.BufferedReader(DeviceStream(device))) as stream:
            shutil.copyfileobj(stream, DeviceStream(plain), 1 << 20)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise CorruptFileError(f"{device.name} is cut short or damaged: {error}") from None
    plain.name, plain.path = device.name, ""
    return plain


def _from_object(source: Any, options: ReadOptions) -> Source | ArraySource:
    from filetypes.formats import objects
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
        return objects.astropy_source(source, options)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return objects.pandas_source(source, options)
    if hasattr(source, "__arrow_c_stream__"):
        return objects.stream_source(source, label_of(source), options)
    if isinstance(source, np.ndarray) and source.dtype.names:
        (source,) = structured_batches(source)
        source = source[options.kept(names_of(source.dtype))] if options.exclude else source
    return source_of(source, options.folder, options.resources)
