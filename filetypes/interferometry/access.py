"""What a file of visibilities offers windows, plots and exports besides its records."""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, Self, cast

import numpy as np
from attrs import evolve

from elfs.base.access import Shown
from elfs.base.capabilities import Coordinates, Labelled
from elfs.base.measures import Measures
from elfs.base.reducing import Reduces, Reduction
from elfs.base.scan import Scan
from elfs.errors import ArgumentError
from elfs.records.access import RecordAccess, RecordHost
from elfs.selecting.intervals import Intervals
from elfs.selecting.keys import Key
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.storage.container import ATTACHED
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, names_of

if TYPE_CHECKING:  # Most queries need no description.
    from filetypes.interferometry.channels import Channels
    from filetypes.interferometry.logbook import Logbook
    from filetypes.interferometry.naming import Naming
    from filetypes.interferometry.observation.description import Observation
    from filetypes.interferometry.scan_list import ScanList
    from filetypes.interferometry.tunings import Tunings

EDITED = f"{ATTACHED}edited keys"
"""An empty table, which a file has once its records may differ from the scans that it lists."""

_WITHOUT_GAPS = {"frequency": "f8", "scan": "i8", "intent": "i8", "auto": "?"}
"""Keys of which every sample has one value, so that to exclude some is to set the others."""


class _Described(RecordHost, Protocol):
    @property
    def header(self) -> Mapping[str, Any]: ...

    @property
    def internals(self) -> "VisibilityAccess": ...

    def key(self, name: str) -> Key: ...


class VisibilityAccess(RecordAccess, Coordinates, Labelled, Reduces):
    """Adds the observations, their scans and frequencies, and what can be made of the records."""

    _file: _Described
    _scans: tuple[int, "ScanList"] | None = None
    """With the epoch that they are of."""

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

    @property
    def scans(self) -> "ScanList":
        """Those of the records as they now are."""
        from filetypes.interferometry.scan_list import ScanList

        if self.section.number:
            return self._file.internals.scans
        with self.gate.lock:
            self.gate.settle()
            if self._scans is None or self._scans[0] != self.gate.cache.epoch:
                read = partial(type(self).batches, weakref.proxy(self), EVERYTHING)
                is_edited = self.container.has_table(EDITED)
                found = ScanList(self.dated_observations, self.record_dtype, read, is_edited)
                self._scans = self.gate.cache.epoch, found
            return self._scans[1]

    @property
    def naming(self) -> "Naming":
        """What the numbers in the records are called."""
        from filetypes.interferometry.naming import Naming

        return Naming(self._file.header, self.observations)

    def channels(self, selection: Selection | None = None) -> "Channels":
        """What a selection keeps of the spectra, as they come out; or else whole spectra."""
        from filetypes.interferometry.channels import Channels

        kept = {}
        for one in self._file.internals.sections:
            refined = EVERYTHING if selection is None else one.refined(selection)
            ifs, channels = (one.kept_indices(name, refined) for name in ("if", "channel"))
            kept[one.record_dtype["vis"].shape] = ifs, channels
        wanted = selection.conditions.get("frequency") if selection else None
        size = selection.reduction.channels if selection and selection.reduction else 1
        return Channels(self.dated_observations, self.record_dtype, kept, wanted, size)

    def logbook(self, selection: Selection | None) -> "Logbook":
        """One for the flags of a selection; or else for records alone."""
        from filetypes.interferometry.logbook import Logbook

        channels = None if selection is None else self.channels(selection)
        return Logbook(self.observations[0], self.record_dtype, self.naming, self.scans, channels)

    def prepared(self, selection: Selection) -> Selection:
        excluded = dict(selection.excluded or {})
        for key in excluded.keys() & _WITHOUT_GAPS.keys() - {*names_of(self.record_dtype)}:
            others = excluded.pop(key).complement(np.dtype(_WITHOUT_GAPS[key]))
            selection = selection.narrowed(key, others)._replace(excluded=excluded)
        return selection

    def chosen_elements(self, selection: Selection) -> Callable[[Array], Array] | None:
        return self.channels(selection).chosen if "frequency" in selection.conditions else None

    def stored_value(self, field: str, value: Any) -> Any:
        from filetypes.interferometry.keys.values import number_for

        return number_for(self._file.key, field, value)

    def for_people(self) -> Mapping[str, Shown | None]:
        return self.naming.for_people(self._file.units)

    def holdings(self, key: str) -> str | None:
        from filetypes.interferometry.summary import holdings

        windows = {n: grid for one in self.sections for n, grid in one.tunings.setups.items()}
        return holdings(key, self.naming, self.scans, windows, partial(self.batches, EVERYTHING))

    def measures(self, selection: Selection) -> Measures:
        from filetypes.interferometry.measures import VisibilityMeasures

        found = VisibilityMeasures(self.record_dtype, self.fields, self._file.units, self.nulls)
        is_masked = "frequency" in selection.conditions
        found.complete(self.naming, self.scans, self.channels(selection), is_masked)
        return found

    def to_dataset(self, window: Any) -> Any:
        from filetypes.interferometry.labelling import dataset_of

        channels = self.channels(window.selection(allow_step=True))
        return dataset_of(window, self.naming, channels, self.observations[0].setup_field)

    def revised(self, reduction: Any, setter: str, *given: Any) -> Any:
        from filetypes.interferometry.reducing.planning import revised

        return revised(reduction, setter, given, self.observations)

    def is_grouped(self, selection: Selection) -> bool:
        return bool(selection.reduction and selection.reduction.is_grouped)

    def reductions(self, selection: Selection, reuse: bool) -> Sequence[Reduction]:
        with self.gate.lock:
            self.gate.settle()
            return [cast(Any, one).reduction for one in self.scans_of_one_shape(selection, reuse)]

    def pinned(self, selection: Selection) -> Selection:
        if not selection.reduction.seconds:
            return selection
        return selection._replace(
            reduction=evolve(selection.reduction, origins=self._origins(selection))
        )

    def own_scan(self, selection: Selection, reuse: bool) -> Scan:
        if not selection.reduction:
            return super().own_scan(selection, reuse)
        from filetypes.interferometry.reducing.planning import Setting, doubt_bins, reduced_scan

        plain = selection._replace(reduction=None)
        size, keys = selection.reduction.channels, [*plain.conditions, *(plain.excluded or ())]
        if size > 1 and "channel" in keys and (plain.columns is None or "vis" in plain.columns):
            doubt_bins(self.kept_indices("channel", self.refined(plain)), size)
        setting = Setting(
            self.record_dtype,
            self.store.layout.constants,
            [name for name, own in self._field_dimensions() if own == ("if", "channel")],
            self.observations,
            self.scans,
            self.channels(plain) if "frequency" in plain.conditions else None,
            partial(self._scan_to_reduce, reuse=reuse),
            partial(self._origins, selection),
        )
        return reduced_scan(selection._replace(sections=(self.section.number,)), setting)

    def _scan_to_reduce(self, selection: Selection, reuse: bool) -> Scan:
        """Its sums and sorts need the memory that cached keys would take."""
        return self.scan_store(self.store, self.refined(selection), reuse, keeps_keys=False)[0]

    def _origins(self, selection: Selection) -> Any:
        from filetypes.interferometry.reducing.planning import origins_of

        if selection.reduction.origins is not None:
            return selection.reduction.origins
        whole, everywhere = self._file.internals, selection._replace(sections=None)
        return origins_of(whole.batches(everywhere, whole.scans.identifying_fields), whole.scans)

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
        keys = selection._replace(columns=(), order=(), reduction=None)
        own = (
            one.scan(keys._replace(sections=(one.section.number,)), False) for one in self.sections
        )
        found = [one for one, scan in zip(self.sections, own, strict=True) if self.has_match(scan)]
        return found or [self]

    def _times_within(self, first: float, last: float) -> Array:
        selection = EVERYTHING.narrowed("time", Intervals(((first, last),)))
        found = (np.unique(batch["time"]) for batch in self.batches(selection, ["time"]))
        return np.unique(np.concatenate([np.empty(0), *found]))

    def _owned(self, selection: Selection, fields: Sequence[str]) -> Iterator[tuple[int, Array]]:
        from filetypes.interferometry.observation.merging import owners

        has_sources = "source" in names_of(self.record_dtype)
        for batch in self.batches(selection, list({"time", *fields, *["source"] * has_sources})):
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
        frequencies = own.frequencies(own.refined(selection))
        if not selection.reduction or selection.reduction.channels == 1:
            return frequencies
        from filetypes.interferometry.observation.trimming import binned

        wanted = selection.conditions.get("frequency")
        chosen = wanted.contains(frequencies) if wanted else np.ones(frequencies.shape, bool)
        return binned(frequencies, frequencies, chosen, selection.reduction.channels)[0]

    def frequencies(self, selection: Selection) -> Array:
        """Those of a selection that is refined for this section."""
        return self.tunings.frequencies(selection, self.kept_samples(selection), self._owned)
