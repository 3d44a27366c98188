"""How the values of one key are distributed, learned in bounded memory."""

from collections.abc import Iterable

import numpy as np

from elfs.support.ndarrays import Array, DType, as_bytes

MOST_VALUES = 1 << 18
_FEWEST_VALUES = 1 << 15
_COMPACTION_SLACK = 1 << 14


def most_values(dtype: DType, records: int, axes: int) -> int:
    """How many values of an axis to keep: ample for each slice that so many records can need."""
    slices = (records / 64) ** (1 / min(axes, 2))
    most = max(_FEWEST_VALUES, min(MOST_VALUES, int(128 * slices)))
    if records <= MOST_VALUES // 2:
        most = MOST_VALUES
    return max(256, most * 8 // max(8, dtype.itemsize))


class Distribution:
    """Distinct values and how often each occurs.

    With too many to keep, it keeps those whose hash is below a threshold, and halves the threshold
    as often as it must. Unlike a random sample, the outcome does not depend on the order of input.
    """

    def __init__(self, dtype: DType, most_values: int = MOST_VALUES) -> None:
        self.most_values = most_values
        self._halvings = 0
        self._parts = [(np.empty(0, dtype), np.empty(0, np.int64))]
        self._held = 0
        self.extremes = np.empty(0, dtype)
        """The least and the greatest value, if there are any."""
        self.missing = 0
        """How many values are NaN or NaT, which are counted nowhere else."""

    @property
    def is_complete(self) -> bool:
        """Whether `counted` lists every value, as opposed to a sample of them."""
        self._compact()
        return not self._halvings

    def add(self, values: Array, counts: Array) -> None:
        """Take in the result of `count_values`."""
        if len(values) and values[-1] != values[-1]:
            self.missing += int(counts[-1])
            values, counts = values[:-1], counts[:-1]
        if not len(values):
            return
        self.extremes = np.sort(np.concatenate([self.extremes, values[[0, -1]]]))[[0, -1]]
        self._parts.append(self._sample(values, counts))
        self._held += len(self._parts[-1][0])
        if self._held > 1.5 * len(self._parts[0][0]) + _COMPACTION_SLACK:
            self._compact()

    def merge(self, other: "Distribution") -> None:
        """Take in all that another has learned."""
        self.missing += other.missing
        if len(other.extremes):
            self.extremes = np.sort(np.concatenate([self.extremes, other.extremes]))[[0, -1]]
        self._parts.append(other.counted())
        self._halvings = max(self._halvings, other._halvings)  # noqa: SLF001
        self._parts = [self._sample(*part) for part in self._parts]
        self._compact()

    def counted(self) -> tuple[Array, Array]:
        """The values kept, ascending, and how often each occurs."""
        self._compact()
        return self._parts[0]

    def weighted(self, total: int) -> tuple[Array, Array]:
        """As `counted` with the extremes, and with a sample's counts scaled up to the `total`."""
        values, counts = self.counted()
        if self.is_complete:
            return values, counts.astype(float)
        values, counts = sum_counts(np.append(values, self.extremes), np.append(counts, [1, 1]))
        return values, counts * (total / counts.sum())

    def _compact(self) -> None:
        if len(self._parts) == 1:
            return
        values, counts = sum_counts(*map(np.concatenate, zip(*self._parts, strict=True)))
        while len(values) > self.most_values:
            self._halvings += 1
            values, counts = self._sample(values, counts)
        self._parts, self._held = [(values, counts)], len(values)

    def _sample(self, values: Array, counts: Array) -> tuple[Array, Array]:
        if not self._halvings:
            return values, counts
        kept = _hash(values) >> np.uint64(64 - self._halvings) == 0
        return values[kept], counts[kept]


def count_values(column: Array) -> tuple[Array, Array]:
    """The distinct values of a non-empty column, ascending with NaN last, and their counts."""
    column = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
    if column.dtype.kind in "iu":
        least = column.min()
        if int(column.max()) - int(least) < min(len(column), np.iinfo(column.dtype).max):
            counts = np.bincount((column - least).astype(np.intp))
            present = counts.nonzero()[0]
            return present.astype(column.dtype) + least, counts[present]
    with np.errstate(invalid="ignore"):
        if column.dtype.kind == "f":
            column = column + 0.0  # Makes -0.0 into 0.0.
        changes = np.concatenate([[True], column[1:] != column[:-1]])
    if np.count_nonzero(changes) < len(column) // 4:
        firsts = changes.nonzero()[0]
        return sum_counts(column[firsts], np.diff(firsts, append=len(column)))
    return np.unique(column, return_counts=True)


def sum_counts(values: Array, counts: Array) -> tuple[Array, Array]:
    """The distinct values, ascending, and the sum of the counts of each."""
    order = values.argsort(kind="stable")  # Quick on runs that are sorted already.
    values = values[order]
    differs = (values[1:] != values[:-1]) & (values[:-1] == values[:-1])
    firsts = np.flatnonzero(np.concatenate([[len(values) > 0], differs]))
    return values[firsts], np.add.reduceat(counts[order], firsts)


def _hash(values: Array) -> Array:
    word = min(8, values.itemsize & -values.itemsize)
    words = as_bytes(values).view(f"u{word}").reshape(len(values), values.itemsize // word)
    return hashed(words.T)


def hashed(columns: Iterable[Array]) -> Array:
    """One number for each row of some columns of integers. Saved flags store these."""
    mixed = np.zeros(1, np.uint64)
    for column in columns:
        mixed = mixed + column.astype(np.uint64, copy=False)
        for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
            mixed *= np.uint64(odd)
            mixed ^= mixed >> np.uint64(32)
    return mixed


def kinds_of(*columns: Array) -> tuple[Array, Array]:
    """The first row with each combination of values, ascending, and which of them each row has."""
    kinds, count = np.zeros(len(columns[0]), np.int64), 1
    for column in columns if len(kinds) else ():
        if column.strides[0]:
            ranks, own = _ranks(column)
            if own > 1:
                kinds, count = _ranks(kinds * own + ranks) if count > 1 else (ranks, own)
    examples = np.empty(int(kinds.max(initial=-1)) + 1, np.int64)
    examples[kinds[::-1]] = np.arange(len(kinds))[::-1]
    return examples, kinds


def _ranks(column: Array) -> tuple[Array, int]:
    """The place of each value among the distinct ones, and how many those are."""
    column = np.ascontiguousarray(column)
    if column.dtype.kind in "iu" and column.dtype != np.uint64:
        least, most = int(column.min()), int(column.max())
        if least == most:
            return np.zeros(1, np.int64), 1
        if most - least < 4 * len(column):  # A table is several times as fast as a search.
            places = np.zeros(most - least + 1, np.int64)
            places[offsets := np.subtract(column, least, dtype=np.int64)] = 1
            places = places.cumsum() - 1
            return places[offsets], int(places[-1]) + 1
    values = count_values(column)[0]
    return values.searchsorted(column), len(values)
