"""How stored bytes become the fields that a window asks for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from elfs import kernels
from elfs.kernels.fields import join_pieces
from elfs.kernels.passing import Part
from elfs.records.derived import Derived
from elfs.records.layout import Layout
from elfs.support.ndarrays import Array, DType, names_of, offset_of, subset


class Projection:
    """Chosen fields, of which arrays may be trimmed to some of their elements."""

    def __init__(
        self,
        layout: Layout,
        derived: Mapping[str, Derived],
        columns: Sequence[str],
        kept: Mapping[str, Sequence[Array]],
    ) -> None:
        """`kept` gives, for each trimmed field, the indices to keep along each dimension."""
        self._layout, self._kept = layout, kept
        self.dtype: DType = np.dtype(
            [
                (name, layout.dtype[name].base, tuple(map(len, kept[name])))
                if name in kept
                else (name, layout.dtype[name])
                for name in columns
            ]
        )
        self._template = np.zeros(1, self.dtype)
        self._derived: dict[str, Derived] = {}
        fixed: list[tuple[int, int, int]] = []
        copies: dict[int, list[tuple[int, int, int]]] = {}
        for name in columns:
            place = offset_of(self.dtype, name)
            if name in layout.stored:
                for group, piece in self._find(name, place, kept.get(name)):
                    copies.setdefault(group, []).append(piece)
            elif name in layout.constants:
                self._template[name] = layout.constant(name)
                fixed.append((place, place, self.dtype[name].itemsize))
            else:
                self._derived[name] = derived[name]
        self._fixed = join_pieces(fixed)
        self.copies = {group: join_pieces(pieces) for group, pieces in copies.items()}
        """For each group that holds some of the result, how its bytes are copied there."""
        self.useful_bytes = sum(int(pieces[2::3].sum()) for pieces in self.copies.values())
        sources = {rule.source for rule in self._derived.values() if rule.source in layout.stored}
        self._sources = subset(layout.dtype, sorted(sources))
        aside: dict[int, list[tuple[int, int, int]]] = {}
        for name in sources:
            for group, piece in self._find(name, offset_of(self._sources, name), None):
                aside.setdefault(group, []).append(piece)
        self._aside = {group: join_pieces(pieces) for group, pieces in aside.items()}
        """Likewise for the fields that others are derived from."""
        self.groups = tuple(sorted({*self.copies, *aside}))
        self.is_deriving = bool(self._derived)
        self._parts: dict[tuple[str, ...], Projection] = {}

    def only(self, columns: tuple[str, ...]) -> "Projection":
        """The projection of some of these fields."""
        if columns == names_of(self.dtype):
            return self
        if columns not in self._parts:
            self._parts[columns] = Projection(self._layout, self._derived, columns, self._kept)
        return self._parts[columns]

    def sources_for(self, count: int) -> Array | None:
        """Room for what so many records' derived fields follow from, if any do."""
        return np.empty(count, self._sources) if self._aside else None

    def copies_of(self, group: int, out: Array, sources: Array | None) -> tuple[Any, ...]:
        """Where a `Part` is to copy a group's bytes."""
        own = ((self.copies[group], out),) if group in self.copies else ()
        return (*own, (self._aside[group], sources)) if group in self._aside else own

    def constants(self, out: Array) -> list[Part]:
        """The part that fills the constant fields, if there are any."""
        if not len(self._fixed):
            return []
        repeated = np.ndarray(2, self.dtype, self._template, strides=(0,))
        return [(repeated, self.dtype.itemsize, 0, (), ((self._fixed, out),))]

    def derive(self, out: Array, sources: Array | None) -> None:
        """Fill the derived fields, once a pass has filled the others and their `sources`."""
        for name, (source, compute) in self._derived.items():
            if sources is not None and source in self._layout.stored:
                out[name] = compute(np.ascontiguousarray(sources[source][: len(out)]))
            else:
                out[name] = compute(self._layout.constant(source).repeat(len(out)))

    def _find(
        self, name: str, place: int, kept: Sequence[Array] | None
    ) -> list[tuple[int, tuple[int, int, int]]]:
        """The group and the piece for each run of a field's bytes."""
        homes = self._layout.stored[name]
        if kept is None:
            return [(group, (at, place + part.start, part.length)) for group, at, part in homes]
        field = self._layout.dtype[name]
        size = field.base.itemsize
        starts = np.ravel_multi_index(np.ix_(*kept), field.shape).ravel() * size
        places = place + size * np.arange(len(starts))
        found = []
        for group, at, part in homes:
            here = slice(*starts.searchsorted([part.start, part.start + part.length]))
            sources = starts[here] - part.start + at
            runs = kernels.merge_ranges(sources, places[here], np.full(len(sources), size))
            found += [(group, tuple(run)) for run in runs.reshape(-1, 3).tolist()]
        return found
