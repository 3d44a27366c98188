"""Lets casacore open tables without writing to them.

It makes or changes a lock file in every table that it opens, even to read. So it is given a
*shadow*: a folder of links to the table's files, with a copy of the lock file, which may know of
more rows than the table itself says. A shadow's path is the table's own under another root, so
that a reference set finds the shadows of its parents.
"""

import os
import shutil
import struct
from contextlib import suppress

from elfs.errors import CorruptFileError

_NAME_OFFSET = 17  # After the magic number, the length and the word "Table".


def is_table(folder: str) -> bool:
    """Whether casacore has written it."""
    return os.path.isfile(os.path.join(folder, "table.dat"))


class Shadows:
    """Those under one root, which is an empty folder at first."""

    def __init__(self, root: str) -> None:
        self.root = root
        self._made: set[str] = set()

    def original(self, path: str) -> str:
        """The table that a path from casacore stands for."""
        return path.removeprefix(self.root)

    def of(self, table: str) -> str:
        """The shadow of a table, with those of the tables that it holds or refers to."""
        self._make(table := os.path.abspath(table), ())
        return self.root + table

    def _make(self, folder: str, above: tuple[str, ...]) -> None:
        if folder in self._made or (real := os.path.realpath(folder)) in above:
            return
        self._made.add(folder)
        os.makedirs(self.root + folder, exist_ok=True)
        for entry in list(os.scandir(folder)):
            if entry.name.startswith(".elfs-"):  # The target is in the set, and so is the root.
                continue
            if entry.is_dir():
                self._make(entry.path, (*above, real))
            elif entry.name == "table.lock":
                with suppress(OSError):
                    shutil.copyfile(entry.path, self.root + entry.path)
            elif entry.name != "table.dat" or not self._follow_references(folder):
                os.symlink(entry.path, self.root + entry.path)

    def _follow_references(self, table: str) -> bool:
        """If it has parents, shadow them, and write a table.dat that names their shadows."""
        if not (layout := _references(table)):
            return False
        with open(os.path.join(table, "table.dat"), "rb") as file:
            data = bytearray(file.read())
        lengths, names = layout
        for at, name in reversed(names):
            parent = _resolved(name, table)
            if not is_table(parent):
                if is_table(os.path.dirname(table)):
                    continue  # Only an index of a set; casacore will say if it is needed.
                raise CorruptFileError(f"{table} refers to the table {parent}, which is missing")
            old, new = os.fsencode(name), os.fsencode(self.of(parent))
            data[at : at + 4 + len(old)] = struct.pack(">I", len(new)) + new
            for place in lengths:
                (length,) = struct.unpack_from(">I", data, place)
                struct.pack_into(">I", data, place, length + len(new) - len(old))
        with open(os.path.join(self.root + table, "table.dat"), "wb") as file:
            file.write(data)
        return True


def is_reference(table: str) -> bool:
    """Whether its rows are those of other tables."""
    return _references(table) is not None


def _references(table: str) -> tuple[list[int], list[tuple[int, str]]] | None:
    """Where table.dat has the lengths of its two objects, and the name of each parent."""
    with open(os.path.join(table, "table.dat"), "rb") as file, suppress(struct.error):

        def number() -> int:
            return int(struct.unpack(">I", file.read(4))[0])

        def text() -> tuple[int, str]:
            return file.tell(), os.fsdecode(file.read(min(number(), 4096)))

        file.seek(_NAME_OFFSET)
        file.seek(12 if number() > 2 else 8, os.SEEK_CUR)  # Version 3 counts rows in 64 bits.
        if (kind := text()[1]) in ("RefTable", "ConcatTable"):
            lengths = [4, file.tell()]
            number(), text(), number()
            return lengths, [text() for _ in range(number() if kind == "ConcatTable" else 1)]
    return None


def _resolved(name: str, table: str) -> str:
    """casacore marks a name within the table, one beside it, and one that holds it."""
    if name.startswith("././"):
        return os.path.join(table, name[4:])
    if name.startswith("./"):
        return os.path.join(os.path.dirname(os.path.realpath(table)), name[2:])
    if name.endswith("/.") and not name.startswith("/"):
        return os.path.normpath(os.path.join(table, *[".."] * name.count("/")))
    return os.path.abspath(name)
