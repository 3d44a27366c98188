"""Tables as python-casacore gives them, and its errors as ours."""

import ctypes
import errno
import os
import re
import traceback
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from elfs.devices.folders import scratch_folder
from elfs.devices.local import device_error
from elfs.errors import CorruptFileError, ELFSError, FormatError
from elfs.support.extras import require
from filetypes.formats.visibilities.ms.shadow import Shadows, is_reference, is_table

Table = Any
Row = dict[str, Any]

_LINK = "Table: "
_MISSING_MANAGER = re.compile(
    r"Manager class (\S+) is not registered|Shared library (\S+) not found"
)


def casacore() -> Any:
    """The module."""
    return require("casacore.tables", "ms")


def open_table(path: str, held: ExitStack, readonly: bool = True) -> Table:
    """It is closed when `held` is left."""
    table = casacore().table(path, readonly=readonly, lockoptions="autonoread", ack=False)
    held.callback(close_table, table)
    return table


def close_table(table: Table) -> None:
    """One that cannot be flushed is never freed, as casacore would try again, and abort."""
    try:
        table.close()
    except RuntimeError:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(table))
        for path in Path(table.name()).glob("table.f*") if table.iswritable() else ():
            os.truncate(path, 0)  # They stay open, so removing them would not free their room.
        raise


def linked_path(value: Any) -> str | None:
    """The table that a keyword's value names, if it names one."""
    is_link = isinstance(value, str) and value.startswith(_LINK)
    return value.removeprefix(_LINK) if is_link else None


def link(table: Table, name: str) -> None:
    """Make a table in its folder one of its subtables."""
    table.putkeyword(name, _LINK + os.path.join(table.name(), name))


def cells(table: Table | None, column: str, default: Any = None) -> list[Any]:
    """Those of a small table, with a default for any that is absent or undefined."""
    if table is None or column not in table.colnames():
        return [default] * (0 if table is None else table.nrows())
    if "ndim" not in table.getcoldesc(column):
        return list(np.asarray(table.getcol(column), object)) if table.nrows() else []
    rows = range(table.nrows())
    return [table.getcell(column, n) if table.iscelldefined(column, n) else default for n in rows]


def put_row(table: Table, number: int, row: Mapping[str, Any]) -> None:
    """Some cells of a row, which is added if it is the next."""
    table.addrows(max(0, number + 1 - table.nrows()))
    for column, value in row.items():
        table.putcell(column, number, value)


def frames(table: Table, column: str, default: str) -> list[str]:
    """The name of the reference frame in each row."""
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return [str(measure.get("Ref", default)).upper()] * table.nrows()
    names = dict(zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=False))
    given = cells(table, measure["VarRefCol"])
    return [one.upper() if isinstance(one, str) else names.get(one, default) for one in given]


def _is_casacores(error: BaseException) -> bool:
    """It raises only Python's own kinds of error, as may a function that reports progress."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith("casacore")


@contextmanager
def writing(label: str, draft: str) -> Iterator[None]:
    """Says in one line why casacore could not write a set."""
    try:
        yield
    except ELFSError:
        raise
    except OSError as error:
        raise device_error(error, label) from None
    except RuntimeError as error:
        if not _is_casacores(error):
            raise
        said = " ".join(str(error).split()).replace(draft, label)
        if "write error" in said:  # The cause that it names is that of some earlier call.
            said = "casacore could not write it; the disk may be full"
        raise device_error(OSError(errno.EIO, said), label) from None


class SourceTables:
    """A set that is open for reading, and has not been touched."""

    def __init__(self, folder: str, label: str, scratch: str | None, held: ExitStack) -> None:
        self.label, self._held, self._folder = label, held, os.path.realpath(folder)
        casacore()
        self._shadows = Shadows(os.path.realpath(held.enter_context(scratch_folder(scratch))))
        self._opened: dict[str, Table] = {}
        with self.reading():
            self.main = self.open(self._folder)
            links = {name: linked_path(one) for name, one in self.main.getkeywords().items()}
        self.subtables = {name: self._shadows.original(one) for name, one in links.items() if one}
        """The folder of each, which may be gone."""
        if is_reference(self._folder):
            self._copy_joined(held.enter_context(scratch_folder(scratch)))

    def _copy_joined(self, scratch: str) -> None:
        """A set in parts may join their subtables too, which then have no folders of their own."""
        for at, name in enumerate([n for n, one in self.subtables.items() if not is_table(one)]):
            with self.reading(f"the table {name}"), ExitStack() as held:
                try:
                    joined = open_table(f"{self.main.name()}::{name}", held)
                except RuntimeError:  # It is gone from the parts as well.
                    continue
                self.subtables[name] = path = os.path.join(scratch, str(at))
                joined.copy(path, deep=True, valuecopy=True).close()

    def open(self, folder: str) -> Table:
        """Any table that belongs to the set, by its own path or its shadow's."""
        folder = self._shadows.original(folder)
        if folder not in self._opened:
            self._opened[folder] = open_table(self._shadows.of(folder), self._held)
        return self._opened[folder]

    def subtable(self, name: str) -> Table | None:
        """None, if it is not there."""
        folder = self.subtables.get(name)
        return self.open(folder) if folder and is_table(folder) else None

    def inconsistent(self, fault: str) -> CorruptFileError:
        """The error for tables that contradict each other."""
        return CorruptFileError(f"{self.label} is inconsistent: {fault}")

    @contextmanager
    def reading(self, part: str = "") -> Iterator[None]:
        """Says in one line what casacore could not do, and with which `part`."""
        try:
            yield
        except ELFSError:
            raise
        except OSError as error:
            raise device_error(error, error.filename or self.label) from None
        except (RuntimeError, UnicodeDecodeError, MemoryError) as error:
            if not _is_casacores(error):
                raise
            said = " ".join(str(error).split()).replace(self._shadows.root, "")
            if manager := _MISSING_MANAGER.search(said):
                raise FormatError(
                    f"{self.label} needs the storage manager {manager[1] or manager[2]}, which "
                    "this casacore lacks; install it, or copy the set with a program that has it"
                ) from None
            if short := re.search(r"FiledesIO::write\W+(\S+) is not writable", said):
                said = f"{short[1]} ends too soon"  # casacore would have filled it up.
            where = f" in {part}" if part else ""
            said = said.replace(self._folder, self.label.rstrip("/"))
            raise CorruptFileError(f"{self.label} is cut short or damaged{where}: {said}") from None
