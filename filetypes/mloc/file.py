"""MLOCFile."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from elfs.arrays.boxes.indexing import Box
from elfs.arrays.file import ArrayFile, Layout
from elfs.arrays.sources import ArraySource
from elfs.base.handle import kept_internals
from elfs.selecting.runs import Extent
from elfs.storage.cache import CachePolicy
from elfs.storage.codecs import stored_codec
from elfs.storage.container import Container
from elfs.storage.pages import Tally
from elfs.storage.subfiles import Subfiles
from elfs.support.ndarrays import Array
from elfs.support.resources import MIB, Progress, Resources, Size
from filetypes.mloc.access import MLOCAccess
from filetypes.mloc.design import USUAL_BINS, Design
from filetypes.mloc.reading.store import PacketStore, Storage
from filetypes.mloc.tables import tables_of

if TYPE_CHECKING:
    from elfs.devices.draft import Draft
    from elfs.storage.writer import ContainerWriter
    from filetypes.mloc.writing.editing import PacketEditor


class MLOCFile(ArrayFile):
    """Values in bins, chunks and byte planes, for searches by value and at less detail."""

    converts_on_cluster = True
    cache_policy = CachePolicy(read_ahead=8 * MIB)  # A task has a fixed cost of half a millisecond.

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        state = container.state["mloc"]
        self._design = Design.from_state(state, stored_codec(state["codec"], self.path))
        if len(self._design.chunk_shape) != self.ndim or self.size >= 1 << 57:
            raise ValueError("the chunks do not fit the array")
        self._subfiles = container.subfiles() if self._design.stripe_size else None
        self._editors: dict[str, PacketEditor] = {}

    @kept_internals
    def internals(self) -> MLOCAccess:
        storage = Storage(self.container, self._cache, self._subfiles, self._design)
        return MLOCAccess(
            self, self._reading_gate(), storage, (MLOCFile.read_box, MLOCFile.write_box)
        )

    @classmethod
    def lay_out(
        cls,
        writer: "ContainerWriter",
        source: ArraySource,
        resources: Resources,
        progress: Progress,
        *,
        order: str | None = None,
        bins: int = USUAL_BINS,
        codec: str | None = "zstd",
        error: float | None = None,
        levels: int | None = None,
        chunk_shape: Sequence[int] | None = None,
        page_size: Size | None = None,
        subfiles: bool = False,
        stripe_size: Size | None = None,
        fill_value: Any = 0,
    ) -> None:
        """`order` nests some of the levels V, M and S, outermost first; by default "VMS".

        `error` is a relative error to which floats are rounded: by default none, or 0.1% for the
        codec "isabela". `levels` is the coarsest resolution that is stored apart. With `subfiles`,
        each bin has an index file and a data file, in which no page crosses a stripe.
        """
        from filetypes.mloc.writing.loading import Loader

        source = source.filled(fill_value)
        shape, _, types, _ = source.checked()
        given = {"order": order, "bins": bins, "codec": codec, "error": error, "levels": levels}
        sizes = {"chunk_shape": chunk_shape, "page_size": page_size, "stripe_size": stripe_size}
        design = Design.choose(shape, types, subfiles=subfiles, **given, **sizes)
        writer.state["mloc"] = design.to_state()
        apart = Subfiles.start(cast("Draft", writer.device)) if subfiles else None
        loader = Loader(writer, design, apart, resources)
        for name, dtype in types.items():
            for table in tables_of(name, dtype, len(shape)):
                writer.write_table(*table, [])
            loader.load(source, name, dtype, [0] * len(shape), progress)
        if apart is not None:
            writer.state["subfiles"] = apart.token
            apart.sync()

    def layout(self) -> dict[str, Any]:
        return self._design.to_state()

    def salvage_layout(self) -> Layout:
        return MLOCFile.lay_out, self._design.to_state()

    @property
    def unit_shape(self) -> tuple[int, ...]:
        return self._design.chunk_shape

    def read_box(
        self, name: str, box: Extent, tally: Tally, reuse: bool, precision: int | None = None
    ) -> Array:
        return self.internals.gather(name, box, tally, reuse, precision)

    def write_box(self, name: str, box: Extent, values: Array) -> None:
        def read(part: Box) -> Array:
            self._end_scans()
            return self.internals.read_variables([name], part)

        self._settle_changes()
        self._editor(name).write(self.shape, box, values, read)

    def grow(self) -> None:
        """New elements go to new patches, so nothing has to move."""

    def _write_appended(self, name: str, along: int, values: Array) -> None:
        room = self.resources.memory // (8 * self.dtype.itemsize)
        self._editor(name).append(along, self.shape[along] - values.shape[along], values, room)

    def _save_changes(self, writer: "ContainerWriter") -> None:
        self._settle_changes()
        if self._subfiles is not None:
            self._subfiles.sync()

    def _store(self, name: str) -> PacketStore:
        return self.internals.searches.store(name)

    def _editor(self, name: str) -> "PacketEditor":
        from filetypes.mloc.writing.editing import PacketEditor
        from filetypes.mloc.writing.loading import Loader

        if name not in self._editors:
            writer, design = self.writer(), self._design
            loader = Loader(writer, design, self._subfiles, self.resources)
            self._editors[name] = PacketEditor(writer, loader, design, name, self.variables[name])
        return self._editors[name]

    def _settle_changes(self) -> None:
        self.check_open()
        for editor in self._editors.values():
            if editor.is_dirty:
                self.run_change(editor.flush)

    def _find_data_damage(self) -> Iterator[str]:
        for name in self.variables:
            yield from self._store(name).find_damage()

    def stored_size(self) -> int:
        return super().stored_size() + (0 if self._subfiles is None else self._subfiles.size())

    def report_stats(self) -> dict[str, Any]:
        """The layout, with sizes in bytes. `bin_sizes` are the first variable's least and most."""
        with self._lock:
            self._settle_changes()
            packets = self._store(next(iter(self.variables))).packets
        sizes = np.bincount(packets["bin"], packets["count"]).astype(int)
        sizes = sizes[sizes > 0] if sizes.any() else np.zeros(1, int)
        pages = [s.lengths.read().reshape(-1, s.columns) for s in map(self._store, self.variables)]
        return (
            self.layout()
            | super().report_stats()
            | {
                "bin_sizes": (int(sizes.min()), int(sizes.max())),
                "groups": sum(int(np.count_nonzero(one[:, 0])) for one in pages),
                "index_size": sum(int(one[:, 0].sum()) for one in pages),
                "data_size": sum(int(one[:, 1:].sum()) for one in pages),
            }
        )
