"""What a salvage reports."""

from collections.abc import Iterator
from contextlib import contextmanager

import attrs

from elfs.errors import UNREADABLE


@attrs.frozen
class Salvage:
    """What was saved, and what was not."""

    saved: int
    lost: int
    """Records, not counting deleted ones; or the values of an array's variables."""

    losses: list[str]
    counted: str = "records"


@contextmanager
def noting(what: str, losses: list[str]) -> Iterator[None]:
    """List something as lost, if reading it fails."""
    try:
        yield
    except UNREADABLE:
        losses.append(what)
