"""The sign bits of a field of floats, which can be read and changed without its magnitudes.

A *piece* is some of the field's elements that one group holds. Its signs are a row of bytes for
each record, with the first element's in the lowest bit.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from elfs.records.encodings import Signs
from elfs.records.groups import EncodedPages
from elfs.records.reading.scan import RecordScan
from elfs.records.store import RecordStore, page_spans
from elfs.storage.container import Container
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, as_bytes, starts_of

SIGN_STREAM = 1

Decide = Callable[[Array], tuple[Array, Array]]
"""For some records: a mask of the elements whose signs are to be set, and which of them are to be
negative. Both broadcast to a row of elements for each record."""


class Piece(NamedTuple):
    """Where some elements are."""

    elements: slice
    group: int | None
    """None where the field is constant."""
    offset: int


class SignChange(NamedTuple):
    """New signs for a piece of whole pages."""

    piece: Piece
    pages: Array
    counts: Array
    bits: Array
    flipped: int


class StoredSigns:
    """Those of one field, in one store."""

    def __init__(self, container: Container, store: RecordStore, field: str) -> None:
        self._container, self._store, self._field = container, store, field
        layout, dtype = store.layout, store.layout.dtype[field]
        self._size, self.count = dtype.base.itemsize, dtype.itemsize // dtype.base.itemsize
        self.pieces = [
            Piece(
                slice(part.start // self._size, (part.start + part.length) // self._size), group, at
            )
            for group, at, part in layout.stored.get(field, ())
        ] or [Piece(slice(0, self.count), None, 0)]

    def read(self, piece: Piece, pages: Array, counts: Array) -> Array:
        """For all the records of some pages."""
        if piece.group is None:
            is_negative = np.signbit(self._store.layout.constant(self._field))
            return packed(is_negative.repeat(self.count)[None]).repeat(counts.sum(), 0)
        group, encoding = self._store.groups[piece.group], self.encoding(piece)
        if encoding and isinstance(group, EncodedPages):
            stream = group.stream(SIGN_STREAM, pages, counts)
            with self._container.decoding(f"a page of {self._field}"):
                return encoding.bits_in(stream, counts)
        return packed(self.plain(piece, pages, counts)[1] >= 0x80)

    def encoding(self, piece: Piece) -> Signs | None:
        """That of a piece whose signs are stored apart."""
        encodings = self._store.layout.encodings
        found = None if piece.group is None else encodings.get(piece.group)
        return found if isinstance(found, Signs) else None

    def plain(self, piece: Piece, pages: Array, counts: Array) -> tuple[Array, Array]:
        """The bytes of a piece's group, and a view of the byte that has each element's sign."""
        assert piece.group is not None
        packed = self._store.groups[piece.group].read(pages, counts)
        rows = as_bytes(packed).reshape(-1, packed.itemsize)
        length = piece.elements.stop - piece.elements.start
        return as_bytes(rows), rows[:, piece.offset + self._size - 1 :: self._size][:, :length]

    def spans(self, scan: RecordScan, batch_bytes: int) -> list[slice]:
        """Runs of a scan's pages whose signs, one to a byte, make a batch."""
        widths = self._store.layout.widths
        plain = [
            widths[p.group] for p in self.pieces if p.group is not None and not self.encoding(p)
        ]
        return page_spans(
            scan.before, batch_bytes // max([self.count + 64, scan.record_bytes, *plain])
        )

    def changes(self, scan: RecordScan, decide: Decide, batch_bytes: int) -> Iterator[SignChange]:
        """What a decision about a scan's records comes to, in the pages that it changes."""
        for span in self.spans(scan, batch_bytes):
            if not len(records := scan.read(span, Tally())):
                continue
            counts, matches = np.diff(scan.before[span.start : span.stop + 1]), scan.matches(span)
            is_hit = np.logical_or.reduceat(matches, starts_of(counts))
            pages, matches = scan.plan.units[span][is_hit], matches[is_hit.repeat(counts)]
            counts, rows = counts[is_hit], slice(None) if matches.all() else matches.nonzero()[0]
            decided = [np.broadcast_to(one, (len(one), self.count)) for one in decide(records)]
            for piece in self.pieces:
                chosen, negative = (packed(one[:, piece.elements]) for one in decided)
                if not chosen.any():
                    continue
                bits = self.read(piece, pages, counts)
                flips = np.zeros_like(bits)
                flips[rows] = (bits[rows] ^ negative) & chosen
                is_changed = (
                    np.maximum.reduceat(flips.ravel(), starts_of(counts) * bits.shape[1]) > 0
                )
                if is_changed.any():
                    bits = (bits ^ flips)[is_changed.repeat(counts)]
                    flipped = int(np.bitwise_count(flips).sum())
                    yield SignChange(piece, pages[is_changed], counts[is_changed], bits, flipped)


def packed(signs: Array) -> Array:
    """Rows of booleans as rows of bits."""
    return np.packbits(signs, axis=1, bitorder="little")


def unpacked(bits: Array, count: int) -> Array:
    """The inverse, for rows of so many."""
    return np.unpackbits(bits, 1, count, "little").view(bool)
