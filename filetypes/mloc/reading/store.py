"""The packets of one variable, and their pages."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from elfs.devices import Device
from elfs.geometry import Timer
from elfs.kernels.passing import PACKET_FIELDS
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.pages import PageSet, Tally
from elfs.storage.supply import Lengths, Supply
from elfs.support.bits import exponent_of, flips_of
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.mloc.design import Design
from filetypes.mloc.reading.regions import Patches
from filetypes.mloc.tables import tables_of

_BYTE = np.dtype(np.uint8)


class Storage(NamedTuple):
    """What all the variables of a file share."""

    container: Container
    cache: PageCache
    subfiles: Device | None
    design: Design


class PacketStore:
    """A view of the tables as they are now. Any change to them calls for a new one."""

    def __init__(self, storage: Storage, name: str, dtype: DType, shape: tuple[int, ...]) -> None:
        container, cache, subfiles, design = storage
        self.container, self.design, self.dtype, self._shape = container, design, dtype, shape
        self.what = f"the index of {name!r}"
        self.columns = design.columns(dtype)
        tables = tables_of(name, dtype, len(shape))
        self._patches, self._packets, self.lengths = (container.table(*one) for one in tables[:3])
        self._pages = PageSet(container, tables.pointers.name, cache, subfiles)
        self._largest_page = 8 * design.page_size
        impossible = partial(container.damaged, f"a page in {self.what} has the wrong length")
        self._supplies = [
            Supply(self._pages, Lengths(self.lengths, None, impossible, *coding), sorts=True)
            for coding in [
                (design.index_codec, _BYTE),
                (design.codec, _BYTE if "M" in design.order else dtype),
            ]
        ]
        self._keys = dtype.itemsize, *flips_of(dtype), exponent_of(dtype)

    @cached_property
    def patches(self) -> Patches:
        """Where the patches lie."""
        with self.container.decoding(self.what):
            return Patches(self._patches.read(), self.design, self._shape)

    @cached_property
    def packets(self) -> dict[str, Array]:
        """Each field of the table of packets."""
        rows = self._packets.read()
        found = {
            name: rows[name].astype(np.uint64 if name in ("low", "high") else np.int64)
            for name in names_of(rows.dtype)
        }
        if (
            len(self.lengths) != len(rows) * self.columns
            or ((found["first"] > found["last"]) | (found["last"] >= len(self._patches))).any()
            or found["count"].max(initial=0) > self.design.page_size
            or (found["index_bytes"] > 5 * found["count"]).any()
        ):
            raise self.container.damaged(f"{self.what} has impossible packets")
        return found

    @contextmanager
    def reading(self, check_unchanged: Callable[[], None]) -> Iterator[None]:
        """Surrounds reading. A failure means damage, unless the file has changed meanwhile."""
        try:
            with self.container.decoding(self.what):
                yield
        except Exception:  # Not `finally`, which would raise from the collector after a Ctrl-C.
            check_unchanged()
            raise
        check_unchanged()

    def variable(self, packets: Array, tally: Tally, keep: bool) -> tuple[Any, ...]:
        """As `pass_packets` takes it, for a pass over these packets."""
        firsts = packets * self.columns  # A leaf has far more rows than a packet has pages.
        ends = np.concatenate([firsts, firsts + (self.columns - 1)])
        streams = [supply.stream(ends, tally, keep) for supply in self._supplies]
        return *streams, self._table, "M" in self.design.order, self._keys

    @cached_property
    def _table(self) -> Array:
        return np.stack([self.packets[name].view(np.int64) for name in PACKET_FIELDS], 1)

    def predict(self, packets: Array, columns: range, timer: Timer) -> Tally:
        """The I/O of reading some columns of some packets."""
        pages = (packets[:, None] * self.columns + np.arange(columns.start, columns.stop)).ravel()
        lengths = self.lengths.take(pages).astype(np.int64)
        order = self._in_order(pages, lengths)
        tally = self._pages.predict(pages[order], lengths[order], timer)
        tally.pages = len(order)
        return tally

    def _in_order(self, pages: Array, lengths: Array) -> Array:
        stored = lengths.nonzero()[0]
        return stored.take(self._pages.offsets(pages[stored]).argsort(kind="stable"))

    def find_damage(self) -> Iterator[str]:
        """Name the damaged pages."""
        lengths = np.minimum(self.lengths.read(), self._largest_page).astype(np.int64)
        pages = self._in_order(np.arange(len(lengths)), lengths)
        return self._pages.find_damage(pages, lengths[pages])
