"""The scans and intents of a file's records.

While all the records are as they were converted, the descriptions list their scans. Otherwise, and
in files that were written without that, the list is made by reading the keys once.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from elfs.records.sources.distribution import kinds_of
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.interferometry.channels import usual
from filetypes.interferometry.observation.description import Observation, Scan
from filetypes.interferometry.observation.merging import owners
from filetypes.interferometry.observation.scans import NO_SCAN, ROUNDING, ScanFinder, ScanTable

Reader = Callable[[Sequence[str]], Iterable[Array]]
"""Gives all the records, in batches that have at least some fields."""


class ScanList:
    """Once `fields` has been asked for, `numbers` reads nothing."""

    def __init__(
        self, observations: Sequence[Observation], dtype: DType, read: Reader, is_edited: bool
    ) -> None:
        self._observations, self._read, self._names = observations, read, names_of(dtype)
        self._is_field = observations[0].convention == "ms" and "scan_number" in self._names
        self._is_listed = not is_edited and all(
            own.scans and all(one.number is not None for one in own.scans) for own in observations
        )
        has_states = "state_id" in self._names
        self.modes = sorted(
            {"", *(mode for one in observations for mode in one.intents * has_states)}
        )
        """Each is the intents of some state, with commas. The first is that of no state."""

    @cached_property
    def scans(self) -> Sequence[Scan]:
        """Each with its number. Several may share one, if they differ in source or intent."""
        listed = [one for own in self._observations for one in own.scans]
        if self._is_listed:
            return listed
        finder = ScanFinder()
        fields = self._present("time", "subarray", "source", "inttim", "scan_number")
        for batch in self._read(fields):
            finder.add(usual(batch), batch["scan_number"] if self._is_field else None)
        return finder.scans(() if self._is_field else listed)

    @cached_property
    def _table(self) -> ScanTable:
        return ScanTable(self.scans)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time."""
        first = min((one.start for one in self.scans), default=0.0)
        return first, max((one.stop for one in self.scans), default=0.0)

    @property
    def fields(self) -> tuple[str, ...]:
        """Those that `numbers` needs."""
        if self._is_field or not self._table.scans:
            return ("scan_number",) if self._is_field else ("time",)
        return self._present("time", "subarray", "source")

    def numbers(self, batch: Array) -> Array:
        """The scan of each record."""
        return batch["scan_number"] if self._is_field else self._table.numbers(usual(batch))

    @property
    def identifying_fields(self) -> tuple[str, ...]:
        """Those that `identities` needs."""
        return *self.fields, *self._present("time", "subarray", "source", "observation_id")

    def identities(self, batch: Array) -> tuple[list[tuple[int, ...]], Array]:
        """The distinct scans of some records, and which each is in. Joined sets repeat numbers."""
        columns = usual(batch)
        keys = [self.numbers(batch), columns["subarray"]]
        if self._is_field:
            keys += [self.owners(batch), columns.get("observation_id", keys[1])]
        examples, kinds = kinds_of(*keys)
        return list(zip(*(one[examples].tolist() for one in keys), strict=True)), kinds

    @property
    def intent_fields(self) -> tuple[str, ...]:
        """Those that `intents` needs."""
        return self._present("state_id", "time", "source")

    def intents(self, batch: Array) -> Array:
        """The place in `modes` of each record's."""
        if len(self.modes) == 1:
            return np.zeros(len(batch), np.int64)
        examples, kinds = kinds_of(states := batch["state_id"], owned := self.owners(batch))
        pairs = zip(states[examples].tolist(), owned[examples].tolist(), strict=True)
        modes = (self._observations[at].intents[state:][: state >= 0] for state, at in pairs)
        return np.array([self.modes.index("".join(mode)) for mode in modes])[kinds]

    def with_scans(self, selection: Selection, wanted: Intervals) -> Selection:
        """A selection, narrowed to some scans."""
        if self._is_field:
            whole = Intervals(((-(2**31), 2**31 - 1),))
            selection = selection.narrowed("scan_number", wanted & whole)
            if not self._is_listed:
                return selection
        else:
            selection = selection.tested(
                self.fields, lambda own: wanted.contains(self.numbers(own))
            )
        is_wanted = wanted.contains(np.array([NO_SCAN, *(one.number for one in self.scans)]))
        return self._during(selection, is_wanted[1:], keeps_timeless=is_wanted[0])

    def with_intents(self, selection: Selection, wanted: Intervals) -> Selection:
        """A selection, narrowed to some of the `modes`."""
        fields = self.intent_fields
        selection = selection.tested(fields, lambda own: wanted.contains(self.intents(own)))
        if not self._is_listed:
            return selection
        modes = np.array([self.modes.index(one.intent) for one in self.scans])
        return self._during(selection, wanted.contains(modes), keeps_timeless=False)

    def _during(self, selection: Selection, is_wanted: Array, keeps_timeless: bool) -> Selection:
        """This changes no result, but lets pages be passed over."""
        own = (one for one, is_so in zip(self.scans, is_wanted, strict=True) if is_so)
        times = Intervals.union((one.start - ROUNDING, one.stop + ROUNDING) for one in own)
        if not keeps_timeless:
            return selection.narrowed("time", times)
        return selection.excluding(EVERYTHING.narrowed("time", times.complement(np.dtype(float))))

    def owners(self, batch: Array) -> Array:
        """The observation of each record: the last, if several may have it."""
        found = np.zeros(len(batch), np.int64)
        if len(self._observations) > 1:
            for at, is_own in owners(
                self._observations, batch["time"], usual(batch)["source"]
            ).items():
                found[is_own] = at
        return found

    def _present(self, *fields: str) -> tuple[str, ...]:
        return tuple(name for name in fields if name in self._names)
