"""The NumPy definitions of the kernels for position indexes and byte planes.

A point's *code* is its patch's number followed by `bits` bits for its place in the patch. An index
has one byte for each point, and then whatever further bytes the long gaps between codes need:

| First byte b | Further bytes | Gap                     |
| 0 to 239     | none          | b                       |
| 240 to 254   | c             | 240 + 256 (b - 240) + c |
| 255          | a uint32      | that                    |

A point is a *place* in a result, and a *pick*, which is its column in the planes.
"""

import numpy as np

from elfs.support.ndarrays import Array, spread, starts_of

_SHORT, _LONG = 240, 240 + 15 * 256


def bin_numbers(keys: Array, edges: Array, labels: Array) -> None:
    """Label each unsigned key with how many of the ascending uint64 edges it has reached."""
    labels[:] = edges.searchsorted(keys, "right")


def order_labels(labels: Array, codes: Array, counts: Array, ends: Array) -> int:
    """Sort each row stably, leaving out labels from `len(ends)` up; return how many are left.

    `codes` receives their places among all the labels, `counts` the number in each row, and `ends`
    where in `codes` each label of the last row ends.
    """
    rows = labels.reshape(len(counts), -1)
    order = (rows.argsort(kind="stable") + np.arange(len(rows))[:, None] * rows.shape[1]).ravel()
    order = order[labels[order] < len(ends)]
    codes[: len(order)], counts[:] = order, np.count_nonzero(rows < len(ends), axis=1)
    ends[:] = np.bincount(rows[-1], minlength=len(ends))[: len(ends)].cumsum() + counts[:-1].sum()
    return len(order)


def encode_gaps(codes: Array, counts: Array, bits: int, out: Array, lengths: Array) -> int:
    """Write the index of each packet of `counts` codes; return the bytes used.

    A packet's first gap is from the start of its patch. A code that goes back goes round its patch.
    """
    firsts = starts_of(counts)
    gaps = np.diff(codes, prepend=0) - 1
    gaps[firsts] = codes[firsts] % (1 << bits)
    gaps[gaps < 0] += 1 << bits
    further = np.where(gaps < _SHORT, 0, np.where(gaps < _LONG, 1, 4))
    lengths[:] = counts + np.add.reduceat(further, firsts)
    starts = starts_of(lengths)
    leading = np.where(further == 1, _SHORT + (gaps - _SHORT >> 8), gaps.clip(max=255))
    out[spread(starts, counts)] = leading
    rest = np.where(further == 1, gaps - _SHORT, gaps).astype("<u4").view(np.uint8)
    taken = spread(4 * np.arange(len(gaps)), further)
    out[spread(starts + counts, lengths - counts)] = rest[taken]
    return int(lengths.sum())


def place_points(
    index: Array,
    packets: Array,
    bits: Array,
    patch_rows: Array,
    rows: Array,
    maps: Array,
    places: Array,
    picks: Array,
) -> int:
    """List the points whose places are not negative; return how many there are.

    Each packet is the length of its index, its count, and its first and last patch. `patch_rows`
    gives each patch's row, or -1 to pass it over. A row is an offset, and for each dimension a
    start in `maps`. A place is that offset, plus the map's entry for each dimension's `bits` of
    the code.
    """
    lengths, counts, firsts, lasts = packets.reshape(-1, 4).T
    starts = starts_of(lengths)
    gaps = index[spread(starts, counts)].astype(np.int64)
    further = np.where(gaps < _SHORT, 0, np.where(gaps < 255, 1, 4))
    if (counts + np.add.reduceat(further, starts_of(counts)) != lengths).any():
        raise ValueError("an index has the wrong length")
    rest = np.zeros(4 * len(gaps), np.uint8)
    given = index[spread(starts + counts, lengths - counts)]
    rest[spread(4 * np.arange(len(gaps)), further)] = given
    gaps = np.where(further == 1, _SHORT + (gaps - _SHORT << 8), gaps * (further == 0))
    steps = gaps + rest.view("<u4") + 1
    codes = steps.cumsum()
    codes -= ((codes - steps)[starts_of(counts)] + 1).repeat(counts)
    shift = int(bits.sum())
    own = patch_rows[np.minimum(firsts.repeat(counts) + (codes >> shift), lasts.repeat(counts))]
    chosen = np.flatnonzero(own >= 0)
    own, codes, table = own[chosen], codes[chosen], rows.reshape(-1, 1 + len(bits)).T
    found = table[0][own]
    for begins, width in zip(table[1:], bits.tolist(), strict=True):
        shift -= width
        found += maps[begins[own] + (codes >> shift & (1 << width) - 1)]
    kept = np.flatnonzero(found >= 0)
    places[: len(kept)], picks[: len(kept)] = found[kept], chosen[kept]
    return len(kept)


def split_planes(keys: Array, planes: Array) -> None:
    """Put the keys' highest bytes in the first of the planes, which lie end to end, and so on."""
    columns = keys.view(np.uint8).reshape(len(keys), keys.itemsize)
    for at, plane in enumerate(planes.reshape(keys.itemsize, len(keys))):
        plane[:] = columns[:, -1 - at]
