"""Subtables in a scratch folder, on their way into a new Measurement Set."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from elfs.devices.folders import scratch_folder
from filetypes.formats.visibilities.ms.kept import MAIN
from filetypes.formats.visibilities.ms.tables import (
    Row,
    Table,
    casacore,
    close_table,
    link,
    open_table,
)


class TableFolder:
    """Each is opened when it is first asked for."""

    def __init__(self, within: str, held: ExitStack) -> None:
        self.path = held.enter_context(scratch_folder(within))
        self._open = held.enter_context(ExitStack())
        self._opened: dict[str, Table] = {}

    @property
    def names(self) -> list[str]:
        """Of the subtables."""
        return sorted(set(os.listdir(self.path)) - {MAIN})

    def __getitem__(self, name: str) -> Table:
        """By its name here, or by its path."""
        if name not in self._opened:
            self._opened[name] = open_table(os.path.join(self.path, name), self._open, False)
        return self._opened[name]

    def create(self, name: str, columns: Mapping[str, Any]) -> None:
        """One without rows."""
        close_table(casacore().table(os.path.join(self.path, name), columns, ack=False))

    def where_possible(self, name: str, use: Callable[[Table], Any]) -> Any:
        """None for one that is absent, or needs a storage manager that is missing here."""
        with suppress(RuntimeError):
            return use(self[name]) if name in self.names else None
        return None

    def rows(self, name: str, columns: Sequence[str]) -> list[Row]:
        """The cells that a table has in these columns."""
        if name not in self.names:
            return []
        table = self[name]
        own = [one for one in columns if one in table.colnames()]
        return [
            {one: table.getcell(one, row) for one in own if table.iscelldefined(one, row)}
            for row in range(table.nrows())
        ]

    def keep_rows(self, name: str, rows: list[int]) -> None:
        """By a copy, as not every storage manager can remove any."""
        path, table = os.path.join(self.path, name), self[name]
        if not table.nrows():
            return
        with table.selectrows(rows or [0]) as some:
            some.copy(f"{path}.new", deep=True, valuecopy=True, copynorows=not rows).close()
        self._replace(name)

    def loosen(self, name: str, columns: Sequence[str]) -> None:
        """Let the cells of some columns take any shape. LOFAR's sets fix those of spectra."""
        description = (table := self[name]).getdesc()
        fixed = [description[one] for one in columns if len(description[one].get("shape", ()))]
        for column in fixed:
            del column["shape"]
            column.update(option=0, dataManagerType="StandardStMan", dataManagerGroup="AnyShape")
        if fixed:
            path = os.path.join(self.path, f"{name}.new")
            with casacore().table(path, description, ack=False) as new:
                new.putinfo(table.info())
                table.copyrows(new)
            self._replace(name)

    def _replace(self, name: str) -> None:
        self._opened.pop(name).close()
        shutil.rmtree(path := os.path.join(self.path, name))
        os.rename(f"{path}.new", path)

    def hand_to(self, main: Table) -> None:
        """Close them all, and make them its subtables."""
        self._open.close()
        for name in self.names:
            shutil.move(os.path.join(self.path, name), main.name())
            link(main, name)
