"""What a file keeps of a Measurement Set: a tar archive of its subtables, compressed with zstd.

Each subtable is a folder with the name of its keyword. One more, `MAIN`, has no rows, and holds the
main table's keywords and the definitions of the columns that became fields.
"""

import io
import os
import re
import tarfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import zstandard

from elfs.devices import LocalDevice
from elfs.devices.folders import scratch_folder
from elfs.devices.stream import DeviceStream
from elfs.errors import warn
from elfs.storage.container import ATTACHED, Container
from elfs.storage.writer import ContainerWriter
from elfs.support.resources import MIB
from filetypes.formats.archives import unpack
from filetypes.formats.visibilities.ms.shadow import is_reference, is_table
from filetypes.formats.visibilities.ms.tables import SourceTables, casacore, linked_path
from filetypes.interferometry.kept import KeptBytes

MAIN = "MAIN"

# These describe the order of the rows, or how they were stored.
_OUTDATED = re.compile(r"SORT(ED_TABLE|_COLUMNS|_ORDER)|BY_ANTENNA|CHANNEL_SELECTION|_.*")


def archive_name(observation: int) -> str:
    """The name under which it is kept."""
    return f"{ATTACHED}ms tables {observation}"


def keep(
    tables: SourceTables, columns: Collection[str], writer: ContainerWriter, number: int
) -> None:
    """As the tables of the file's observation of that number."""
    folder = writer.device.folder
    with LocalDevice.temporary(folder) as spool, scratch_folder(folder) as scratch:
        compressor = zstandard.ZstdCompressor(1).stream_writer(DeviceStream(spool))
        with (
            compressor,
            tarfile.open(fileobj=compressor, mode="w|", dereference=True) as archive,
            tables.reading("its subtables"),
        ):
            archive.add(_outline(tables, columns, scratch), MAIN, filter=_anonymous)
            for name, path in _subtables(tables, scratch):
                archive.add(path, name, filter=_anonymous)
        size = spool.size()
        chunks = (spool.read(at, min(MIB, size - at)) for at in range(0, size, MIB))
        writer.write_blob(archive_name(number), chunks)


def restore(container: Container, number: int, folder: str) -> None:
    """Put the tables of an observation in a folder."""
    name = container.device.name
    kept = io.BufferedReader(DeviceStream(KeptBytes(container, archive_name(number), name)), MIB)
    with (
        zstandard.ZstdDecompressor().stream_reader(kept) as plain,
        tarfile.open(fileobj=plain, mode="r|") as archive,
    ):
        unpack(archive, folder, name)


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


def _subtables(tables: SourceTables, scratch: str) -> Iterator[tuple[str, str]]:
    """Byte for byte, so that even one which cannot be opened here is kept."""
    for name, path in tables.subtables.items():
        if _OUTDATED.fullmatch(name) or not is_table(path):
            continue
        if name == MAIN or not re.fullmatch(r"\w[\w.+-]*", name):
            warn(f"the subtable {name!r} of {tables.label} is left out, because of its name")
        elif is_reference(path):
            tables.open(path).copy(copy := os.path.join(scratch, name), True, True).close()
            yield name, copy
        else:
            yield name, path


def _lasting(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in keywords.items()
        if not _OUTDATED.fullmatch(name) and not linked_path(value)
    }


def _outline(tables: SourceTables, columns: Collection[str], scratch: str) -> str:
    definitions = {}
    for column in columns:
        own = tables.main.getcoldesc(column)
        own |= {"dataManagerType": "StandardStMan", "dataManagerGroup": "StandardStMan"}
        definitions[column] = own | {"keywords": _lasting(own["keywords"])}
    with ExitStack() as held:
        outline = casacore().table(path := os.path.join(scratch, MAIN), definitions, ack=False)
        held.callback(outline.close)
        outline.putkeywords(_lasting(tables.main.getkeywords()))
        outline.putinfo(tables.main.info())
    return path
