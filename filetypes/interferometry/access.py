"""What a file of visibilities offers windows, plots and exports besides its records."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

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
    def internals(self) -> "VisibilityAccess": ...

    @property
    def units(self) -> Mapping[str, str]: ...


class VisibilityAccess(RecordAccess, Coordinates):
    """Adds the observations, their frequencies, and quantities such as amplitude."""

    _file: _Described

    @cached_property
    def observations(self) -> list["Observation"]:
        """The description of each, in the order in which they were appended."""
        from filetypes.interferometry.kept import kept_observations

        if self.section.number:
            return self._file.internals.observations
        with self.gate.lock:
            return kept_observations(
                self.container, self._file.header, self.record_dtype, self.path
            )

    @cached_property
    def dated_observations(self) -> list["Observation"]:
        """The same, with a guess at the span of any that was appended without one."""
        from filetypes.interferometry.dating import dated

        if self.section.number:
            return self._file.internals.dated_observations
        return dated(self.observations, self._file.header, self._times_within)

    @cached_property
    def tunings(self) -> "Tunings":
        """The frequencies of each setup."""
        from filetypes.interferometry.tunings import Tunings

        return Tunings(self.observations, self.record_dtype, self.path)

    def baselines(self) -> Array:
        """Those of all the sections, ascending."""
        first, *others = (section.values_of("baseline") for section in self.sections)
        return np.unique(np.concatenate([first, *others])) if others else first

    def several_shapes(self, sections: list[list[int]]) -> ArgumentError:
        field = self.observations[0].setup_field
        choices = (
            "{} ({} x {})".format(
                ", ".join(str(n) for at in own for n in self.sections[at].tunings.setups),
                *self.sections[own[0]].record_dtype["vis"].shape,
            )
            for own in sections
        )
        return ArgumentError(
            f"the window's spectra differ in IFs x channels; set {field!r} "
            f"to one of {'; '.join(choices)}, choose scalar columns, or iterate over the window"
        )

    def occupied(self, selection: Selection) -> list[Self]:
        """The sections in which a selection finds records, or else the first."""
        if len(self.sections) == 1:
            return [self]
        keys = selection._replace(columns=(), order=())
        own = (
            one.scan(keys._replace(sections=(one.section.number,)), False) for one in self.sections
        )
        found = [one for one, scan in zip(self.sections, own, strict=True) if self.has_match(scan)]
        return found or [self]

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
        own, *others = self.occupied(selection)
        if others:
            raise self.several_shapes([[one.section.number] for one in (own, *others)])
        return own.frequencies(own.refined(selection))

    def frequencies(self, selection: Selection) -> Array:
        """Those of a selection that is refined for this section."""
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
