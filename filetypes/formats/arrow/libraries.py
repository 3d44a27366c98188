"""pyarrow, or the error that says how to install it."""

from collections.abc import Iterable, Iterator
from typing import Any

from elfs.support.extras import require

pyarrow = require("pyarrow", "arrow")
compute = require("pyarrow.compute", "arrow")
kinds = pyarrow.types


def gathered(batches: Iterable[Any], size: int) -> Iterator[list[Any]]:
    """Arrow batches in lists of at least `size` bytes, but for the last."""
    some, held = [], 0
    for batch in batches:
        some.append(batch)
        held += batch.get_total_buffer_size()
        if held >= size:
            yield some
            some, held = [], 0
    if some:
        yield some
