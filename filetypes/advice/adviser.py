"""`elfs.advise`: which type, axes and page size suit a source and its typical queries."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from elfs.arrays.sources import ArraySource
from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError
from elfs.records.file import RecordFile
from elfs.support.resources import (
    DEFAULT_MEMORY,
    Progress,
    Resources,
    Size,
    progress_or_none,
)
from filetypes.advice.arrays import ArrayAdvice, advise_on_array
from filetypes.advice.asking import Query
from filetypes.advice.orders import OrderAdvice
from filetypes.advice.predictions import convert_command
from filetypes.advice.records import Advice, advise_on
from filetypes.formats.opening import is_path, listed, open_sources
from filetypes.grid.file import GridFile
from filetypes.plop.file import PLOPFile

_RECORD_TYPES: dict[str, type[RecordFile]] = {"plop": PLOPFile, "grid": GridFile}


def advise(
    source: Any,
    queries: Sequence[Query] = (),
    *,
    type: str | None = None,
    memory: Size = DEFAULT_MEMORY,
    threads: int | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Advice | ArrayAdvice | OrderAdvice:
    """Recommend a layout from a sample of a source, with `convert`'s options for reading it.

    Without queries, the axes are guessed from the names and values of the fields.
    """
    reading = {
        k: [v] if k in ("variable", "exclude", "text") and isinstance(v, str) else v
        for k, v in reading.items()
    }
    reading_as = {**reading, "wants_arrays": type in ("block", "mloc")}
    options = ReadOptions(
        Resources.of(memory, threads), progress_or_none(progress), None, **reading_as
    )
    sources = listed(source)
    several = [queries] if isinstance(queries, str | Mapping) else queries
    with options.held:
        found = open_sources(sources, options)
        advice: Advice | ArrayAdvice | OrderAdvice
        types = ("block", "mloc") if isinstance(found, ArraySource) else tuple(_RECORD_TYPES)
        if type not in (None, *types):
            raise ArgumentError(f"for this source the type is {' or '.join(types)}, not {type!r}")
        if isinstance(found, ArraySource):
            advice = advise_on_array(found, several, type)
        else:
            advice = advise_on(found, several, options, _RECORD_TYPES.get(type or ""))
    if not all(map(is_path, sources)):
        return advice
    return attrs.evolve(advice, command=convert_command(advice, sources, reading))
