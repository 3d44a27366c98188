"""From a box of values to packets and their pages."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.arrays.boxes.cover import Cover
from elfs.arrays.boxes.indexing import Box
from elfs.storage.codecs import Codec
from elfs.support.bits import bits_of, from_keys, is_extreme, rounded, to_keys
from elfs.support.ndarrays import Array, DType, as_bytes, spread, starts_of
from filetypes.mloc.design import Design
from filetypes.mloc.levels import along_curve
from filetypes.mloc.tables import packet_type

_LEAST_IN_A_BIN = 512  # Each packet costs some 200 bytes of tables, so thinner bins are merged.
_INDEX_SHARE = 0.6  # Every query decodes the index, so compression must save much to be worth it.
_VALUE_SHARE = 0.97


class Part(NamedTuple):
    """New patches, and packets that count them from 0. A row of `lengths` is a packet's pages."""

    patches: Array
    packets: Array
    lengths: Array
    offsets: Array
    """Where each page lies in `data`."""

    data: Array


def encode_tile(design: Design, edges: Array, corner: Sequence[int], values: Array) -> list[Part]:
    """Encode a dense box, as one part for each level of resolution that has elements in it."""
    parts = []
    for level in range(design.levels + 1):
        step = 1 << level
        lattice = values[tuple(slice(-start % step, None, step) for start in corner)]
        box = [
            -(-start // step) + np.arange(n) for start, n in zip(corner, lattice.shape, strict=True)
        ]
        if has_own_elements(design, level, box):
            parts.append(encode_level(design, edges, level, box, lattice))
    return parts


def has_own_elements(design: Design, level: int, box: Box) -> bool:
    """Whether a box on a level's lattice has points that belong to no coarser level."""
    return all(map(len, box)) and (level == design.levels or any((i & 1).any() for i in box))


def encode_level(design: Design, edges: Array, level: int, box: Box, values: Array) -> Part:
    """Encode the elements of one level in a box, whose indices count along that level's lattice."""
    dtype, bits = values.dtype, int(design.side_bits.sum())
    keys = to_keys(rounded(np.ascontiguousarray(values), design.error))
    fewest = min(_LEAST_IN_A_BIN, design.page_size)
    merged = -(-(len(edges) + 1) // max(1, keys.size // fewest))
    edges = edges[merged - 1 :: merged]
    absent = len(edges) + 1
    labels = kernels.bin_numbers(keys.ravel(), edges).reshape(keys.shape)
    if level < design.levels:
        labels[_evens(box)] = absent
    patches, keys, labels = _in_chunks(design, level, box, keys, labels=labels, absent=absent)
    codes, runs = _sorted(design, labels, absent)
    # A coarse level's bins are thinly spread, so a box would find little of use in a full packet.
    is_thin = level > 0 and design.order.is_by_value
    counts = _cut(runs, -(-design.page_size // 4) if is_thin else design.page_size)
    starts, keys = starts_of(counts), keys.ravel().take(codes)
    index, index_bytes = kernels.encode_gaps(codes, counts, bits)
    packets = np.zeros(len(counts), packet_type(dtype))
    packets["first"], packets["last"] = codes[starts] >> bits, codes[starts + counts - 1] >> bits
    packets["count"], packets["index_bytes"], packets["level"] = counts, index_bytes, level
    packets["bin"] = labels.ravel()[codes[starts]] * merged
    packets["low"], packets["high"] = (
        end.reduceat(keys, starts) for end in (np.minimum, np.maximum)
    )
    packets["has_oddity"] = _have_oddities(keys, dtype, packets)
    columns = [_packed(design.index_codec, index, index_bytes, index_bytes > 0, _INDEX_SHARE)]
    columns += _value_columns(design, keys, dtype, counts)
    lengths = np.stack([own for _, own in columns])
    offsets = starts_of(lengths.ravel()).reshape(lengths.shape)
    return Part(
        patches, packets, lengths.T, offsets.T, np.concatenate([data for data, _ in columns])
    )


def _evens(box: Box) -> tuple[Array | slice, ...]:
    if all(indices[-1] - indices[0] < len(indices) for indices in box):
        return tuple(slice(indices[0] % 2, None, 2) for indices in box)
    return np.ix_(*(indices % 2 == 0 for indices in box))


def _in_chunks(
    design: Design, level: int, box: Box, keys: Array, *, labels: Array, absent: int
) -> tuple[Array, Array, Array]:
    """The patches in the order of the curve, and a row of keys and of labels for each."""
    cover = Cover(box, design.chunk_shape, [1] * len(box))
    places = cover.indices[cover.spans(slice(None))[..., 0]] >> design.side_bits
    order = np.arange(len(places))
    if "S" in design.order:
        order = along_curve(places, places.any(0))
    shape = len(order), math.prod(design.chunk_shape)
    chunks = np.empty(shape, keys.dtype), np.full(shape, absent, labels.dtype)
    for dense, rows in zip((keys, labels), chunks, strict=True):
        cover.copy_from(dense, order, rows, np.arange(len(order)))
    return np.insert(places[order], 0, level, axis=1).astype(np.uint32), *chunks


def _sorted(design: Design, labels: Array, absent: int) -> tuple[Array, Array]:
    """The codes of the elements in their stored order, and how many each bin or chunk has."""
    rows = labels.reshape(1, -1) if design.order.is_by_value else labels
    codes, counts, ends = kernels.order_labels(rows, absent)
    return codes, np.diff(ends, prepend=0) if design.order.is_by_value else counts


def _cut(runs: Array, most: int) -> Array:
    """The sizes of the fewest packets, as even as can be, into which some runs can be cut."""
    pieces = -(-runs // most)
    ordinal, total, pieces = spread(0 * pieces, pieces), runs.repeat(pieces), pieces.repeat(pieces)
    return np.asarray((total + ordinal) // pieces)


def _have_oddities(keys: Array, dtype: DType, packets: Array) -> Array:
    """Which packets have a subnormal or a NaN that two bytes do not tell from zero or infinity."""
    found = np.zeros(len(packets), bool)
    if dtype.kind != "f" or dtype.itemsize == 2:
        return found
    lows, highs = (from_keys(packets[end], dtype) for end in ("low", "high"))
    chosen = is_extreme(lows) | is_extreme(highs) | (np.signbit(lows) != np.signbit(highs))
    counts = packets["count"].astype(np.int64)
    values = from_keys(keys[spread(starts_of(counts)[chosen], counts[chosen])], dtype)
    is_odd = is_extreme(values) & (bits_of(values) << 16 != 0)
    found[chosen] = np.logical_or.reduceat(is_odd, starts_of(counts[chosen]))
    return found


def _value_columns(
    design: Design, keys: Array, dtype: DType, counts: Array
) -> list[tuple[Array, Array]]:
    starts = starts_of(counts)
    varying = np.bitwise_or.reduceat(keys, starts) ^ np.bitwise_and.reduceat(keys, starts)
    if "M" not in design.order:
        return [_packed(design.codec, from_keys(keys, dtype), counts, varying != 0, _VALUE_SHARE)]
    pairs = zip(kernels.split_planes(keys), kernels.split_planes(varying), strict=True)
    return [_packed(design.codec, plane, counts, own != 0, _VALUE_SHARE) for plane, own in pairs]


def _packed(
    codec: Codec | None, values: Array, counts: Array, is_stored: Array, share: float
) -> tuple[Array, Array]:
    """One page of each packet, end to end, and their lengths. Each is compressed if that pays."""
    plain, sources = as_bytes(values), starts_of(counts) * values.itemsize
    lengths = counts * values.itemsize * is_stored
    if codec is not None:
        chosen = is_stored.nonzero()[0]
        pages = codec.encode_pages(values, starts_of(counts)[chosen], counts[chosen])
        sizes = np.fromiter(map(len, pages), np.int64, len(pages))
        pays = np.flatnonzero((sizes > 0) & (sizes < share * lengths[chosen]))
        if len(pays):
            sources[chosen[pays]] = len(plain) + starts_of(sizes[pays])
            lengths[chosen[pays]] = sizes[pays]
            kept = [pages[at] for at in pays.tolist()]
            plain = np.frombuffer(b"".join([plain.data, *kept]), np.uint8)
    if lengths.sum() == len(plain):
        return plain, lengths
    data = np.empty(lengths.sum(), np.uint8)
    kernels.copy_ranges(plain, data, kernels.merge_ranges(sources, starts_of(lengths), lengths))
    return data, lengths
