"""`elfs.export`: from a window to a file in another format."""

import io
import os
from typing import BinaryIO, cast

from elfs.base.formats import Window, known_formats
from elfs.devices import Path
from elfs.devices.draft import Draft
from elfs.devices.local import path_name
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError, warn
from elfs.support.resources import Progress, progress_or_none
from filetypes.formats import built_in


def export(
    window: Window,
    target: Path | BinaryIO,
    *,
    format: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    single: bool = False,
) -> None:
    """Stream a window to a file, which appears whole or not at all, or to a binary stream.

    `format` is "ms", "uvfits", "uvh5", "fits", "parquet", "csv", "tsv" or "npy", by default from
    the suffix. `single` writes visibilities in single precision, as CASA needs them, even if the
    source was double.
    """
    if not hasattr(window, "selection"):
        raise ArgumentError(f"expected a QueryWindow, not a {type(window).__name__}")
    name = os.fspath(target) if isinstance(target, str | os.PathLike) else ""
    formats = {key: one for key, one in known_formats().items() if one.suffixes}
    implied = next(
        (key for key, one in formats.items() if name.lower().rstrip("/").endswith(one.suffixes)),
        None,
    )
    chosen = format or implied
    if chosen not in formats:
        raise ArgumentError(
            f"cannot tell how to write {format or name!r}; the formats are {', '.join(formats)}"
            + "; elfs.convert(window, path) makes an ELFS file" * name.endswith(".plop")
        )
    if implied not in (None, chosen) and {implied, chosen} != {"fits", "uvfits"}:
        raise ArgumentError(f"the format {chosen} contradicts the name {name}")
    writer = formats[chosen]
    if single and not isinstance(writer, built_in.OfVisibilities):
        raise ArgumentError(
            f"single precision is an option of UVFITS, UVH5 and MS, not of {chosen}"
        )
    writer = type(writer)(single) if isinstance(writer, built_in.OfVisibilities) else writer
    if reason := window.why_empty():
        warn(f"there are no records to export: {reason}")
    if not name:
        writer.write(window, cast(BinaryIO, target), progress_or_none(progress))
        return
    source = window.file.container.device.path
    if os.path.exists(name) and os.path.exists(source) and os.path.samefile(name, source):
        raise ArgumentError(f"{name} is the file being queried")
    if isinstance(writer, built_in.MeasurementSet):
        if os.path.realpath(source).startswith(os.path.join(os.path.realpath(name), "")):
            raise ArgumentError(f"{name} holds the file being queried")
        writer.write_folder(window, path_name(name), overwrite, progress_or_none(progress))
        return
    with Draft(name, overwrite) as draft:
        with DeviceStream(draft) as raw:  # After a failure, what is buffered is never written.
            stream = io.BufferedWriter(raw)
            writer.write(window, stream, progress_or_none(progress))
            stream.close()
        draft.publish()
