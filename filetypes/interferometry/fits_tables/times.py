"""What the tables say about times: the day that they count from, scans, and Doppler shifts."""

import math
from collections.abc import Sequence

import numpy as np

from elfs.support.resources import MIB
from filetypes.fits_syntax.cards import Cards
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.fits_tables.axes import titles
from filetypes.interferometry.fits_tables.cells import cells, wholes
from filetypes.interferometry.fits_tables.keywords import midnight_of, named, version_of
from filetypes.interferometry.fits_tables.setups import Tell
from filetypes.interferometry.observation.description import Numbers, Scan, Shift

_MOST_DAYS_BEFORE = 4000
_TIMED = "AIPS NX", "AIPS FO", "AIPS FG", "AIPS CL", "AIPS SN", "AIPS TY", "FLAG"


def table_origin(
    tables: Sequence[HDU], cards: Cards, reference_jd: float, span: Numbers | None
) -> float:
    """The reference date, in days since `reference_jd`.

    It is stated in up to three places. If those differ, the tables' own times decide.
    """
    dates = [hdu.text("RDATE") for hdu in named(tables, "AIPS AN", "ARRAY_GEOMETRY")[:1]]
    stated = [*map(midnight_of, [*dates, cards.text("DATE-OBS")]), *_zeros_of_date(cards)]
    days = [midnight - reference_jd for midnight in stated if midnight]
    origins = [day for day in days if -_MOST_DAYS_BEFORE < day <= 1 and day % 1 == 0]
    origins = list(dict.fromkeys([*origins, 0.0]))
    if len(origins) == 1:
        return origins[0]
    small = [hdu for hdu in named(tables, *_TIMED) if hdu.data_size < 4 * MIB]
    found = (hdu.numbers(title) for hdu in small for title in ("TIME", "TIME RANGE", "TIMERANG"))
    times = np.concatenate([np.empty(0), *(one[one > 0] for one in found if one is not None)])
    first, last = span or (0, 1)
    return max(
        origins,
        key=lambda day: (abs(times + day - (first + last) / 2) < (last - first) / 2 + 0.4).sum(),
    )


def _zeros_of_date(cards: Cards) -> list[float | None]:
    numbers = range(1, max(titles(cards).values(), default=0) + 1)
    return [
        cards.optional(f"{kind}ZERO{n}")
        for n in numbers[:999]
        for kind in "PT"
        if cards.text(f"{kind}TYPE{n}") == "DATE"
    ]


def read_scans(tables: Sequence[HDU], origin: float) -> tuple[Scan, ...]:
    """Those of the index table."""
    return tuple(
        Scan(
            origin + sum(time) - sum(length) / 2,
            origin + sum(time) + sum(length) / 2,
            source,
            subarray,
        )
        for hdu in named(tables, "AIPS NX")[-1:]
        for time, length, source, subarray in zip(
            cells(hdu, "TIME"),
            cells(hdu, "TIME INTERVAL"),
            wholes(hdu, "SOURCE ID", 1),
            wholes(hdu, "SUBARRAY", 1),
            strict=True,
        )
        if time and math.isfinite(sum(time + length))
    )


def read_shifts(tables: Sequence[HDU], bands: int, origin: float, tell: Tell) -> tuple[Shift, ...]:
    """Those of the latest `AIPS FO`, or none if all are zero. Antennas that agree share one."""
    antennas: dict[tuple[float, float, Numbers, int, int, int], list[int]] = {}
    for hdu in sorted(named(tables, "AIPS FO"), key=version_of)[-1:]:
        offsets = hdu.numbers("DOPPOFF" if "DOPPOFF" in hdu.columns else "DOPOFF", bands)
        if offsets is None:
            tell("has an FO table without an offset for each IF, which is passed over")
            break
        rows = zip(
            wholes(hdu, "ANTENNA NO.", 0),
            cells(hdu, "TIME"),
            cells(hdu, "TIME INTERVAL"),
            offsets.tolist(),
            *(wholes(hdu, title, 0) for title in ("SOURCE ID", "FREQ ID", "SUBARRAY")),
            strict=True,
        )
        for antenna, time, interval, own, source, setup, subarray in rows:
            if math.isfinite(sum([*time, *interval, *own])):
                numbers = max(source, 0), max(setup, 0), max(subarray, 0)
                key = origin + sum(time), float(sum(interval)), tuple(own), *numbers
                antennas.setdefault(key, []).extend([antenna] * (antenna > 0))
    if not any(any(key[2]) for key in antennas):
        return ()
    return tuple(Shift(*key, tuple(numbers)) for key, numbers in antennas.items())
