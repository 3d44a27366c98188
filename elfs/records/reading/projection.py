"""How stored bytes become the fields that a window asks for."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from elfs import kernels
from elfs.kernels.fields import join_pieces
from elfs.records.derived import Derived
from elfs.records.layout import Layout
from elfs.support.ndarrays import Array, DType, offset_of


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
        self._layout = layout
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
        sources = [rule.source for rule in self._derived.values() if rule.source in layout.stored]
        self.groups = sorted({*self.copies, *(layout.stored[name][0][0] for name in sources)})
        whole = [0, 0, self.dtype.itemsize]
        self.is_verbatim = [
            (pieces.tolist(), layout.widths[group]) for group, pieces in self.copies.items()
        ] == [(whole, self.dtype.itemsize)]
        """Whether one group is stored exactly as the result is laid out."""

    def assemble(
        self,
        groups: Mapping[int, Array],
        column: Callable[[str], Array],
        rows: Array | None,
        out: Array,
    ) -> None:
        """Fill `out` from the given rows of the groups. `column` gives any stored scalar field."""
        for group, pieces in self.copies.items():
            kernels.copy_rows(groups[group], out, rows, pieces)
        if len(self._fixed):
            repeated = np.ndarray(len(out), self.dtype, self._template, strides=(0,))
            kernels.copy_rows(repeated, out, None, self._fixed)
        sources: dict[str, Array] = {}
        for name, (source, compute) in self._derived.items():
            if source not in sources:
                sources[source] = kernels.take_rows(column(source), rows)
            out[name] = compute(sources[source])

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
