"""Advice for records: the type, axes and page size that would read least."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np

from elfs.base.formats import ReadOptions
from elfs.devices.folders import scratch_folder
from elfs.errors import ArgumentError
from elfs.records.file import RecordFile
from elfs.records.layout import Layout
from elfs.records.loading.bulk_load import default_page_size, page_capacity
from elfs.records.sources.base import Source
from elfs.selecting.intervals import Intervals
from elfs.support.quoting import name_words, option_words, printable
from elfs.support.resources import (
    KIB,
    format_size,
)
from filetypes.advice.asking import Query, selection_of
from filetypes.advice.model import Conditions, Model
from filetypes.advice.predictions import prediction_lines
from filetypes.advice.sample import Sample
from filetypes.advice.spectra import Asked, Spectra
from filetypes.grid.file import GridFile
from filetypes.interferometry.files import IFPLOPFile
from filetypes.plop.file import PLOPFile

_MOST_AXES, _MOST_CANDIDATE_KEYS = 4, 6

_RELATED = 0.3

_PLOP_BONUS = 1.25  # PLOP files build faster and stream sorts, so a grid must do clearly better.

_CLOSE_ENOUGH = 1.2

_COORDINATES = (
    (r"ra([_( ]?(j?2000|icrs|deg)\)?)?", r"dec?([_( ]?(j?2000|icrs|deg)\)?)?"),
    (r"g?lon(gitude)?", r"g?lat(itude)?"),
    ("x", "y"),
    ("x", "y", "z"),
    (r"time|date|datetime|timestamp|m?jd",),
)


@attrs.frozen
class Advice:
    """A recommended layout. Printing it gives the reasons and the command."""

    type: str
    axes: list[str]
    """With the main sort key first."""

    page_size: int
    related: list[tuple[str, str]]
    """Pairs of the keys considered whose values go together."""

    predicted_bytes: dict[str, int]
    """For each query that was given, what reading all its fields would read."""

    total_bytes: int
    command: str = ""
    access: list[dict[str, float]] = attrs.Factory(list)
    """For spectra, the queries as `convert` takes them to fit the file to."""

    def __str__(self) -> str:
        lines = [
            f"Type {self.type}, axes {', '.join(self.axes)}, {format_size(self.page_size)} pages."
        ]
        lines += [f"The keys {first} and {second} are related." for first, second in self.related]
        return "\n".join([*map(printable, lines), *prediction_lines(self)])

    def flags(self) -> list[str]:
        """The options of `elfs convert` that give this layout."""
        axes = name_words("--axes", self.axes)
        reads = [",".join(f"{key}={n:.12g}" for key, n in one.items()) for one in self.access]
        access = [word for read in reads for word in option_words("--access", read)]
        return ["--type", self.type, *axes, "--page-size", str(self.page_size), *access]


class _Candidate(NamedTuple):
    cost: float
    type: str
    axes: tuple[str, ...]
    page_size: int
    sizes: list[float]


def advise_on(
    source: Source,
    queries: Sequence[Query],
    options: ReadOptions,
    fixed: type[RecordFile] | None = None,
) -> Advice:
    """Advice for an open source, perhaps for a type that is already `fixed`."""
    is_visibilities, source = "convention" in source.header, max(source.sections(), key=len)
    sample = Sample(source, options)
    if not sample.keys:
        raise ArgumentError("no field can be an axis, as none is a single number, time or string")
    if not len(sample):
        return Advice("plop", sample.keys[:1], 4 * KIB, [], {}, 0)
    file_type = IFPLOPFile if is_visibilities else PLOPFile
    with (
        scratch_folder() as folder,
        file_type.from_records(os.path.join(folder, "sample"), sample, sample.keys[:1]) as file,
    ):
        return _advice(source, sample, file, queries, fixed)


def _advice(
    source: Source,
    sample: Sample,
    file: RecordFile,
    queries: Sequence[Query],
    fixed: type[RecordFile] | None,
) -> Advice:
    """`file` holds the sample."""
    model, is_visibilities = Model(sample), isinstance(file, IFPLOPFile)
    given = [
        Asked(one, file.refine(one)) for one in (selection_of(file, query) for query in queries)
    ]
    asked = [one.refined.conditions for one in given]
    constants = {n: v for n, v in file.store.layout.constants.items() if n in sample.keys}
    derived, encoded = file.internals.derived, file.internals.kind.field_encodings(source.dtype)

    def layout_for(axes: Sequence[str]) -> Layout:
        alike = {name: value for name, value in constants.items() if name not in axes}
        return Layout.choose(source.dtype, axes, alike, derived.keys() - axes, encoded)

    keys = _queried_keys(asked, sample, constants)
    subsets = [some for size in range(1, _MOST_AXES + 1) for some in combinations(keys, size)]
    if not keys:
        keys = (
            list(IFPLOPFile.default_axes)
            if is_visibilities
            else _guessed_keys(sample, model, constants)
        )
        subsets = [tuple(keys)]
    workload = (
        asked
        if any(set(keys) & one.keys() for one in asked)
        else list(_typical(keys, sample, model))
    )

    def rate(kind: str, axes: tuple[str, ...], page_size: int | None = None) -> _Candidate:
        layout = layout_for(axes)
        page_size = page_size or default_page_size(layout, len(source), 4 * KIB)
        predict = model.plop if kind == "plop" else model.grid
        shares = predict(axes, page_capacity(layout, page_size), workload)
        sizes = [share * len(source) * sum(layout.widths) for share in shares]
        return _Candidate(
            sum(sizes) * (_PLOP_BONUS if kind == "grid" else 1) * 1.02 ** len(axes),
            kind,
            axes,
            page_size,
            sizes,
        )

    kinds = (
        ["plop", "grid"] if fixed is None else ["grid" if issubclass(fixed, GridFile) else "plop"]
    )
    # Only a PLOP file's blocks are fitted to reads of some channels.
    is_trimmed = any(file.internals.dimensions.keys() & one.keys() for one in asked)
    if is_visibilities and (not asked or (is_trimmed and "plop" in kinds)):
        kinds = ["plop"]
    best = min(rate(kind, axes) for axes in subsets for kind in kinds)
    if asked:  # The largest page that reads little more than the smallest, for fewer requests.
        by_size = [rate(best.type, best.axes, best.page_size * n // 2) for n in (1, 2, 8, 32)]
        best = [one for one in by_size if one.cost <= _CLOSE_ENOUGH * min(by_size).cost][-1]
    # A range is read in fewest requests when its key varies slowest.
    ranged = {axis: sum(_is_range(one.get(axis)) for one in asked) for axis in best.axes}
    total = len(source) * sum(Layout.choose(source.dtype, best.axes, constants, derived).widths)
    sizes = best.sizes if workload is asked else [total] * len(asked)
    axes = sorted(best.axes, key=lambda axis: -ranged[axis])
    spectra = Spectra(source, file.internals, model)
    fit = best.type == "plop" and spectra.fit(layout_for(axes), axes, given)
    access, page_size, sizes, total = fit or ([], best.page_size, sizes, total)
    return Advice(
        best.type,
        axes,
        page_size,
        [pair for pair in combinations(keys, 2) if model.relatedness(*pair) > _RELATED],
        {str(query): round(size) for query, size in zip(queries, sizes, strict=True)},
        total,
        access=access,
    )


def _is_range(allowed: Intervals | None) -> bool:
    return allowed is not None and any(low != high for low, high in allowed.pairs)


def _queried_keys(
    asked: Sequence[Conditions], sample: Sample, constants: Mapping[str, bytes]
) -> list[str]:
    uses = {key: sum(key in one for one in asked) for key in sample.keys if key not in constants}
    return sorted((key for key in uses if uses[key]), key=lambda key: -uses[key])[
        :_MOST_CANDIDATE_KEYS
    ]


def _guessed_keys(sample: Sample, model: Model, constants: Mapping[str, bytes]) -> list[str]:
    """Coordinates and time by their names; or else the first numeric fields that are unrelated."""
    varied = [key for key in sample.keys if key not in constants]
    named: dict[bool, list[str]] = {}
    for patterns in _COORDINATES:
        found = [next((k for k in varied if re.fullmatch(p, k.lower())), "") for p in patterns]
        is_time = len(patterns) == 1
        if all(found) and set(named.get(is_time, [])) <= set(found):
            named[is_time] = found
    if named:
        return [*named.get(True, []), *named.get(False, [])]
    numeric = [key for key in varied if sample.dtype[key].kind not in "SUb"]
    keys: list[str] = []
    for key in (numeric or varied or sample.keys)[:20]:
        if len(keys) < 3 and all(model.relatedness(key, other) <= _RELATED for other in keys):
            keys.append(key)
    return keys


def _typical(keys: Sequence[str], sample: Sample, model: Model) -> Iterator[Conditions]:
    """Boxes around random records, each with about 0.1% of the sample."""
    for row in np.random.default_rng(0).integers(len(sample), size=8):
        distances = np.max([abs(model.ranks(key) - model.ranks(key)[row]) for key in keys], axis=0)
        near = distances <= np.quantile(distances, 0.001)
        ends = {key: model.ordered(key)[np.sort(model.ranks(key)[near])[[0, -1]]] for key in keys}
        yield {key: Intervals((tuple(pair.tolist()),)) for key, pair in ends.items()}
