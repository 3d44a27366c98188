"""Adds an observation to a visibility file, in the terms that the file already uses."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from elfs.arrays import Array, DType, names_of
from elfs.errors import ArgumentError, ELFSWarning
from elfs.records.sources import Source
from elfs.resources import Progress
from filetypes.interferometry import baselines
from filetypes.interferometry.visibilities import VisibilityFile

Rows = list[dict[str, Any]]

_FREQUENCY_TOLERANCE = 1e-3  # Of a channel's width.


def append_observation(file: VisibilityFile, source: Source, name: str, progress: Progress) -> None:
    """Match antennas and sources by name and setups by frequency, and rebase the times."""
    ours, theirs = file.header, source.header
    if "convention" not in ours:
        raise ArgumentError(f"{file.path} was not converted from an observation")
    setups = {setup["number"]: _matching_setup(setup, ours["setups"]) for setup in theirs["setups"]}
    if differences := [
        *_field_differences(file.dtype, source.dtype),
        *_header_differences(ours, theirs, setups),
    ]:
        raise ArgumentError(f"cannot append {name} to {file.path}: {'; '.join(differences)}")
    used = np.union1d(
        *(
            end(file.values_of("baseline"))
            for end in (baselines.first_antenna, baselines.second_antenna)
        )
    )
    antennas = _Numbering("antenna", ours["antennas"], theirs["antennas"], used.tolist(), name)
    sources = _Numbering("source", ours["sources"], theirs["sources"], [], name)
    days = theirs["reference_jd"] - ours["reference_jd"]

    def translated() -> Iterator[Array]:
        for start, stop in source.spans(file.resources.batch_bytes):
            records = np.empty(stop - start, source.dtype)
            source.batch(start, stop).fill(records, names_of(source.dtype))
            records["time"] += days
            for end in ("ant1", "ant2"):
                records[end] = antennas.translate(records[end], records["subarray"])
            records["baseline"] = baselines.encode(records["ant1"], records["ant2"])
            records["source"] = sources.translate(records["source"], np.array(1))
            numbers, places = np.unique(records["freqsel"], return_inverse=True)
            records["freqsel"] = np.array([setups[number] for number in numbers.tolist()])[places]
            yield records
            progress("Appending", stop, len(source))

    earlier = ours.get("appended", [])
    if (theirs["reference_jd"], theirs["fits"]) in [
        (one["reference_jd"], one["fits"]) for one in [ours, *earlier]
    ]:
        warnings.warn(f"{name} seems to be in {file.path} already", ELFSWarning, stacklevel=3)
    file.add_records(translated())
    entry = {key: theirs[key] for key in ("reference_jd", "fits", "antennas", "sources")}
    file.write_header(antennas=antennas.rows, sources=sources.rows, appended=[*earlier, entry])
    with file.changing() as writer:
        source.save_extras(writer, len(earlier) + 1)


def _field_differences(ours: DType, theirs: DType) -> Iterator[str]:
    if ours["vis"].shape != theirs["vis"].shape:
        yield "it has {} IFs of {} channels, not {} of {}".format(
            *theirs["vis"].shape, *ours["vis"].shape
        )
    for verb, these, those in (("has", theirs, ours), ("lacks", ours, theirs)):
        if fields := [name for name in names_of(these) if name not in names_of(those)]:
            yield f"it {verb} the parameters {fields}"
    for name in names_of(ours):
        if name in names_of(theirs) and not np.can_cast(theirs[name].base, ours[name].base):
            yield f"its {name!r} is {theirs[name].base}, which {ours[name].base} would round"


def _header_differences(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], setups: Mapping[int, int | None]
) -> Iterator[str]:
    for key in ("convention", "time_scale"):
        if ours[key] != theirs[key]:
            yield f"its {key.replace('_', ' ')} is {theirs[key]!r}, not {ours[key]!r}"
    if sorted(ours["polarizations"]) != sorted(theirs["polarizations"]):
        yield f"its polarizations are {theirs['polarizations']}, not {ours['polarizations']}"
    for setup in theirs["setups"]:
        if setups[setup["number"]] is None:
            known = " or ".join(map(_channels, ours["setups"]))
            yield f"its channels are {_channels(setup)}, not {known}"


def _channels(setup: Mapping[str, Any]) -> str:
    starts = ", ".join(f"{start / 1e6:.6f}" for start in setup["first_channel"])
    return f"{setup['channel_width'][0] / 1e3:g} kHz wide from {starts} MHz"


def _matching_setup(setup: Mapping[str, Any], known: Rows) -> int | None:
    def ends(one: Mapping[str, Any]) -> Array:
        return np.asarray(
            one["first_channel"] + np.outer([0, one["channels"]], one["channel_width"])
        )

    tolerance = _FREQUENCY_TOLERANCE * np.abs(setup["channel_width"])
    for other in known:
        if (
            ends(other).shape == ends(setup).shape
            and (abs(ends(other) - ends(setup)) <= tolerance).all()
        ):
            return int(other["number"])
    return None


class _Numbering:
    """The file's number for each of a new observation's antennas or sources."""

    def __init__(self, noun: str, ours: Rows, theirs: Rows, used: list[int], name: str) -> None:
        self.rows = list(ours)
        self._noun, self._name, self._has_names = noun, name, bool(ours or theirs)
        self._numbers: dict[tuple[int, int], int] = {}
        taken = {row["number"] for row in ours} | set(used)
        known = dict(zip(_identities(ours), (row["number"] for row in ours), strict=True))
        for row, identity in zip(theirs, _identities(theirs), strict=True):
            if identity not in known:
                known[identity] = max(taken) + 1 if row["number"] in taken else row["number"]
                taken.add(known[identity])
            self._numbers[row.get("subarray", 1), row["number"]] = known[identity]
            if (renumbered := row | {"number": known[identity]}) not in self.rows:
                self.rows.append(renumbered)

    def translate(self, numbers: Array, subarrays: Array) -> Array:
        """The file's numbers. If neither side has names, the numbers stay."""
        if not self._has_names:
            return numbers
        pairs, places = np.unique(
            subarrays.astype(np.int64) << 32 | numbers.astype(np.uint32), return_inverse=True
        )
        found = []
        for subarray, number in zip(
            (pairs >> 32).tolist(), pairs.astype(np.int32).tolist(), strict=True
        ):
            found.append(self._numbers.get((subarray, number), self._numbers.get((1, number))))
            if found[-1] is None:
                raise ArgumentError(
                    f"cannot append {self._name}: its {self._noun} {number} has no name to match by"
                )
        return np.asarray(np.array(found)[places])


def _identities(rows: Rows) -> list[tuple[str, int]]:
    """A name, and which of that name it is within its table, since names need not be unique."""
    seen: dict[tuple[int, str], int] = {}
    identities = []
    for row in rows:
        key = row.get("subarray", 1), row["name"].casefold()
        seen[key] = seen.get(key, -1) + 1
        identities.append((key[1], seen[key]))
    return identities
