"""What a window reports about its work."""

from typing import Any, Self, TypeVar

import attrs

from elfs.storage.pages import Tally
from elfs.support.resources import format_size


@attrs.frozen
class Stats:
    """What the last run did. Index tables, which a file reads once and keeps, are not counted."""

    records: int = 0
    """The records returned or counted."""

    pages: int = 0
    """The pages whose data was used."""

    reads: int = 0
    """The requests made of the device, after neighbouring pages were merged."""

    bytes_read: int = 0
    """The bytes that came from the device."""

    useful_bytes: int = 0
    """The stored bytes that ended up in the result."""

    cache_hits: int = 0
    """The pages found in the file's cache, once for each column group."""

    seconds: float = 0.0
    """How long the caller waited."""

    modelled_seconds: float = 0.0
    """How long the reads would have taken, if the file is on a simulated disk."""

    io_seconds: float = 0.0
    """The time spent reading and checking pages. This and the next two add up all threads."""

    decompression_seconds: float = 0.0
    """The time spent in codecs."""

    reconstruction_seconds: float = 0.0
    """The time spent filtering and assembling the result."""

    @classmethod
    def of(cls, records: int, useful_width: int, tally: Tally, seconds: float) -> Self:
        """For so many records, of which so many stored bytes each were wanted."""
        work = tally.pages, tally.reads, tally.bytes_read, records * useful_width, tally.cache_hits
        times = tally.io_seconds, tally.decompression_seconds
        rest = max(0.0, (tally.working_seconds or seconds) - sum(times))
        return cls(records, *work, seconds, tally.modelled_seconds, *times, rest)


@attrs.frozen
class Explanation:
    """What reading a window would take at most, with nothing cached."""

    pages: int
    """The pages that may hold a match."""

    filtered_pages: int
    """The pages that straddle the window's edge, and so need filtering."""

    reads: int
    """The requests, after merging."""

    bytes_read: int
    """The bytes that they fetch."""

    records: int
    """An upper bound: all the records of those pages, thinned by any step."""

    sort: str
    """How the records would be sorted, in words."""

    modelled_seconds: float
    """The device's own estimate for those reads."""

    def __str__(self) -> str:
        return (
            f"{self.pages:,} pages, {self.filtered_pages:,} of them filtered; "
            f"{format_size(self.bytes_read)} in {self.reads:,} reads; "
            f"at most {self.records:,} records; sort: {self.sort}; "
            f"{self.modelled_seconds * 1e3:,.2f} ms of I/O (modelled)"
        )


_Figures = TypeVar("_Figures", Stats, Explanation)


def summed(figures: list[_Figures]) -> _Figures:
    """Those of several runs together."""
    columns = zip(*map(attrs.astuple, figures), strict=True)
    totals: list[Any] = [max(one) if isinstance(one[0], str) else sum(one) for one in columns]
    return type(figures[0])(*totals)
