"""Writes whole record files: new ones, and compacted replacements."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from elfs.base.registry import home_of
from elfs.devices.draft import Draft
from elfs.errors import ArgumentError
from elfs.geometry import Geometry
from elfs.records.access import RecordAccess
from elfs.records.kind import Kind
from elfs.records.loading.bulk_load import bulk_load, check_page_size
from elfs.records.reading.page_reader import PageSource
from elfs.records.reads import checked_patterns
from elfs.records.sources.base import Source, source_of
from elfs.records.sources.sectioned import SectionedSource
from elfs.records.sources.survey import Survey
from elfs.selecting.domains import is_ordered
from elfs.selecting.keys import Names
from elfs.storage.headers import header_values
from elfs.storage.sections import add_section
from elfs.storage.writer import ContainerWriter
from elfs.support.limits import MOST_DIMENSIONS
from elfs.support.ndarrays import DType, names_of
from elfs.support.resources import Progress, Resources, Size, parse_size, progress_or_none


class Recipe(NamedTuple):
    """The caller's choices for a new file."""

    axes: Sequence[str] | None
    header: Mapping[str, Any] | None
    page_size: Size | None
    resources: Resources
    progress: Progress | None
    geometry: Geometry | None = None
    """One to lay the file out for, and to record, in place of its folder's."""

    options: Mapping[str, Any] | None = None
    """Plain values for the placement's `fit`, which compaction uses again."""

    access: Any = None
    """The patterns of typical reads."""


def from_records(
    kind_for: Callable[[DType], Kind], records: Any, recipe: Recipe, draft: Draft
) -> ContainerWriter:
    """Write a structured array, an iterable of them or a source, all but the commit."""
    with closing(source_of(records, draft.folder, recipe.resources)) as source:
        return fill(draft, kind_for(source.dtype), source, recipe)


def fill(draft: Draft, kind: Kind, source: Source, recipe: Recipe) -> ContainerWriter:
    """Write all but the commit."""
    if kind.placement_type is None:
        raise ArgumentError(f"{kind.type_name} names no placement_type, so it cannot be written")
    started = time.perf_counter()
    writer = ContainerWriter(draft, kind.type_name, home_of(kind.type_name))
    header = {**source.header, **header_values(recipe.header)}
    kind.check_header(header, source.dtype)
    writer.write_header(header)
    axes = _checked_axes(kind, source.dtype, recipe.axes)
    page_size = None if recipe.page_size is None else parse_size(recipe.page_size, "page_size")
    writer.state |= {"axes": axes, "chosen_page_size": page_size}
    if recipe.geometry is not None:
        from elfs.geometry.descriptions import describe

        draft.geometry, writer.state["geometry"] = recipe.geometry, describe(recipe.geometry)
    if recipe.options:
        writer.state["placement_options"] = dict(recipe.options)
    if access := checked_patterns(recipe.access or [], kind.keys_of_reads(axes)):
        if not kind.placement_type.fits_reads:
            raise ArgumentError(f"only a PLOP file takes access, and a {kind.type_name} is none")
        writer.state["access"] = access
    check_page_size(page_size)
    for number, section in enumerate(source.sections()):
        own = add_section(writer) if number else writer
        load_section(
            own, kind, section, recipe.resources, (page_size, progress_or_none(recipe.progress))
        )
    source.save_extras(writer)
    writer.state["conversion_seconds"] = round(time.perf_counter() - started, 3)
    return writer


def load_section(
    writer: ContainerWriter,
    kind: Kind,
    source: Source,
    resources: Resources,
    choices: tuple[int | None, Progress],
) -> None:
    """Survey and write records of one shape. The `choices` are the page size and the progress."""
    axes, folder = writer.state["axes"], writer.device.folder
    survey = Survey(
        source, axes, kind.derived_fields, resources, folder=folder, progress=choices[1]
    )
    bulk_load(writer, survey, kind, *choices)


def compacted(file: RecordAccess, recipe: Recipe, draft: Draft) -> ContainerWriter:
    """Bulk load a file's own records. What the recipe leaves open stays as it was."""
    old, readers = file.container, [section.page_reader() for section in file.sections]
    pages = (one.chains(np.arange(len(one.store.buckets)))[0] for one in readers)
    source = SectionedSource(list(map(PageSource, readers, pages)), {}, ())
    if recipe.page_size is None:
        recipe = recipe._replace(page_size=old.state.get("chosen_page_size"))
    if "geometry" in old.state:
        from elfs.geometry.descriptions import restore

        geometry = restore(old.state["geometry"], old.device.geometry, file.path)
        recipe = recipe._replace(geometry=geometry)
    if recipe.access is None:
        keys = file.kind.keys_of_reads(_checked_axes(file.kind, source.dtype, recipe.axes))
        kept = ({k: n for k, n in one.items() if k in keys} for one in old.state.get("access", []))
        recipe = recipe._replace(access=list(filter(None, kept)))
    recipe = recipe._replace(options=old.state.get("placement_options"))
    writer = fill(draft, file.kind, source, recipe)
    for name in old.attachments():
        writer.write_blob(name, old.chunks(name))
    return writer


def _checked_axes(kind: Kind, dtype: DType, axes: Any) -> list[str]:
    fields = Names({name: name for name in names_of(dtype)} | dict(kind.aliases), "field")
    given = kind.default_axes if axes is None else [axes] if isinstance(axes, str) else axes
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise ArgumentError(f"axes must be a list of names, main sort key first, not {axes!r}")
    chosen = [fields[axis] for axis in given]
    if not 1 <= len(chosen) <= MOST_DIMENSIONS:
        raise ArgumentError(f"name between 1 and {MOST_DIMENSIONS} fields as `axes`")
    for axis in chosen:
        if chosen.count(axis) > 1:
            raise ArgumentError(f"axis {axis!r} is named twice")
        if not is_ordered(dtype[axis]):
            raise ArgumentError(f"{axis!r} cannot be an axis: {dtype[axis]} has no order")
    return chosen
