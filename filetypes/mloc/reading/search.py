"""One variable's answer to a box and a range of values."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.geometry import Timer
from elfs.selecting.intervals import Intervals
from elfs.storage.pages import Tally
from elfs.support.bits import to_keys
from elfs.support.ndarrays import Array, DType, scratch, starts_of
from elfs.support.parallel import map_all
from elfs.support.resources import MIB, Resources
from filetypes.mloc.reading.regions import Region
from filetypes.mloc.reading.store import PacketStore

_LARGEST_BATCH = 1 << 19
_PATCHES_IN_A_BAND = _PACKETS_SAMPLED = 512
_SIEVED_AT_ONCE = 1 << 14
_SHARES_FOR_A_THREAD = 4
_PLACE = np.dtype(np.int64)


class Wanted(NamedTuple):
    """Where to put what is found of *points*: the elements that are in a region."""

    places: Array | None = None
    """For their places in the result, one after another."""

    values: Sequence[tuple[Array, int | None]] = ()
    """Arrays for their values, each to so many bytes or else whole."""

    is_scattered: bool = False
    """Whether values go to their places, and not one after another."""


def key_intervals(allowed: Intervals, dtype: DType) -> Intervals:
    """A condition on values as one on their keys, which tell the two zeros apart."""
    ends = allowed.bounds(dtype).reshape(-1, 2)
    if dtype.kind == "f":
        ends = np.where(ends == 0, np.array([-0.0, 0.0], dtype), ends)
    return Intervals.union(map(tuple, to_keys(ends).tolist()))


def _batch_size(resources: Resources) -> int:
    """A thread keeps some 50 bytes for each point. A small budget has less to spare for that."""
    spare = max(resources.memory // 4, resources.memory - 64 * MIB)
    return max(1, min(_LARGEST_BATCH, spare // (128 * resources.threads)))


class Search:
    """The packets that can hold a match, in the paper's column order: bin by bin.

    The packets at the edges of the range come first. The rest are answered from the index alone.
    """

    def __init__(
        self,
        store: PacketStore,
        region: Region,
        allowed: Intervals | None,
        resources: Resources,
        reuse: bool,
    ) -> None:
        self.store, self._region, self._resources, self._reuse = store, region, resources, reuse
        table, self._batch = store.packets, _batch_size(resources)
        self._bounds: Array | None = None
        if allowed is None:
            packets, is_aligned = table["count"].nonzero()[0], np.ones(len(table["count"]), bool)
        else:
            keys = key_intervals(allowed, store.dtype)
            self._bounds = keys.bounds(np.dtype(np.uint64))
            meets, is_aligned = keys.judge(table["low"], table["high"])
            packets = (meets & (table["count"] > 0)).nonzero()[0]
        meets, is_whole = region.judge(table["first"].take(packets), table["last"].take(packets))
        packets, is_whole, is_aligned = packets[meets], is_whole[meets], is_aligned[packets[meets]]
        columns = table["bin"].take(packets) * store.design.order.is_by_value
        order = np.lexsort([columns, is_aligned])
        self.packets, self.is_aligned = packets[order], is_aligned[order]
        self._is_whole = is_whole[order]
        self.inside = self.is_aligned & self._is_whole
        self.counts = table["count"].take(self.packets)

    def batches(self, chosen: Array, most: int | None = None) -> list[Array]:
        """Some of `packets`, by number, in batches of one kind and about `most` points."""
        steps = starts_of(self.counts[chosen]) // (most or self._batch)
        kinds = 2 * steps + self.is_aligned[chosen]
        cuts = [0, *((kinds[1:] != kinds[:-1]).nonzero()[0] + 1).tolist(), len(chosen)]
        return [chosen[first:stop] for first, stop in pairwise(cuts) if stop > first]

    def keep_meeting(self, allowed: Intervals) -> None:
        """Drop the packets that hold none of some values, and leave the rest in their order."""
        lows, highs = (self.store.packets[end].take(self.packets) for end in ("low", "high"))
        kept = key_intervals(allowed, self.store.dtype).judge(lows, highs)[0]
        self.packets, self.is_aligned = self.packets[kept], self.is_aligned[kept]
        self.inside, self.counts = self.inside[kept], self.counts[kept]
        self._is_whole = self._is_whole[kept]

    def find(self, batch: Array, tally: Tally, wanted: Wanted, marks: Array | None = None) -> int:
        """Count a batch's matches; or else its points at marked places, which are known to match.

        They come as they are stored, which does not depend on what shares their batch.
        """
        if self._region.sieve is None:
            return self._pass(batch, tally, wanted, marks, judges=marks is None)
        most, count = int(self.counts[batch].sum()), 0
        values = [(np.empty(most, out.dtype), precision) for out, precision in wanted.values]
        rough = Wanted(positions := np.empty(most, np.int64), values)
        found = self._pass(batch, tally, rough, None, judges=marks is None)
        for start in range(0, found, _SIEVED_AT_ONCE):
            kept, places = self._region.sieve.sift(
                positions[:found][start : start + _SIEVED_AT_ONCE]
            )
            if marks is not None:
                kept, places = kept[marks[places]], places[marks[places]]
            own = slice(count, count := count + len(kept))
            if wanted.places is not None:
                wanted.places[own] = places
            for (out, _), (given, _) in zip(wanted.values, values, strict=True):
                out[places if wanted.is_scattered else own] = given[start + kept]
        return count

    def _pass(
        self, batch: Array, tally: Tally, wanted: Wanted, marks: Array | None, *, judges: bool
    ) -> int:
        packets, width = self.packets[batch], self.store.dtype.itemsize
        count, cost = kernels.passes().pass_packets(
            self.store.variable(packets, tally, self._reuse),
            (packets, self._is_whole[batch], self.is_aligned[batch]),
            self._region[:4],
            self._bounds if judges else None,
            marks,
            wanted.places,
            tuple([(out, precision or width) for out, precision in wanted.values]),
            wanted.is_scattered,
        )
        tally.pay(cost, with_pages=True)
        return count  # type: ignore[no-any-return]

    def room_for(self, batch: Array) -> Array:
        """For the places of a batch's points, in this thread's scratch memory."""
        return scratch("places", int(self.counts[batch].sum()), _PLACE)

    def all_batches(self) -> list[Array]:
        """Those of all its packets."""
        return self.batches(np.arange(len(self.packets)))

    def all_places(
        self, tally: Tally, values: Sequence[tuple[Array, int | None]] = ()
    ) -> Iterator[Array]:
        """Those of each batch's matches, which last until the next. Values go to their places."""
        for batch in self.all_batches():
            places = self.room_for(batch)
            yield places[: self.find(batch, tally, Wanted(places, values, True))]

    def scatter(self, out: Array, precision: int | None, tally: Tally) -> None:
        """Fill a flat array from a dense region with no condition on values, on threads."""

        def put(batch: Array) -> tuple[int, Tally]:
            own, started = Tally(), perf_counter()
            count = self.find(batch, own, Wanted(None, [(out, precision)], True))
            own.working_seconds = perf_counter() - started
            return count, own

        chosen, threads = np.arange(len(self.packets)), self._resources.threads
        if out.nbytes > 16 * MIB:  # Each bin touches all of the result, so take a band at a time.
            bands = self.store.packets["first"].take(self.packets) // _PATCHES_IN_A_BAND
            chosen = bands.argsort(kind="stable")
        total = int(self.counts.sum())
        shares = threads * -(-total // (threads * self._batch)) if total > self._batch // 4 else 1
        if threads > 1 and total > self._batch // 2:  # Packets differ in cost, so share finely.
            shares = max(shares, _SHARES_FOR_A_THREAD * threads)
        done = map_all(put, self.batches(chosen, math.ceil(total / shares)), threads)
        if sum(count for count, _ in done) != len(out):
            raise ValueError("the packets do not hold each element once")
        for _, own in done:
            tally.add(own)

    def sample(self, count: int) -> Array:
        """Values from packets that are evenly spread over the elements, in the order of value."""
        ranked = self.store.packets["low"].take(self.packets).argsort(kind="stable")
        ends = self.counts[ranked].cumsum()
        goals = (np.arange(_PACKETS_SAMPLED) + 0.5) * (ends[-1] / _PACKETS_SAMPLED)
        chosen, weights = np.unique(ranked[ends.searchsorted(goals)], return_counts=True)
        random, parts = np.random.default_rng(0), []
        for packet, weight in zip(chosen[:, None], weights.tolist(), strict=True):
            values = np.empty(self.counts[packet].item(), self.store.dtype)
            values = values[: self.find(packet, Tally(), Wanted(None, [(values, None)]))]
            parts.append(
                random.choice(values, weight * -(-count // _PACKETS_SAMPLED) * bool(len(values)))
            )
        return np.concatenate(parts)

    def predict(self, chosen: Array, planes: int, timer: Timer) -> Tally:
        """The I/O at most, if the values' first `planes` are wanted."""
        tally, most = Tally(), self.store.columns
        for batch in self.batches(chosen):
            stop = min(most, 1 + planes) if self.is_aligned[batch[0]] else most
            for columns in (range(1), range(1, stop)):
                tally.add(self.store.predict(self.packets[batch], columns, timer))
        return tally
