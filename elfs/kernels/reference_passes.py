"""The NumPy definitions of the passes, which take pages from streams and put them in a result.

Here every page comes from its feed, and each step is done for all the pages at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from elfs.kernels import reference
from elfs.kernels.passing import PACKET_FIELDS, Cost, Part, Stream
from elfs.kernels.reference_points import place_points, split_planes
from elfs.support.bits import bits_of
from elfs.support.ndarrays import Array, as_bytes, running_total, spread, starts_of

_DECIDING_BITS = 6


def _fed(stream: Stream, pages: Array, sizes: Array) -> tuple[Array, Array, Array]:
    if not len(pages):
        return np.empty(0, np.uint8), pages, sizes
    return stream[0](np.concatenate([pages, sizes]))


def _put(stream: Stream, pages: Array, sizes: Array, places: Array, target: Array) -> Array:
    """Put pages at their places in some bytes, and say which are stored."""
    data, starts, lengths = _fed(stream, pages, sizes)
    ranges = np.empty(3 * len(pages), np.int64)
    count = reference.merge_ranges(starts, places, lengths, ranges)
    reference.copy_ranges(data, target, ranges[: 3 * count])
    return lengths > 0


def _rows_of(part: Part, pages: Array, counts: Array, starts: Array, total: int) -> Array:
    """A part's rows, of which only those of these pages mean anything."""
    source, width, run = part[:3]
    assert isinstance(source, tuple)
    rows = np.empty(total * width, np.uint8)
    if len(source) == 1:
        if not _put(source[0], pages, counts * width, starts * width, rows).all():
            raise ValueError("a page has an impossible length")
        return rows.view(f"V{width}")
    magnitudes, signs = (_fed(stream, pages, counts * width) for stream in source)
    listed = np.stack([starts, counts, *magnitudes[1:], *signs[1:]], 1).tolist()
    for start, count, at, size, sign_at, sign_size in listed:
        own = magnitudes[0][at : at + size], signs[0][sign_at : sign_at + sign_size]
        rows[start * width :][: count * width] = _with_signs(*own, count, width // 4, run)
    return rows.view(f"V{width}")


def _with_signs(magnitudes: Array, signs: Array, count: int, width: int, run: int) -> Array:
    """A page has one magnitude, one for each run, or all; and maybe signs."""
    whole, size = 4 * count * width, len(magnitudes)
    if size not in (4, whole // run, whole) or len(signs) not in (0, count * -(-width // 8)):
        raise ValueError("a page has an impossible length")
    values = magnitudes.view(np.uint32).repeat(whole // size)
    if len(signs):
        bits = np.unpackbits(signs.reshape(count, -1), 1, width, "little")
        values |= bits.ravel().astype(np.uint32) << 31
    return values.view(np.uint8)


def pass_records(
    parts: Sequence[Part],
    pages: Array,
    before: Array,
    inside: Array,
    mask: Array | None,
    order: Array | None,
    firsts: Array | None,
    places: Array | None,
) -> tuple[int, Cost]:
    """Copy pieces of the matching rows of some pages to the parts' targets, and count those rows.

    Rows are numbered through all the `pages`, from the first of `before`. Only the pages listed in
    `order` are read, if it is given. In a page that is `inside` all rows match. In another they
    must meet the conditions, which is then noted in any `mask`; or without any, be marked there.
    Matches are numbered in turn, or from each page's entry in `firsts`. That number is their row in
    the targets, or else their entry in `places`.
    """
    order = np.arange(len(pages)) if order is None else order
    counts = np.diff(before)[order]
    order, counts = order[counts > 0], counts[counts > 0]
    pages, starts, total = pages[order], starts_of(counts), int(counts.sum())
    numbers, edges = spread(before[order] - before[0], counts), ~inside[order]
    is_judged, is_edge = any(part[3] for part in parts), edges.repeat(counts)
    matches = np.ones(total, bool) if is_judged or mask is None else mask[numbers] | ~is_edge
    loaded = {}
    for at, part in enumerate(parts):
        own = slice(None) if part[4] else edges
        if part[3]:
            loaded[at] = rows = _rows_of(part, pages[own], counts[own], starts[own], total)
        for offset, kind, bounds in part[3] if total else ():
            key = np.ndarray(total, bounds.dtype, rows, offset, rows.strides)
            reference.narrow(matches, key, kind, bounds, starts[edges], counts[edges])
    if is_judged and mask is not None:
        mask[numbers[is_edge]] = matches[is_edge]
    found = np.diff(running_total(matches)[running_total(counts)])
    chosen, count, own = matches.nonzero()[0], int(found.sum()), found > 0
    targets = None if firsts is None else spread(firsts[order], found)
    if places is not None:
        targets = places[:count] if targets is None else places[targets]
    for at, part in enumerate(parts):
        if not isinstance(source := part[0], tuple):
            rows, taken = source, numbers[chosen] * bool(source.strides[0])
        elif at in loaded:
            rows, taken = loaded[at], chosen
        else:
            rows, taken = _rows_of(part, pages[own], counts[own], starts[own], total), chosen
        for pieces, target in part[4] if count else ():
            for start, place, length in pieces.reshape(-1, 3).tolist():
                column = reference.piece_of(rows, start, length)[taken]
                into = reference.piece_of(target, place, length)
                into[slice(count) if targets is None else targets] = column
    return count, (0, 0, 0, 0, 0)


def pass_blocks(
    stream: Stream,
    pages: Array,
    chosen: Array | None,
    size: int,
    fill: Array,
    out: Array,
    boxes: tuple[Array, Array, Array, int] | None,
) -> tuple[int, Cost]:
    """Put blocks of `size` bytes in `out`. One that is not stored holds the `fill` throughout.

    Those `chosen` are read in that order, and otherwise all as they lie. Each goes to its own row;
    or has a row of `boxes`, which are as `copy_boxes` takes them but for the source's base.
    """
    chosen = np.arange(len(pages)) if chosen is None else chosen
    data, places, lengths = _fed(stream, pages[chosen], np.full(len(chosen), size))
    unwritten, out = as_bytes(fill.repeat(size // fill.itemsize)), as_bytes(out)
    for at, place, length in zip(chosen.tolist(), places.tolist(), lengths.tolist(), strict=True):
        block = data[place : place + length] if length else unwritten
        if boxes is None:
            out[at * size : (at + 1) * size] = block
        else:
            box = np.append(0, boxes[0].reshape(len(pages), -1)[at, 1:])
            reference.copy_boxes(block, out, box, boxes[1], boxes[2], fill.itemsize, boxes[3])
    return 0, (int(np.count_nonzero(lengths)), 0, 0, 0, 0)


class _Packets:
    """Some packets of one variable, and those of their planes that have been needed."""

    def __init__(self, variable: Sequence[Any], numbers: Array) -> None:
        index, self._values, table, self._has_planes, (self.width, *self._flips, _) = variable
        self.rows = rows = table.reshape(-1, len(PACKET_FIELDS))[numbers]
        self.counts, self.before = rows[:, 1], running_total(rows[:, 1])
        self.lows, self.highs = rows[:, 4].astype(np.uint64), rows[:, 5].astype(np.uint64)
        self._pages = numbers * (1 + (self.width if self._has_planes else 1))
        self.index = np.empty(rows[:, 0].sum(), np.uint8)
        if not _put(index, self._pages, rows[:, 0], starts_of(rows[:, 0]), self.index).all():
            raise ValueError("a packet has no index")
        self.stored = len(numbers)
        self._planes = np.empty((self.width, self.before[-1]), np.uint8)
        self._depths = np.zeros(len(numbers), np.int64)

    def owners(self, picks: Array) -> Array:
        return self.before[1:].searchsorted(picks, "right")

    def keys(self, picks: Array, depth: int) -> Array:
        """So many of the first bytes of some keys, followed by zeros."""
        is_wanted = np.bincount(self.owners(picks), minlength=len(self.counts)) > 0
        (self._load_planes if self._has_planes else self._load_values)(is_wanted, depth)
        columns = np.zeros((len(picks), self.width), np.uint8)
        for at in range(depth):
            columns[:, -1 - at] = self._planes[at].take(picks)
        return columns.view(f"u{self.width}")[:, 0]

    def bits(self, picks: Array, depth: int) -> Array:
        """The bits of their values."""
        keys = self.keys(picks, depth)
        return np.asarray(keys ^ np.array(self._flips, keys.dtype)[keys >> 8 * self.width - 1])

    def _load_planes(self, is_wanted: Array, depth: int) -> None:
        """One that is not stored has the least key's byte throughout."""
        own, planes = (
            np.arange(depth) >= np.where(is_wanted, self._depths, depth)[:, None]
        ).nonzero()
        self._depths[own] = depth
        places, into = planes * self.before[-1] + self.before[own], self._planes.ravel()
        is_stored = _put(
            self._values, self._pages[own] + 1 + planes, self.counts[own], places, into
        )
        self.stored += int(is_stored.sum())
        for at, plane in zip(own[~is_stored].tolist(), planes[~is_stored].tolist(), strict=True):
            byte = int(self.lows[at]) >> 8 * (self.width - 1 - plane) & 255
            self._planes[plane, self.before[at] : self.before[at + 1]] = byte

    def _load_values(self, is_wanted: Array, depth: int) -> None:
        own = np.flatnonzero(is_wanted & (self._depths == 0))
        self._depths[own], counts, width = self.width, self.counts[own], self.width
        bits, starts = np.zeros(counts.sum(), f"u{width}"), starts_of(counts)
        is_stored = _put(
            self._values, self._pages[own] + 1, counts * width, starts * width, as_bytes(bits)
        )
        self.stored += int(is_stored.sum())
        keys = bits ^ np.array(self._flips[::-1], bits.dtype)[bits >> 8 * width - 1]
        keys = np.where(
            is_stored.repeat(counts), keys, self.lows[own].astype(bits.dtype).repeat(counts)
        )
        split_planes(keys, (planes := np.empty((width, len(keys)), np.uint8)).ravel())
        self._planes[:, spread(self.before[own], counts)] = planes


def _sifted(packets: _Packets, picks: Array, is_aligned: Array, bounds: Array) -> Array:
    """Which points are in some intervals. A packet is read no deeper than its points need."""
    owners, width = packets.owners(picks), packets.width
    spans = [span.bit_length() for span in (packets.highs - packets.lows).tolist()]
    first_depths = (width - (np.array(spans) - _DECIDING_BITS).clip(0) // 8)[owners]
    is_passed, is_open = is_aligned[owners], ~is_aligned[owners]
    for depth in range(1, width + 1):
        own = np.flatnonzero(is_open & (first_depths <= depth))
        least = packets.keys(picks[own], depth).astype(np.uint64)
        greatest = least | np.uint64((1 << 8 * (width - depth)) - 1)
        nearest = bounds[1:-1:2].searchsorted(least)
        low, high = bounds[::2][nearest], bounds[1::2][nearest]
        is_passed[own] = (least >= low) & (greatest <= high)
        is_open[own] = (least <= high) & (greatest >= low) & ~is_passed[own]
    return np.asarray(is_passed)


def _shortened(packets: _Packets, picks: Array, depth: int, exponent: int) -> Array:
    """The unread bits become a midpoint, but zeros, infinities and NaN must stay what they are."""
    unread = 8 * (packets.width - depth)
    bits = packets.bits(picks, depth) >> unread << unread
    is_extreme = ((bits & exponent) == 0) | ((bits & exponent) == exponent)
    bits[~is_extreme] |= (1 << unread - 1) - 1
    odd = np.flatnonzero(is_extreme & (packets.rows[packets.owners(picks), 6] != 0))
    bits[odd] = packets.bits(picks[odd], packets.width)
    return np.asarray(bits)


def pass_packets(
    variable: Sequence[Any],
    chosen: tuple[Array, Array, Array],
    region: tuple[Array, Array, Array, Array],
    bounds: Array | None,
    marks: Array | None,
    places: Array | None,
    outputs: Sequence[tuple[Array, int]],
    is_scattered: bool,
) -> tuple[int, Cost]:
    """Count the points of some packets that are in a region, and give them as they are stored.

    A `variable` is the streams of its indexes and of its values, a table of `PACKET_FIELDS`,
    whether values are in planes, and their width, flips and exponent. `chosen` has the packets,
    which are wholly in the region, and which wholly within the `bounds`: the uint64 ends of the
    ascending intervals that keys must lie in. With `marks`, a point's place must be marked too.
    Each output takes so many leading bytes of the values, at their places or one after another.
    """
    packets = _Packets(variable, chosen[0])
    found, picks = np.empty((2, packets.before[-1]), np.int64)
    count = place_points(packets.index, packets.rows[:, :4], *region, found, picks)
    found, picks = found[:count], picks[:count]
    if marks is not None:
        found, picks = found[kept := marks[found]], picks[kept]
    if bounds is not None:
        found, picks = found[kept := _sifted(packets, picks, chosen[2], bounds)], picks[kept]
    if places is not None:
        places[: len(found)] = found
    for out, depth in outputs:
        is_whole = depth == packets.width
        bits = (
            packets.bits(picks, depth)
            if is_whole
            else _shortened(packets, picks, depth, variable[4][3])
        )
        bits_of(out)[found if is_scattered else slice(len(found))] = bits
    return len(found), (packets.stored, 0, 0, 0, 0)
