"""`elfs.info`: what a file or a source holds."""

import reprlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from elfs.arrays.sources import ArraySource
from elfs.base.file import File
from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError
from elfs.records.sources.base import Source, Span
from elfs.selecting.selection import EVERYTHING
from elfs.support.ndarrays import Array, subset
from elfs.support.parallel import map_waves
from elfs.support.quoting import printable
from elfs.support.resources import DEFAULT_MEMORY, Progress, Resources, Size, progress_or_none
from elfs.tools.describing import field_types, is_stored, section
from filetypes.formats.opening import is_path, label_of, open_sources
from filetypes.interferometry.channels import Channels
from filetypes.interferometry.described import DescribedSource
from filetypes.interferometry.log import observing_log
from filetypes.interferometry.logbook import Counts, Logbook
from filetypes.interferometry.naming import Naming
from filetypes.interferometry.scan_list import ScanList
from filetypes.interferometry.visibilities import VisibilityFile, usual_units

_READING = "hdu", "variable", "column", "exclude", "encoding", "delimiter", "decimal", "date_format"


def info(
    source: Any,
    *,
    memory: Size = DEFAULT_MEMORY,
    threads: int | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> str:
    """Describe an ELFS file, open or not, or any source of `convert`, with its options for reading.

    Of visibilities this is an observing log, for which all their weights are read.
    """
    report = progress_or_none(progress)
    if unknown := sorted(reading.keys() - _READING):
        raise ArgumentError(f"{unknown} are not among the options for reading: {list(_READING)}")
    if isinstance(source, File):
        return _of_file(source, report)
    if is_path(source) and is_stored(source):
        with File.open(source, memory=memory, threads=threads) as file:
            return _of_file(file, report)
    lists: dict[str, Any] = {
        name: [one] for name in ("variable", "exclude") if isinstance(one := reading.get(name), str)
    }
    options = ReadOptions(Resources.of(memory, threads), report, **reading | lists)
    with options.held:
        return _of_source(open_sources([source], options), label_of(source), options)


def _of_file(file: File, progress: Progress) -> str:
    file.check_open()
    parts = [printable(f"{file.path}: {file.type_name}, {file.summary()}")]
    contents = file.describe()
    if isinstance(file, VisibilityFile) and "convention" in file.header:
        access = file.internals
        logbook = access.logbook(EVERYTHING)
        own = (EVERYTHING._replace(sections=(one.section.number,)) for one in access.sections)
        batches = (batch for one in own for batch in access.batches(one, logbook.fields))
        _count(
            logbook,
            map_waves(logbook.counted, batches, file.resources.threads),
            len(file),
            progress,
        )
        parts.append(observing_log(access.observations, access.naming, logbook))
        usual = VisibilityFile.describe(file)  # A subclass may have more to say.
        contents = {topic: line for topic, line in contents.items() if topic not in usual}
        contents |= {"saved flags": ", ".join(file.flag_versions)} if file.flag_versions else {}
    parts += [section("Contents", contents)] * bool(contents)
    return "\n".join(
        [*parts, section("Fields", field_types(file.internals.record_dtype, file.units))]
    )


def _of_source(source: Source | ArraySource, label: str, options: ReadOptions) -> str:
    header, units = source.header, source.header.get("units", {})
    if isinstance(source, ArraySource):
        shape, dims, types, _ = source.checked()
        summary = " x ".join(f"{length:,} {dim}" for length, dim in zip(shape, dims, strict=True))
        dtype = np.dtype(list(types.items()))
    else:
        summary, dtype = f"{len(source):,} records", source.dtype
    parts = [printable(f"{label}: {summary}, not converted")]
    if isinstance(source, DescribedSource):
        observations, read = [source.observation], partial(_mapped, source, options)
        shapes = (one.dtype["vis"].shape for one in source.sections())
        channels = Channels(
            observations, dtype, {one: (np.arange(one[0]), np.arange(one[1])) for one in shapes}
        )
        scans = ScanList(observations, dtype, partial(read, np.asarray), is_edited=False)
        logbook = Logbook(
            source.observation, dtype, naming := Naming(header, observations), scans, channels
        )
        _count(logbook, read(logbook.counted, logbook.fields), len(source), options.progress)
        parts.append(observing_log(observations, naming, logbook))
        units = usual_units(header) | units
    elif contents := {
        str(k): reprlib.repr(one) for k, one in header.items() if one and k != "units"
    }:
        parts.append(section("Contents", contents))
    return "\n".join([*parts, section("Fields", field_types(dtype, units))])


def _mapped(
    source: Source, options: ReadOptions, function: Callable[[Array], Any], fields: Sequence[str]
) -> Iterator[Any]:
    def of_span(own: Source, span: Span) -> Any:
        records = np.empty(span[1] - span[0], subset(own.dtype, fields))
        own.batch(*span).fill(records, fields)
        return function(records)

    for own in source.sections():
        spans = own.spans(options.resources.batch_bytes)
        yield from map_waves(partial(of_span, own), spans, options.resources.threads)


def _count(logbook: Logbook, counted: Iterator[Counts], total: int, progress: Progress) -> None:
    done = 0
    for counts in counted:
        logbook.take([counts])
        progress("Counting flags", done := done + int(counts.scan["records"].sum()), total)
