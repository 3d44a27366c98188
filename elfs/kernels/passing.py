"""What the passes take and give. `reference_passes` defines them.

A *stream* is a feed, and then what lets C read most pages for itself: a descriptor or -1, the table
of pointers, any table of lengths, and what a short page means.
The feed takes the int64 numbers of some pages followed by their sizes. It gives bytes that are
checked and decoded, and each page's place and length in them. One that is not stored has length 0.

A pass returns a count and its *cost*: the pages that were stored, and for any that it read without
the feed, the requests, the bytes, and the seconds of reading and of decoding.
"""

from collections.abc import Callable
from typing import Any

from elfs.support.ndarrays import Array

Feed = Callable[[Any], tuple[Array, Array, Array]]
Stream = tuple[Feed, int, Array | None, Array | None, int]
Cost = tuple[int, int, int, float, float]

Condition = tuple[int, str, Array]
"""A key's offset in its part, its kind, and its bounds as `narrow` takes them."""

Part = tuple[Array | tuple[Stream, ...], int, int, tuple[Condition, ...], tuple[Any, ...]]
"""A source, the bytes of a row, a run, conditions, and one or two pairs of pieces and a target.

The source is all the rows, which may have a stride of 0; or one stream; or two, of the magnitudes
and the signs of float32 in runs of that length.
"""

EXACT, RAGGED = 0, -1
"""A page is never short; or its length tells its form. A greater number is the size of the elements
whose shuffled bytes are a short page's zstd frame."""

PACKET_FIELDS = ("index_bytes", "count", "first", "last", "low", "high", "has_oddity")
