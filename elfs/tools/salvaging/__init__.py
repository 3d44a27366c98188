"""Saves what is intact in a damaged file."""

import os
from typing import Any

from elfs.arrays.file import ArrayFile
from elfs.base.file import File
from elfs.devices import Path
from elfs.devices.draft import Draft
from elfs.errors import ArgumentError
from elfs.records.file import RecordFile
from elfs.tools.salvaging.arrays import save_array
from elfs.tools.salvaging.records import save_records
from elfs.tools.salvaging.report import Salvage, noting


def salvage(path: Path, target: Path, *, overwrite: bool = False) -> Salvage:
    """Copy every intact page, with the header and attached tables, to a new file.

    An array keeps its shape. Its lost values become NaN, or for integers the fill value.
    The result has the counts `saved` and `lost`, what they have `counted`, and a list of `losses`.
    """
    losses: list[str] = []
    with File.open(path) as file, Draft(target, overwrite) as draft:
        if os.path.exists(target) and os.path.samefile(path, target):
            raise ArgumentError(f"{file.path} is both the source and the target")
        header: dict[str, Any] = {}
        with noting("the header", losses):
            header = file.header
        if isinstance(file, RecordFile):
            writer, report = save_records(file, draft, header, losses)
        elif isinstance(file, ArrayFile):
            writer, report = save_array(file, draft, header, losses)
        else:
            raise ArgumentError(f"a {file.type_name} holds neither records nor an array")
        for name in file.container.attachments():
            with noting(f"the table '{name}'", report.losses):
                writer.write_blob(name, file.container.chunks(name))
        writer.commit(sync=False)
        draft.publish()
        return report
