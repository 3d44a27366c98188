"""What a window holds of a file's observations: all that a writer needs besides the records."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from attrs import evolve

from elfs.base.formats import Window
from elfs.errors import ArgumentError, warn
from elfs.records.sources.distribution import count_values, kinds_of
from elfs.support.ndarrays import Array, DType, join, names_of, subset
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.keys.names import STOKES
from filetypes.interferometry.observation import merging, trimming
from filetypes.interferometry.observation.description import Numbers, Observation
from filetypes.interferometry.observation.renumbering import Renumbering, rebased
from filetypes.interferometry.observation.sky import calendar_time
from filetypes.interferometry.observation.trimming import Samples, Usage
from filetypes.interferometry.reducing.recipe import Recipe
from filetypes.interferometry.visibilities import VisibilityFile

_KINDS = "source", "subarray", "data_desc_id", "pol"
_RESTATED = "time", "baseline", "ant1", "ant2", "subarray", "source"


class Excerpt:
    """Its times count from the midnight before the window's first record."""

    def __init__(self, window: Window, form: str) -> None:
        """`form` names the format in errors."""
        file = window.file
        if not isinstance(file, VisibilityFile) or "convention" not in file.header:
            raise ArgumentError(
                f"{file.path} holds no converted observation, so it cannot be {form}"
            )
        self.file, self.window = file, copy.copy(window).columns()
        selection = window.selection(allow_step=True)
        self.recipe: Recipe = selection.reduction or Recipe()
        """How the window's records are made of the stored ones."""
        self.samples: dict[tuple[int, ...], Samples] = {}
        """What is kept of each stored shape that the window has records of."""
        for access in file.internals.occupied(selection):
            refined, shape = access.refined(selection), access.record_dtype["vis"].shape
            ifs, channels = (access.kept_indices(one, refined) for one in ("if", "channel"))
            if not len(ifs) or not len(channels):
                raise ArgumentError(f"{form} needs at least one IF and channel")
            size, chosen = self.recipe.channels, None
            if size > 1 and "frequency" in selection.conditions:
                chosen = access.tunings.matching(
                    refined.narrowed("frequency", selection.conditions["frequency"])
                )
            self.samples[shape] = Samples(ifs, channels, shape, size, chosen)
        self._stored = file.internals.dated_observations
        self._setup_field = self._stored[0].setup_field
        self.count = 0
        self._examples: dict[tuple[int, ...], Array] = {}
        usage, touched = self._survey()
        self.polarizations = usage.polarizations
        everyone = [trimming.trimmed(one, self.samples) for one in self._stored]
        parts = {at: trimming.narrowed(everyone[at], usage, touched[at]) for at in sorted(touched)}
        self._apart = self._kept_apart(parts)
        parts |= {at: numbers.of(parts[at]) for at, numbers in self._apart.items()}
        whole = trimming.completed(merging.merged(list(parts.values())), usage, everyone)
        whole = evolve(whole, scans=tuple(file.internals.scans.scans))
        self._days = math.floor(min(touched.values())[0])
        midnight = whole.reference_jd + self._days
        calendar_time(midnight, 0)  # An impossible date shows before any work is done.
        self.observation = rebased(whole, midnight)
        """All that the window holds, as one."""
        self.parts = {at: rebased(one, midnight) for at, one in parts.items()}
        """The observations that it draws on, by their numbers in the file."""
        self._renumberings: list[Renumbering] = []

    def renumber(self, numbers: Renumbering) -> None:
        """Take the numbers that a format wants."""
        self.observation = numbers.of(self.observation)
        self.parts = {at: numbers.of(one) for at, one in self.parts.items()}
        self._renumberings += [numbers] if numbers else []

    def restate(self, records: Array) -> None:
        """Give some of the window's records the numbers and times of `observation`."""
        if not len(records):
            return
        if self._apart:
            for at, is_own in merging.owners(
                self._stored, records["time"], records["source"]
            ).items():
                records[is_own] = self._renumbered(
                    records[is_own], self._apart.get(at, Renumbering())
                )
        for numbers in self._renumberings:
            self._renumbered(records, numbers)
        records["time"] -= self._days

    def examples(self) -> Array:
        """Restated scalars of one record for each kind: each combination of the `_KINDS`."""
        found = join(list(self._examples.values()), self.scalar_type(self._surveyed))
        self.restate(found)
        return found

    def scalar_type(self, names: Collection[str]) -> DType:
        """Of these fields, and those that `restate` needs."""
        dtype, wanted = self.file.dtype, {*names, *_RESTATED, self._setup_field}
        return subset(dtype, [name for name in names_of(dtype) if name in wanted])

    def check_polarizations(self, form: str) -> None:
        """For a format that has only the codes of FITS."""
        if (
            odd := sorted(self.polarizations - set(STOKES.values()))
            if self._setup_field == "spw"
            else []
        ):
            raise ArgumentError(f"{form} has no code for the polarizations {odd}; set 'pol'")

    def other_spectra(self, form: str) -> Iterator[str]:
        """A caution, if a format with room for only `vis` and `weight` would lose some."""
        dtype = self.file.dtype
        if lost := [n for n in names_of(dtype) if dtype[n].shape and n not in ("vis", "weight")]:
            yield f"{form} holds only vis, so these are left out: {', '.join(lost)}"

    def samples_of(self, number: int) -> Samples:
        """What is kept of one of the `parts` that has only one shape."""
        shapes = (setup.shape for setup in self._stored[number].setups)
        return next(
            (self.samples[one] for one in shapes if one in self.samples),
            next(iter(self.samples.values())),
        )

    def _renumbered(self, records: Array, numbers: Renumbering) -> Array:
        for name, values in numbers.of_records(records.__getitem__, self._setup_field).items():
            records[name] = values
        return records

    def _survey(self) -> tuple[Usage, dict[int, Numbers]]:
        """What the records use, and their first and last time in each observation."""
        kinds = [one for one in (self._setup_field, *_KINDS) if one in names_of(self.file.dtype)]
        self._surveyed = names_of(self.scalar_type(kinds))
        antennas: set[tuple[int, int]] = set()
        spans: dict[int, Numbers] = {}
        for batch in copy.copy(self.window).columns(*self._surveyed):
            self.count += len(batch)
            for subarray in count_values(batch["subarray"])[0].tolist():
                baselines = count_values(batch["baseline"][batch["subarray"] == subarray])[0]
                ends = np.union1d(first_antenna(baselines), second_antenna(baselines))
                antennas |= {(subarray, number) for number in ends.tolist()}
            owned: Mapping[int, Any] = {0: slice(None)}
            if len(self._stored) > 1:
                owned = merging.owners(self._stored, batch["time"], batch["source"])
            for at, own in owned.items():
                records = batch[own]
                for row in kinds_of(*(records[name] for name in kinds))[0].tolist():
                    kind = at, *records[kinds][row].tolist()
                    self._examples.setdefault(kind, records[row : row + 1].copy())
                first, last = spans.get(at, (np.inf, -np.inf))
                times = records["time"][np.isfinite(records["time"])]
                spans[at] = float(times.min(initial=first)), float(times.max(initial=last))
        if not self.count:
            return _everything(self._stored[0], self.samples), {0: (0.0, 0.0)}
        spans = {at: span if span[0] <= span[1] else (0.0, 0.0) for at, span in spans.items()}
        examples = np.concatenate(list(self._examples.values()))
        pols, sources, setups = (set(examples[n].tolist()) for n in ("pol", "source", kinds[0]))
        return Usage(pols, sources, setups, antennas), spans

    def _kept_apart(self, parts: dict[int, Observation]) -> dict[int, Renumbering]:
        pairs = zip(parts, merging.kept_apart(list(parts.values())), strict=True)
        apart = {at: numbers for at, numbers in pairs if numbers}
        if apart and merging.overlap(list(parts.values())):
            warn(
                f"{self.file.path} gives one number to sources or antennas that differ, in "
                "observations of one day; the first's positions are written, so convert anew"
            )
            return {}
        return apart


def _everything(observation: Observation, shapes: Collection[tuple[int, ...]]) -> Usage:
    """A window without records still has tables."""
    return Usage(
        set(observation.polarizations or [1]),
        {source.number for source in observation.sources} or {1},
        {setup.number for setup in observation.setups if setup.shape in shapes},
        {antenna.place for antenna in observation.antennas} or {(1, 1)},
    )
