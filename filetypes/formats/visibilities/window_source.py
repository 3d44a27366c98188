"""A window of visibilities as the source of a new file, with what is true of its observations."""

import copy
import io
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from attrs import evolve

from elfs.base.formats import ReadOptions, Window, reported
from elfs.errors import warn
from elfs.records.sources.base import Source, SpooledSource
from elfs.records.sources.spool import Spool
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import DType, names_of
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.ms.kept import archive_name
from filetypes.formats.visibilities.uvfits.carried import CarriedTables
from filetypes.formats.visibilities.uvh5.source import header_name
from filetypes.interferometry.described import DescribedSections
from filetypes.interferometry.header_entries import entries
from filetypes.interferometry.joining import extended_header
from filetypes.interferometry.kept import description_name, fits_tables
from filetypes.interferometry.observation import storing
from filetypes.interferometry.observation.description import Observation, Scan
from filetypes.interferometry.observation.renumbering import rebased
from filetypes.interferometry.observation.scans import ROUNDING
from filetypes.interferometry.visibilities import VisibilityFile


def is_of_observations(source: Any) -> bool:
    """Whether something is a window with all the fields of converted visibilities."""
    file = getattr(source, "file", None)
    if not isinstance(file, VisibilityFile) or not hasattr(source, "selection"):
        return False
    columns = source.selection(allow_step=True).columns
    return "convention" in file.header and (
        columns is None or len(columns) == len(names_of(file.dtype))
    )


class WindowSource(DescribedSections):
    """Its records keep their numbers and their times. They wait in spools."""

    def __init__(self, window: Window, options: ReadOptions) -> None:
        self._excerpt = excerpt = Excerpt(window, "a new file")
        self._file = file = excerpt.file
        self._numbers = sorted(excerpt.parts)
        self._observations = [self._described(number) for number in self._numbers]
        kept = copy.copy(window).columns(*options.kept(names_of(file.dtype)))
        super().__init__(self._observations[0], _spooled(kept, options))
        header = {key: one for key, one in file.header.items() if key != "appended"} | entries(
            self.observation
        )
        for later in self._observations[1:]:
            header = extended_header(header, entries(later), entries(later))
        self.header = header

    def save_extras(self, writer: ContainerWriter, observation: int = 0) -> None:
        for new, (old, described) in enumerate(
            zip(self._numbers, self._observations, strict=True), observation
        ):
            self._keep_tables(writer, old, new)
            writer.write_blob(description_name(new), [storing.encode(described)])

    def save_tables(self, writer: ContainerWriter, number: int) -> None:
        self._keep_tables(writer, self._numbers[0], number)

    def _described(self, number: int) -> Observation:
        excerpt, stored = self._excerpt, self._file.internals.observations[number]
        part = rebased(excerpt.parts[number], stored.reference_jd)
        present = dict.fromkeys([*stored.polarizations, *sorted(excerpt.polarizations, key=abs)])
        part = evolve(part, scans=tuple(self._scans(part)))
        if part.convention not in (
            "ms",
            "uvh5",
        ):  # Its tables are restated in the records' numbers.
            kinds = "antennas", "sources", "setups"
            own: dict[str, Any] = {
                k: tuple(evolve(one, own_number=one.number) for one in getattr(part, k))
                for k in kinds
            }
            part = evolve(part, **own)
        days = excerpt.observation.reference_jd - stored.reference_jd
        return evolve(
            part,
            polarizations=tuple(one for one in present if one in excerpt.polarizations),
            table_origin=days,
        )

    def _scans(self, part: Observation) -> Iterator[Scan]:
        first, last = part.span or (0.0, 0.0)
        sources = {one.number for one in part.sources}
        for one in self._file.internals.scans.scans:
            if (
                one.source in sources
                and one.start - ROUNDING <= last
                and one.stop + ROUNDING >= first
            ):
                yield evolve(
                    one,
                    start=min(last, max(first, one.start)),
                    stop=max(first, min(last, one.stop)),
                )

    def _keep_tables(self, writer: ContainerWriter, old: int, new: int) -> None:
        container = self._file.container
        for name_of in archive_name, header_name, lambda number: fits_tables(number)[0]:
            if container.has_table(name_of(old)):
                writer.write_blob(name_of(new), container.chunks(name_of(old)))
        if container.has_table(fits_tables(old)[1]):
            carried = CarriedTables(
                self._excerpt, self._observations[self._numbers.index(old)].polarizations, old
            )
            if left_out := dict.fromkeys(carried.left_out):
                warn(f"these tables of the source are left out: {', '.join(left_out)}")
            carried.write(stream := io.BytesIO())
            writer.write_blob(fits_tables(new)[1], [stream.getvalue()])


def _spooled(window: Window, options: ReadOptions) -> list[Source]:
    spools: dict[DType, Spool] = {}
    for batch in reported(window, options.progress, "Reading"):
        if batch.dtype not in spools:
            spool = Spool(batch.dtype, options.resources, options.folder)
            spools[batch.dtype] = options.held.enter_context(closing(spool))
        spools[batch.dtype].append(batch)
    own = spools.values() or [Spool(window.dtype, options.resources, options.folder)]
    return list(map(SpooledSource, own))
