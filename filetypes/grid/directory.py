"""The grid file's directory, which leads from a key to its bucket in two steps.

Keys are compared as *ranks*: unsigned integers in the order of their values. The *root*, a k-d tree
in memory, cuts the space into boxes and gives each to a *directory page*. That is a small grid file
of its own: its *scales* cut the box into cells, and each cell names one of the page's `SEATS`
buckets. Directory pages are rows of a table, so only those that a window meets are read.

What must hold:
- The cells of a bucket make a box, and the bucket at seat s of page p has the number SEATS * p + s.
- Every stored key lies within the `lows` and `highs` of its bucket, and those within the bounds of
  its page. They only widen, until `put` is told that a bucket has been emptied.
- A page is either at a leaf of the root, or empty and listed as unused.

`building`, `balancing` and `enlarging` decide where to cut; `placement` ties them to a file.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from elfs import kernels
from elfs.storage.editable_table import EditableTable
from elfs.storage.table import Table
from elfs.support.ndarrays import Array
from filetypes.grid.page import SEATS, Page
from filetypes.grid.ranks import TOP
from filetypes.grid.root import Root

_PAGES_AT_ONCE = 256


class Directory:
    """The root, the pages, and for each page the lows and the highs of its keys."""

    def __init__(self, axes: Sequence[str], pages: Table, root: Root, bounds: Array) -> None:
        self.axes, self.root = list(axes), root
        self._pages, self._bounds = pages, bounds
        self._unused: list[int] = np.setdiff1d(
            np.arange(len(pages)), root.pages_at(root.leaves())
        ).tolist()
        self.bucket_count = SEATS * len(pages)

    def find(self, ranks: Array) -> Array:
        """The bucket of each key."""
        pages = self.root.pages_at(self.root.leaves_of(ranks))
        return kernels.find_buckets(self._pages.view(pages), ranks, pages)

    def bounds_of(self, pages: Array) -> tuple[Array, Array]:
        """The lows and the highs of the keys in some pages."""
        return self._bounds[pages, 0].min(axis=0), self._bounds[pages, 1].max(axis=0)

    def may_vary(self, buckets: Array) -> Array:
        """Whether each bucket can hold more than one key."""
        pages, seats = np.divmod(buckets, SEATS)
        table = self._pages.view(pages)
        return np.asarray((table["lows"][pages, :, seats] < table["highs"][pages, :, seats]).any(1))

    def get(self, page: int) -> Page:
        """A page, to be changed and then given to `put`."""
        return Page.unpack(self._pages.take(np.array([page]))[0])

    def put(self, number: int, page: Page, emptied: Sequence[int] | Array) -> None:
        """Store a changed page. The `emptied` seats hold nothing now."""
        row = self._editable.edit(np.array([number]))[number]
        page.pack(row)
        row["lows"][:, emptied], row["highs"][:, emptied] = TOP, 0
        self._bounds[number] = row["lows"].min(axis=1), row["highs"].max(axis=1)

    def add(self, page: Page) -> int:
        """Store a new page, and return its number."""
        if not self._unused:
            self._unused.append(len(self._pages))
            self._editable.resize(len(self._pages) + 1)
            self.bucket_count += SEATS
            if len(self._bounds) < len(self._pages):
                self._bounds = np.resize(self._bounds, (2 * len(self._pages), 2, len(self.axes)))
        number = self._unused.pop()
        self.put(number, page, range(SEATS))
        return number

    def drop(self, number: int) -> None:
        """Give up a page whose buckets are empty."""
        self.put(number, Page.empty(len(self.axes)), range(SEATS))
        self._unused.append(number)

    def is_in_use(self, number: int) -> bool:
        """Whether a page has a place in the root."""
        return number not in self._unused

    def widen(self, buckets: Array, ranks: Array) -> None:
        """Make the bounds of some buckets, and of their pages, take in a key for each."""
        is_met = np.zeros(len(self._pages), bool)
        is_met[buckets // SEATS] = True
        table = self._editable.edit(pages := is_met.nonzero()[0])
        kernels.widen_buckets(table, ranks, buckets)
        for start in range(0, len(pages), _PAGES_AT_ONCE):
            some = pages[start : start + _PAGES_AT_ONCE]
            self._bounds[some, 0] = table["lows"][some].min(axis=2)
            self._bounds[some, 1] = table["highs"][some].max(axis=2)

    @property
    def _editable(self) -> EditableTable:
        assert isinstance(self._pages, EditableTable)
        return self._pages
