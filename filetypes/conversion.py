"""`elfs.convert`: from a source in another format to an ELFS file."""

import builtins
import os
from collections.abc import Sequence

from elfs.devices import Device, LocalDevice, Path
from elfs.devices.draft import check_target
from elfs.errors import ArgumentError, FormatError
from elfs.record_file import RecordFile
from elfs.records.sources import Source
from elfs.resources import DEFAULT_MEMORY, Progress, Resources, Size, progress_or_none
from elfs.storage.slots import MAGIC
from filetypes.grid.file import GridFile
from filetypes.interferometry.files import IFContPLOPFile, IFGridFile, IFLinePLOPFile, IFPLOPFile
from filetypes.interferometry.visibilities import VisibilityFile
from filetypes.plop.file import PLOPFile

_TYPES: dict[str, type[RecordFile]] = {
    "plop": IFPLOPFile,
    "grid": IFGridFile,
    "line": IFLinePLOPFile,
    "continuum": IFContPLOPFile,
}


def convert(
    source: Path,
    path: Path,
    *,
    type: str | builtins.type[RecordFile] | None = None,
    axes: Sequence[str] | None = None,
    page_size: Size | None = None,
    memory: Size = DEFAULT_MEMORY,
    threads: int | None = None,
    overwrite: bool = False,
    append: bool = False,
    progress: Progress | None = None,
) -> RecordFile:
    """Convert a UVFITS file, streaming within `memory`, and return the new file open.

    `type` is a class or one of "plop", "grid", "line" and "continuum"; by default it follows from
    the number of channels. `axes` default to time, baseline and polarization. With `append`, the
    observation is added to an existing file instead, in one commit.
    """
    file_type = _resolve(type)
    with LocalDevice.open(source) as device:
        if os.path.exists(path) and os.path.samefile(source, path):
            raise ArgumentError(f"{device.name} is both the source and the target")
        if append and (overwrite or type or axes or page_size):
            raise ArgumentError("appending takes no overwrite, type, axes or page size")
        if not append:
            check_target(path, overwrite)
        records = _recognise(device, Resources.of(memory, threads), progress_or_none(progress))
        if append:
            from filetypes.interferometry.appending import append_observation

            with VisibilityFile.open(path, "r+", memory=memory, threads=threads) as file:
                append_observation(file, records, device.name, progress_or_none(progress))
            return VisibilityFile.open(path, memory=memory, threads=threads)
        return file_type.from_records(
            path,
            records,
            (file_type.default_axes or IFPLOPFile.default_axes) if axes is None else axes,
            page_size=page_size,
            memory=memory,
            threads=threads,
            overwrite=overwrite,
            progress=progress,
        )


def _resolve(wanted: str | type[RecordFile] | None) -> type[RecordFile]:
    if wanted is None or wanted is PLOPFile:
        return IFPLOPFile
    if wanted is GridFile:
        return IFGridFile
    if isinstance(wanted, type) and issubclass(wanted, RecordFile):
        return wanted
    if isinstance(wanted, str) and wanted.lower() in _TYPES:
        return _TYPES[wanted.lower()]
    raise ArgumentError(
        f"type must be a record file class or one of {list(_TYPES)}, not {wanted!r}"
    )


def _recognise(device: Device, resources: Resources, progress: Progress) -> Source:
    """Go by content, since archives name their files as they please."""
    from filetypes.formats.fits_hdus import read_hdus
    from filetypes.formats.uvfits import UVFITSSource

    start = device.read(0, min(9, device.size()))
    if start != b"SIMPLE  =":
        known = {b"\x1f\x8b": "compressed; run gunzip first", MAGIC: "already an ELFS file"}
        found = [meaning for magic, meaning in known.items() if start.startswith(magic)]
        raise FormatError(
            f"{device.name} is {found[0] if found else 'not a FITS file' if start else 'empty'}"
        )
    hdus = read_hdus(device)
    if hdus[0].values.get("GROUPS") is True and hdus[0].shape[:1] == [0]:
        return UVFITSSource(device, hdus, resources, progress)
    forms = {"UV_DATA": "FITS-IDI", "AIPS UV": "an AIPS UV table"}
    form = next((forms[hdu.name] for hdu in hdus if hdu.name in forms), "FITS without visibilities")
    raise FormatError(f"{device.name} is {form}; only UVFITS (random groups) can be converted")
