"""The formats that come with ELFS. Each imports its libraries only when it is used."""

import math
import os
import shutil
from typing import Any, BinaryIO

from elfs.arrays.file import ArrayFile
from elfs.base.formats import Format, ReadOptions, Window, reported
from elfs.devices import Device
from elfs.devices.folders import draft_folder, scratch_folder
from elfs.devices.seeking import rereadable, seekable
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError
from elfs.selecting.selection import Selection
from elfs.support.csv_writing import write_csv
from elfs.support.resources import Progress
from filetypes.formats.archives import start_of
from filetypes.formats.arrays import npy
from filetypes.formats.text import kinds as text_kinds


class _BuiltIn(Format):
    is_built_in = True


def _as_dense(window: Window) -> tuple[ArrayFile, Selection] | None:
    """The file and the selection, if the window is a box from which no step or limit takes away."""
    file, selection = window.file, window.selection(allow_step=True)
    if not isinstance(file, ArrayFile) or not file.internals.is_box(selection):
        return None
    is_whole = window.count_points() == math.prod(map(len, file.internals.box_of(selection)))
    return (file, selection) if is_whole else None


class Fits(_BuiltIn):
    """Reads visibilities in any form, tables and images. Writes a binary table or an image."""

    name = "fits"
    suffixes = (".fits", ".fit")

    def recognises(self, start: bytes) -> bool:
        return start.startswith(b"SIMPLE  =")

    def read(self, device: Device, options: ReadOptions) -> Any:
        from filetypes.formats.fits_source import fits_source

        return fits_source(device, options)

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        if dense := _as_dense(window):
            from filetypes.formats.fits.cutout import write_image

            write_image(*dense, stream)
            return
        from filetypes.formats.fits.table_export import write_records

        with seekable(stream) as target:
            write_records(window, target, progress)


class OfVisibilities(_BuiltIn):
    """Writes an observation; with `single`, in single precision whatever its source had."""

    def __init__(self, single: bool = False) -> None:
        self._single = single


class UVFITS(OfVisibilities):
    """Writes random groups."""

    name = "uvfits"
    suffixes = (".uvfits", ".uvf")

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        from filetypes.formats.visibilities.uvfits.writer import UVFITSWriter

        with seekable(stream) as target:
            UVFITSWriter(window, self._single).write(target, progress)


class UVH5(OfVisibilities):
    """Writes it. It is read as a kind of HDF5."""

    name = "uvh5"
    suffixes = (".uvh5",)

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        from filetypes.formats.visibilities.uvh5.writer import UVH5Writer

        with rereadable(stream) as target:
            UVH5Writer(window, self._single).write(target, progress)


class MeasurementSet(OfVisibilities):
    """Writes a folder. One is recognised before any format is asked, as it is not a device."""

    name = "ms"
    suffixes = (".ms",)

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        raise ArgumentError("a Measurement Set is a folder, so it cannot be written to a stream")

    def write_folder(self, window: Window, path: str, overwrite: bool, progress: Progress) -> None:
        """Whole or not at all."""
        from filetypes.formats.visibilities.ms.shadow import is_table
        from filetypes.formats.visibilities.ms.tables import writing
        from filetypes.formats.visibilities.ms.writer import SetWriter

        with draft_folder(path, overwrite, is_table) as draft, writing(path, draft):
            SetWriter(window, self._single).write(draft, progress)


class Parquet(_BuiltIn):
    """Through pyarrow."""

    name = "parquet"
    suffixes = (".parquet", ".pq")

    def recognises(self, start: bytes) -> bool:
        return start.startswith(b"PAR1\x15")

    def read(self, device: Device, options: ReadOptions) -> Any:
        from filetypes.formats.parquet import parquet_source

        return parquet_source(device, options)

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        from filetypes.formats.arrow.writing import write_parquet

        write_parquet(window, stream, progress)


class Arrow(_BuiltIn):
    """Reads Arrow's own files (Feather) and streams."""

    name = "arrow"

    def recognises(self, start: bytes) -> bool:
        return start.startswith((b"ARROW1\0\0", b"\xff\xff\xff\xff"))

    def read(self, device: Device, options: ReadOptions) -> Any:
        from filetypes.formats.arrow.files import ipc_source

        return ipc_source(device, options)


class Npy(_BuiltIn):
    """NumPy's format."""

    name = "npy"
    suffixes = (".npy",)

    def recognises(self, start: bytes) -> bool:
        return start.startswith(npy.MAGIC)

    def read(self, device: Device, options: ReadOptions) -> Any:
        return npy.npy_source(device, options)

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        if (dense := _as_dense(window)) and len(
            names := dense[0].internals.variables_of(dense[1])
        ) == 1:
            npy.write_box(dense[0], names[0], dense[1], stream)
        else:
            npy.write_records(window, stream, progress)


class Hierarchical(_BuiltIn):
    """Reads HDF5, UVH5, and netCDF 3 and 4."""

    name = "hdf5"

    def recognises(self, start: bytes) -> bool:
        places = [0, *(512 << power for power in range(7))]  # After a user block, if any.
        is_hdf5 = any(start.startswith(b"\x89HDF\r\n\x1a\n", at) for at in places)
        return is_hdf5 or start[:4] in (b"CDF\1", b"CDF\2", b"CDF\5")

    def read(self, device: Device, options: ReadOptions) -> Any:
        from filetypes.formats.arrays import hierarchies
        from filetypes.formats.visibilities.uvh5 import source as uvh5

        path = device.path
        if not path:  # It was compressed, and these libraries want a name.
            path = os.path.join(options.held.enter_context(scratch_folder(options.folder)), "plain")
            with open(path, "wb") as named:
                shutil.copyfileobj(DeviceStream(device), named)
        if device.read(0, 3) == b"CDF":
            return hierarchies.netcdf_source(path, device.name, options, options.held)
        if not options.variable and not options.wants_arrays and uvh5.is_uvh5(path):
            return uvh5.UVH5Source(path, device.name, options)
        return hierarchies.hdf5_source(path, device.name, options, options.held)


def _is_left_to_us(options: ReadOptions) -> bool:
    """Whether the user has not said how the lines of a text table are to be cut."""
    return options.delimiter is None and options.header_rows is None and options.skip_lines is None


class Astronomical(_BuiltIn):
    """Reads VOTable, ECSV, IPAC, CDS, MRT, RDB, TDAT, and the tables of SExtractor and DAOphot."""

    name = "astropy"

    def recognises(self, start: bytes) -> bool:
        return text_kinds.astropy_format(start) is not None

    def read(self, device: Device, options: ReadOptions) -> Any:
        from filetypes.formats.astronomical import text_source

        kind = text_kinds.astropy_format(start_of(device)) or ""
        if kind != "votable" and options.hdu is not None:
            raise ArgumentError(f"{device.name} is not FITS, so it has no HDUs")
        if kind not in ("votable", "ecsv") and not _is_left_to_us(options):
            return Csv().read(device, options)
        return text_source(device, kind, options)


class Csv(_BuiltIn):
    """Reads any delimited text, and so is asked last."""

    name = "csv"
    suffixes = (".csv",)
    delimiter = ","

    def recognises(self, start: bytes) -> bool:
        return text_kinds.looks_like_text(start) and not text_kinds.markup(start)

    def read(self, device: Device, options: ReadOptions) -> Any:
        if _is_left_to_us(options) and (readme := text_kinds.readme_of(device.name)):
            from filetypes.formats.astronomical import catalogue_source

            return catalogue_source(device, readme, options)
        from filetypes.formats.text.source import csv_source

        return csv_source(device, options)

    def write(self, window: Window, stream: BinaryIO, progress: Progress) -> None:
        write_csv(
            reported(window, progress), window.dtype, window.file.nulls, stream, self.delimiter
        )


class Tsv(Csv):
    """Writes with tabs."""

    name = "tsv"
    suffixes = (".tsv",)
    delimiter = "\t"
