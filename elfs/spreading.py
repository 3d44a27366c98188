"""`elfs.spread`: copies a file onto a volume."""

import os
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from elfs.devices import Path
from elfs.devices.draft import Draft
from elfs.devices.volume import Volume, manifest_of
from elfs.errors import ArgumentError
from elfs.file import File
from elfs.geometry import Geometry
from elfs.geometry.striped import Striped
from elfs.storage.slots import SLOT_BYTES

_COPIED_AT_ONCE = 8 << 20


def spread(
    source: Path,
    target: Path,
    folders: Sequence[Path],
    *,
    geometry: Striped | None = None,
    overwrite: bool = False,
) -> File:
    """Copy a file of any type in stripes over some folders, and return the copy open.

    `target` becomes a small file that names the members, and is opened as any other file is.
    """
    if isinstance(folders, str | os.PathLike) or not folders:
        raise ArgumentError("give a list of folders, one for each member")
    geometry = geometry or Striped(member=Geometry(), members=len(folders))
    if geometry.members != len(folders):
        raise ArgumentError(f"the geometry has {geometry.members} members, not {len(folders)}")
    with ExitStack() as held:
        # A reader's snapshot is never written over, so its slot and its bytes are a whole file.
        container = held.enter_context(File.open(source)).container
        manifest = held.enter_context(Draft(target, overwrite))
        stem = f"{os.path.basename(target)}.{os.urandom(4).hex()}"
        members = [
            held.enter_context(Draft(os.path.join(folder, f"{stem}.{number}")))
            for number, folder in enumerate(folders, 1)
        ]
        volume = Volume(members, geometry.stripes, manifest.name)
        for offset in range(0, container.size, _COPIED_AT_ONCE):
            data = container.device.read(offset, min(_COPIED_AT_ONCE, container.size - offset))
            volume.write(offset, np.frombuffer(data, np.uint8))
        for offset in (0, SLOT_BYTES):
            volume.write(offset, np.frombuffer(container.slot.pack(), np.uint8))
        paths = [
            member.path if os.path.isabs(folder) else os.path.relpath(member.path, manifest.folder)
            for member, folder in zip(members, folders, strict=True)
        ]
        manifest.write(0, np.frombuffer(manifest_of(paths, geometry.stripes), np.uint8))
        for draft in (*members, manifest):
            draft.publish()
    return File.open(target)
