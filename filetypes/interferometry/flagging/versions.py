"""Saved versions of a file's flags, which outlive appending, deleting and compacting.

A version has an entry for each record: its time, a hash of its other keys, and its flags. While the
records lie as they did, entries are given back in turn. Otherwise entries and records are sorted
together by those keys, and records with equal keys pair off in their order.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import zstandard

from elfs.errors import ArgumentError
from elfs.records.changing.signing import Signing
from elfs.records.reading.signs import Decide, StoredSigns, packed, unpacked
from elfs.records.sources.distribution import hashed
from elfs.records.sources.spool import Spool
from elfs.selecting.keys import suggest
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.sorting.external import Sorter
from elfs.sorting.groups import group_starts, in_whole_groups
from elfs.sorting.in_memory import SortKey
from elfs.storage.container import ATTACHED, BYTE, Container
from elfs.storage.pages import Tally
from elfs.storage.writer import ContainerWriter
from elfs.support.limits import LARGEST_RECORD
from elfs.support.ndarrays import Array, Cursor, DType, names_of
from filetypes.interferometry.access import VisibilityAccess

_PREFIX = f"{ATTACHED}flags "
_IDENTITY = "baseline", "pol", "subarray", "source", "freqsel", "spw", "feed1", "feed2"
_FRAME = struct.Struct("<4I")
"""IFs, channels, entries, and the length of their compressed columns."""
_KEYS = [("time", "<u8"), ("tag", "<u8")]


def version_names(container: Container) -> list[str]:
    """In the order in which they were saved."""
    return [one[len(_PREFIX) :] for one in container.attachments() if one.startswith(_PREFIX)]


def check_name(container: Container, name: str, exists: bool | None) -> None:
    """Raise unless a version can be called so, and is there or not. None takes either."""
    if not isinstance(name, str) or not name or not name.isprintable():
        raise ArgumentError(f"the name of a version of the flags is some text, not {name!r}")
    names = version_names(container)
    if exists and name not in names:
        raise ArgumentError(f"no version of the flags is named {name!r}; {suggest(name, names)}")
    if exists is False and name in names:
        raise ArgumentError(f"the flags have a version {name!r} already; overwrite replaces it")


def forget(writer: ContainerWriter, name: str) -> None:
    """Drop a version, if it is there."""
    if writer.has_table(_PREFIX + name):
        writer.drop_table(_PREFIX + name, BYTE)


def save(file: VisibilityAccess, writer: ContainerWriter, name: str) -> None:
    """Store the present flags, in place of any of that name."""
    forget(writer, name)
    writer.write_blob(_PREFIX + name, chain.from_iterable(map(_frames, file.sections)))


def restoring(section: VisibilityAccess, name: str) -> Signing:
    """The change in one section. A record that has no entry keeps its flags."""
    count = int(np.prod(section.record_dtype["weight"].shape))
    rows = None if _lies_as_saved(section, name) else _matched(section, name)

    def begin() -> Decide:
        batches = _entries(section, name) if rows is None else rows
        cursor = Cursor(batches, _entry_type(section) if rows is None else rows.dtype)

        def decide(records: Array) -> tuple[Array, Array]:
            own = cursor.take(len(records))
            is_known = np.ones((1, 1), bool) if rows is None else own["is_known"][:, None]
            return is_known, unpacked(own["bits"], count)

        return decide

    return Signing(section, "weight", EVERYTHING._replace(columns=("pol",)), begin)


def _entry_type(section: VisibilityAccess) -> DType:
    size = -(-int(np.prod(section.record_dtype["weight"].shape)) // 8)
    return np.dtype([*_KEYS, ("bits", "u1", (size,))])


def _keyed(section: VisibilityAccess) -> Selection:
    names = names_of(section.record_dtype)
    return EVERYTHING._replace(columns=("time", *(one for one in _IDENTITY if one in names)))


def _present(section: VisibilityAccess, with_bits: bool) -> Iterator[Array]:
    """An entry for each record, in the order of the pages."""
    signs = StoredSigns(section.container, section.store, "weight")
    scan = section.scan_store(section.store, _keyed(section))[0]
    for span in signs.spans(scan, section.resources.batch_bytes):
        records = scan.read(span, Tally())
        entries = np.zeros(len(records), _entry_type(section))
        entries["time"] = records["time"].astype("<f8").view("<u8")
        entries["tag"] = hashed(records[name] for name in names_of(records.dtype)[1:])
        if with_bits:
            pages = scan.plan.units[span], np.diff(scan.before[span.start : span.stop + 1])
            flags = np.empty((len(records), signs.count), bool)
            for piece in signs.pieces:
                own = flags[:, piece.elements]
                own[:] = unpacked(signs.read(piece, *pages), own.shape[1])
            entries["bits"] = packed(flags)
        yield entries


def _frames(section: VisibilityAccess) -> Iterator[bytes]:
    for entries in _present(section, with_bits=True):
        columns = b"".join(entries[name].tobytes() for name in names_of(entries.dtype))
        data = zstandard.compress(columns, 1)
        yield _FRAME.pack(*section.record_dtype["weight"].shape, len(entries), len(data)) + data


def _entries(section: VisibilityAccess, name: str) -> Iterator[Array]:
    """Those of a version that have the section's shape."""
    container, dtype = section.container, _entry_type(section)
    stored = Cursor((np.frombuffer(one, BYTE) for one in container.chunks(_PREFIX + name)), BYTE)
    while stored.wait():
        with container.decoding(f"its flags {name!r}"):
            try:
                *shape, count, length = _FRAME.unpack(stored.take(_FRAME.size).tobytes())
                data = stored.take(length).tobytes()
                if tuple(shape) != section.record_dtype["weight"].shape:
                    continue
                size = zstandard.frame_content_size(data)
                if not size == count * dtype.itemsize <= 2 * LARGEST_RECORD:
                    raise ValueError("a frame has an impossible length")
                columns = Cursor([np.frombuffer(zstandard.decompress(data), BYTE)], BYTE)
            except (struct.error, zstandard.ZstdError) as error:
                raise ValueError(str(error)) from error
        entries = np.empty(count, dtype)
        for field in names_of(dtype):
            entries[field] = np.ndarray(count, dtype[field], columns.take(entries[field].nbytes))
        yield entries


def _lies_as_saved(section: VisibilityAccess, name: str) -> bool:
    saved = Cursor(_entries(section, name), _entry_type(section))
    for ours in _present(section, with_bits=False):
        theirs = saved.take(len(ours))
        if not all(np.array_equal(ours[key], theirs[key]) for key, _ in _KEYS):
            return False
    return True


def _matched(section: VisibilityAccess, name: str) -> Spool:
    """For each record in the order of the pages, its entry's flags, if it has one."""
    bits = _entry_type(section)["bits"]
    joint = np.dtype([*_KEYS, ("place", "i8"), ("is_known", "?"), ("bits", bits)])

    def placed(batches: Iterable[Array], is_saved: bool) -> Iterator[Array]:
        done = 0
        for entries in batches:
            rows = np.empty(len(entries), joint)
            rows[["time", "tag", "bits"]], rows["is_known"] = entries, is_saved
            rows["place"], done = done + np.arange(len(rows)), done + len(rows)
            yield rows

    resources = section.resources.less(section.resources.memory)
    folder, count = os.path.dirname(section.container.device.path) or None, len(section.store)
    both = chain(placed(_entries(section, name), True), placed(_present(section, False), False))
    by_key = Sorter(joint, [SortKey(key) for key, _ in _KEYS], resources, folder).sort(
        both, 2 * count
    )
    paired = map(_paired, in_whole_groups(by_key, [key for key, _ in _KEYS]))
    spool = Spool(joint, resources, folder)
    for batch in Sorter(joint, [SortKey("place")], resources, folder).sort(paired, count):
        spool.append(batch)
    return spool


def _paired(rows: Array) -> Array:
    """The records among whole groups, each of which has its entries first."""
    is_first, is_saved = group_starts(rows, [key for key, _ in _KEYS]), rows["is_known"]
    starts, groups = is_first.nonzero()[0], is_first.cumsum() - 1
    records = np.flatnonzero(~is_saved)
    partners = records - np.add.reduceat(is_saved, starts, dtype=np.int64)[groups[records]]
    found = rows[records]
    found["is_known"], found["bits"] = is_saved[partners], rows["bits"][partners]
    return found
