"""Joins observations, each in the terms of those before it."""

import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from elfs.errors import ArgumentError, warn
from elfs.records.file import RecordFile
from elfs.records.layout import shape_of
from elfs.records.sources.base import Batch, Source, Span
from elfs.records.sources.conforming import Rereadable
from elfs.records.sources.sectioned import SectionedSource, by_shape, in_types_of
from elfs.storage.writer import ContainerWriter
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.resources import Progress
from filetypes.interferometry import baselines
from filetypes.interferometry.described import DescribedSections, DescribedSource
from filetypes.interferometry.kept import kept_observations
from filetypes.interferometry.observation import matching
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.renumbering import (
    NUMBERED,
    Renumbering,
    mapped,
    mapped_by,
    rebased,
)
from filetypes.interferometry.observation.scans import following
from filetypes.interferometry.visibilities import VisibilityFile

_MUST_AGREE = {
    "convention": "sign convention",
    "time_scale": "time scale",
    "projection": "uvw projection",
    "weight_type": "kind of weight",
    "vis_scale": "VIS_SCAL",
}


class _Earlier(NamedTuple):
    """What an observation is added to."""

    name: str
    header: Mapping[str, Any]
    observations: Sequence[Observation]
    antennas: Collection[int] = ()
    """The numbers in its records, which no table need list."""


class _Translated(DescribedSections):
    """Has the numbers and the reference day of the earlier observations.

    Its header describes all the observations so far.
    """

    def __init__(
        self, source: DescribedSource, name: str, earlier: _Earlier, faults: list[str]
    ) -> None:
        self._source, self._name = source, name
        ours, theirs = earlier.observations, source.observation
        if faults := [*_differences(ours, theirs), *faults]:
            raise ArgumentError(f"cannot add {name} to {earlier.name}: {'; '.join(faults)}")
        tuned = Renumbering(setups=matching.setup_numbers(ours, theirs))
        self._renumbering = evolve(
            tuned,
            antennas=matching.antenna_numbers(ours, theirs, earlier.antennas),
            sources=matching.source_numbers(ours, tuned.of(theirs), tuned.setups.values()),
        )
        self._names_antennas = any(one.antennas for one in [*ours, theirs])
        self._names_sources = any(one.sources for one in [*ours, theirs])
        self.days = theirs.reference_jd - ours[0].reference_jd
        rows = [_TranslatedRows(section, self) for section in source.sections()]
        joined = rebased(self._renumbered(theirs), ours[0].reference_jd)
        if theirs.convention != "ms":  # There, the records have their scans' numbers.
            joined = evolve(joined, scans=following(joined.scans, [one.scans for one in ours]))
        super().__init__(joined, rows)
        self.header = extended_header(earlier.header, source.header, self.header)
        entries = [earlier.header, *earlier.header.get("appended", [])]
        if any(self._repeats(*pair) for pair in zip(ours, entries, strict=False)):
            warn(f"{name} seems to be in {earlier.name} already")

    def _repeats(self, other: Observation, entry: Mapping[str, Any]) -> bool:
        def marks(one: Observation) -> list[object]:
            rows: list[Any] = [*one.setups, *one.sources]
            return [one.keywords, one.polarizations, [row.number for row in rows]]

        day, span = self._source.observation.reference_jd, self.observation.span
        is_then = other.span == span if other.span else entry.get("reference_jd") == day
        return is_then and marks(other) == marks(self.observation)

    def _renumbered(self, observation: Observation) -> Observation:
        taken = {(place[0], number) for place, number in self._renumbering.antennas.items()}
        kept = (one for one in observation.antennas if not (one.is_out and one.place in taken))
        observation = evolve(observation, antennas=tuple(kept))
        unused = {one.place: one.number for one in observation.antennas if one.is_out}
        antennas = {**unused, **self._renumbering.antennas}
        return evolve(self._renumbering, antennas=antennas).of(observation)

    def renumbered(self, column: Callable[[str], Array]) -> dict[str, Array]:
        """The fields of `NUMBERED` in our terms. If neither side has names, the numbers stay."""
        for end in ("ant1", "ant2") if self._names_antennas else ():
            mapped_by(column("subarray"), column(end), self._named_antenna)
        if self._names_sources:
            mapped(column("source"), self._named_source)
        found = self._renumbering.of_records(column, self.observation.setup_field)
        return {name: values.astype(self.dtype[name], copy=False) for name, values in found.items()}

    def _named_antenna(self, subarray: int, number: int) -> int:
        if self._renumbering.antennas.keys().isdisjoint([(subarray, number), (1, number)]):
            raise self._nameless("antenna", number)
        return number

    def _named_source(self, number: int) -> int:
        if number not in self._renumbering.sources:
            raise self._nameless("source", number)
        return number

    def _nameless(self, noun: str, number: int) -> ArgumentError:
        return ArgumentError(
            f"cannot add {self._name}: its {noun} {number} has no name to match by"
        )

    def save_tables(self, writer: ContainerWriter, number: int) -> None:
        self._source.save_tables(writer, number)


class _TranslatedRows(Source):
    def __init__(self, source: Source, whole: _Translated) -> None:
        self._source, self.dtype = source, source.dtype
        self.whole = weakref.proxy(whole)
        self.unchanged: set[Span] = set()
        """The spans whose numbers have been checked, and found to be ours already."""

    def __len__(self) -> int:
        return len(self._source)

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        return self._source.spans(size)

    def batch(self, start: int, stop: int) -> Batch:
        return _TranslatedBatch(self, self._source.batch(start, stop), (start, stop))


class _TranslatedBatch(Batch):
    """Translates only what is asked for. The `values` of any number check all of them."""

    def __init__(self, source: _TranslatedRows, batch: Batch, span: Span) -> None:
        self._source, self._batch, self._span = source, batch, span

    @cached_property
    def _numbers(self) -> dict[str, Array]:
        """Those that change."""
        if self._span in self._source.unchanged:
            return {}
        ours = self._source.whole.renumbered(lambda name: self._batch.values(name)[0])
        ours = {n: one for n, one in ours.items() if (one != self._batch.values(n)[0]).any()}
        if not ours:
            self._source.unchanged.add(self._span)
        return ours

    def values(self, field: str) -> tuple[Array, int]:
        values, repeats = self._batch.values(field)
        if field == "time":
            return values + self._source.whole.days, repeats
        return self._numbers.get(field, values) if field in NUMBERED else values, repeats

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        self._batch.fill(records, fields)
        if "time" in fields:
            records["time"] += self._source.whole.days
        for name in self._numbers.keys() & fields if NUMBERED.intersection(fields) else ():
            records[name] = np.repeat(*self.values(name))


def join_observations(parts: Sequence[DescribedSource], labels: Sequence[str]) -> Source:
    """One source of several observations."""
    joined = [parts[0]]
    for part, label in zip(parts[1:], labels[1:], strict=True):
        earlier = _Earlier(labels[0], joined[-1].header, [one.observation for one in joined])
        faults = list(_field_differences(parts[0].dtype, part.dtype))
        joined.append(_Translated(part, label, earlier, faults))
    return SectionedSource(by_shape(joined, labels), joined[-1].header, joined)


def append_observation(file: RecordFile, source: Source, name: str, progress: Progress) -> None:
    """Add an observation to an open file."""
    if "convention" not in file.header or not isinstance(source, DescribedSource):
        raise ArgumentError(f"cannot add {name} to {file.path}: only one of them is an observation")
    faults = list(_field_differences(file.dtype, source.dtype))
    for field in set(names_of(file.dtype)).intersection(names_of(source.dtype)):
        theirs, ours = source.dtype[field].base, file.dtype[field].base
        if not np.can_cast(theirs, ours):
            faults.append(f"its {field!r} is {theirs}, which {ours} would round")
    if isinstance(file, VisibilityFile):
        present, observations = file.internals.baselines(), file.internals.observations
    else:  # A type of the user's own, which gives the records no meaning.
        present = np.empty(0, np.int32)
        observations = kept_observations(file.container, file.header, file.dtype, file.path)
    used = np.union1d(baselines.first_antenna(present), baselines.second_antenna(present))
    earlier = _Earlier(file.path, file.header, observations, used.tolist())
    translated = _Translated(source, name, earlier, sorted(faults))
    sections = [
        in_types_of(section, file.dtype) if _is_new(section, file) else section
        for section in translated.sections()
    ]
    records = SectionedSource(sections, {}, ())
    file.add_records(Rereadable(records, file.resources.batch_bytes, progress, has_any_shape=True))
    number = len(translated.header["appended"])
    file.run_change(lambda: translated.save_extras(file.writer(), number))
    file.write_header(translated.header)


def _is_new(section: Source, file: RecordFile) -> bool:
    known = (shape_of(one.record_dtype) for one in file.internals.sections)
    return shape_of(section.dtype) not in known


def extended_header(
    ours: Mapping[str, Any], own: Mapping[str, Any], translated: Mapping[str, Any]
) -> dict[str, Any]:
    """Our header with the new rows, and a note of the observation in its own numbers."""
    header = dict(ours)
    for kind in ("antennas", "sources", "setups"):
        known = {(row.get("subarray"), row["number"]) for row in ours.get(kind, [])}
        new = (row for row in translated[kind] if (row.get("subarray"), row["number"]) not in known)
        header[kind] = [*ours.get(kind, []), *new]
    header["polarizations"] = list(
        dict.fromkeys([*ours.get("polarizations", []), *own["polarizations"]])
    )
    if offsets := translated.get("subarray_offsets"):
        header["subarray_offsets"] = offsets | ours.get("subarray_offsets", {})
    entry = {key: own[key] for key in ("reference_jd", "fits", "antennas", "sources")}
    return header | {"appended": [*ours.get("appended", []), entry]}


def _field_differences(ours: DType, theirs: DType) -> Iterator[str]:
    for verb, these, those in (("has", theirs, ours), ("lacks", ours, theirs)):
        if fields := [name for name in names_of(these) if name not in names_of(those)]:
            remedy = "this conversion" if verb == "has" else "the other's conversion"
            yield f"it {verb} the parameters {fields}, which --exclude leaves out of {remedy}"


def _differences(earlier: Sequence[Observation], theirs: Observation) -> Iterator[str]:
    ours = earlier[0]
    for key, meaning in _MUST_AGREE.items():
        new, old = getattr(theirs, key), getattr(ours, key)
        if new != old and None not in (new, old):
            yield f"its {meaning} is {new!r}, not {old!r}"
    unit = next((one.unit for one in earlier if one.unit), theirs.unit)
    if theirs.unit and theirs.unit.upper() != unit.upper():
        yield f"its unit is {theirs.unit!r}, not {unit!r}"
    offsets = {one.number: one.frequency_offset for each in earlier for one in each.subarrays}
    for one in theirs.subarrays:
        if (offset := offsets.get(one.number, one.frequency_offset)) != one.frequency_offset:
            given = f"{one.frequency_offset:g} Hz, not {offset:g}"
            yield f"the frequency of its subarray {one.number} is offset by {given}"
