"""Advice for spectra in a PLOP file: the reads to fit it to, and what each would then read."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.records.access import RecordAccess
from elfs.records.layout import Layout
from elfs.records.loading.bulk_load import Given, page_capacity, wishes_for
from elfs.records.reading.projection import Projection
from elfs.records.sources.base import Source
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import as_bytes, names_of
from elfs.support.resources import KIB
from filetypes.advice.model import Model
from filetypes.plop.fitting import fitted

_ENCODED_FOR_A_TRIAL = 256 * KIB


class Asked(NamedTuple):
    """A query as it was given, and in terms of fields and dimensions."""

    given: Selection
    refined: Selection


class Fit(NamedTuple):
    """The options of a conversion, and the bytes of each query and of all."""

    access: list[dict[str, float]]
    page_size: int
    sizes: list[float]
    total: int


class Spectra(NamedTuple):
    """A source, and a file that holds the model's sample of it."""

    source: Source
    file: RecordAccess
    model: Model

    def fit(self, layout: Layout, axes: Sequence[str], asked: Sequence[Asked]) -> Fit | None:
        """None if a conversion would not fit the file."""
        _, file, model = self
        if math.prod(file.dimensions.values()) == 1:
            return None
        counts, total = {axis: model.values(axis) for axis in axes}, model.total
        access = list(filter(None, (_pattern(file, model, counts, one) for one in asked)))
        wishes = wishes_for(file.kind, layout, total, counts, Given(access, None, 4 * KIB))
        if wishes is None:
            return None
        layout, page_size, options = fitted(layout, counts, total, wishes)
        conditions = [one.refined.conditions for one in asked]
        shares = model.plop(axes, page_capacity(layout, page_size), conditions, options["slices"])
        widths, sizes = self._stored_widths(layout), []
        for share, one in zip(shares, asked, strict=True):
            kept = file.kept_elements(one.refined)
            groups = Projection(layout, file.rules, names_of(layout.dtype), kept).groups
            sizes.append(share * total * sum(widths[group] for group in groups))
        return Fit(access, page_size, sizes, round(total * sum(widths)))

    def _stored_widths(self, layout: Layout) -> list[float]:
        """The bytes of a record in each group. The first records tell how well some are encoded."""
        widths: list[float] = list(layout.widths)
        records = self.source.read(*next(self.source.spans(_ENCODED_FOR_A_TRIAL)))
        for group, encoding in layout.encodings.items():
            packed = np.empty(len(records), f"V{widths[group]}")
            kernels.copy_rows(records, packed, None, layout.pieces_from(records.dtype, group))
            streams = encoding.encode(as_bytes(packed), np.array([len(records)]))
            widths[group] = sum(len(data) for data, _ in streams) / len(records)
        return widths


def _pattern(
    file: RecordAccess, model: Model, counts: Mapping[str, int], asked: Asked
) -> dict[str, float]:
    conditions, pattern = asked.refined.conditions, dict[str, float]()
    for axis in filter(conditions.__contains__, counts):
        values = np.unique(model.ordered(axis))
        met = max(1, int(np.count_nonzero(conditions[axis].contains(values))))
        pattern[axis] = met if counts[axis] == len(values) else float(f"{met / len(values):.2g}")
        if met == len(values) or (counts[axis] != len(values) and pattern[axis] >= 1):
            del pattern[axis]
    antennas = asked.given.conditions.get("antenna")
    if antennas and "baseline" in pattern and "baseline" not in asked.given.conditions:
        del pattern["baseline"]
        pattern["antenna"] = min(counts["baseline"], sum(b - a + 1 for a, b in antennas.pairs))
    for dimension in filter(conditions.__contains__, file.dimensions):
        pattern[dimension] = max(1, len(file.kept_indices(dimension, asked.refined)))
    return pattern
