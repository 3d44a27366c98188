"""What a file of visibilities offers windows, plots and exports besides its records."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from elfs.base.capabilities import Coordinates
from elfs.errors import ArgumentError
from elfs.records.access import RecordAccess, RecordHost
from elfs.records.derived import Quantity
from elfs.records.store import page_spans
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.storage.pages import Tally
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, names_of

if TYPE_CHECKING:  # Most queries need no description.
    from filetypes.interferometry.observation.description import Observation
    from filetypes.interferometry.tunings import Tunings


class _Described(RecordHost, Protocol):
    @property
    def header(self) -> Mapping[str, Any]: ...

    @property
    def units(self) -> Mapping[str, str]: ...


class VisibilityAccess(RecordAccess, Coordinates):
    """Adds the observations, their frequencies, and quantities such as amplitude."""

    _file: _Described

    @cached_property
    def observations(self) -> list["Observation"]:
        """The description of each, in the order in which they were appended."""
        from filetypes.interferometry.kept import kept_observations

        with self.gate.lock:
            return kept_observations(
                self.container, self._file.header, self.record_dtype, self.path
            )

    @cached_property
    def dated_observations(self) -> list["Observation"]:
        """The same, with a guess at the span of any that was appended without one."""
        from filetypes.interferometry.dating import dated

        return dated(self.observations, self._file.header, self._times_within)

    @cached_property
    def tunings(self) -> "Tunings":
        """The frequencies of each setup."""
        from filetypes.interferometry.tunings import Tunings

        return Tunings(self.observations, self.record_dtype, self.path)

    def _batches(self, selection: Selection, fields: Sequence[str]) -> Iterator[Array]:
        scan = self.scan(selection._replace(columns=tuple(fields), order=()), False)
        for span in page_spans(scan.before, self.resources.batch_bytes // scan.dtype.itemsize + 1):
            yield scan.read(span, Tally())

    def _times_within(self, first: float, last: float) -> Array:
        selection = EVERYTHING.narrowed("time", Intervals(((first, last),)))
        found = (np.unique(batch["time"]) for batch in self._batches(selection, ["time"]))
        return np.unique(np.concatenate([np.empty(0), *found]))

    def _owned(self, selection: Selection, fields: Sequence[str]) -> Iterator[tuple[int, Array]]:
        from filetypes.interferometry.observation.merging import owners

        has_sources = "source" in names_of(self.record_dtype)
        for batch in self._batches(selection, list({"time", *fields, *["source"] * has_sources})):
            sources = batch["source"] if has_sources else np.ones(len(batch), int)
            for number, is_own in owners(self.dated_observations, batch["time"], sources).items():
                yield number, batch[is_own]

    def kept_samples(self, selection: Selection) -> tuple[Array, ...]:
        """The IFs and the channels that a refined selection leaves, as an index."""
        return np.ix_(*(self.kept_indices(name, selection) for name in ("if", "channel")))

    def coordinates(self, name: str, selection: Selection) -> Array:
        if name != "frequency":
            raise ArgumentError(f"a {self._file.type_name} has no {name} coordinate")
        selection = self.refined(selection)
        return self.tunings.frequencies(selection, self.kept_samples(selection), self._owned)

    def quantities(self) -> dict[str, Quantity]:
        def unflagged(batch: Array, values: Array) -> Array:
            return np.where(batch["weight"] > 0, values, np.nan)

        unit = self._file.units.get("vis")
        amplitude = f"amplitude ({unit})" if unit else "amplitude"
        return {
            "amp": Quantity(amplitude, ("vis", "weight"), lambda b: unflagged(b, np.abs(b["vis"]))),
            "phase": Quantity(
                "phase (deg)", ("vis", "weight"), lambda b: unflagged(b, np.angle(b["vis"], True))
            ),
            "uvdist": Quantity("uv distance (m)", ("u", "v"), lambda b: np.hypot(b["u"], b["v"])),
        }
