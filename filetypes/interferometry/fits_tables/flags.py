"""Flag tables, `AIPS FG` and FITS-IDI's FLAG, in the terms of an excerpt."""

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.interferometry.fits_tables.kept_rows import Cells, Context, Misfit, renumbered
from filetypes.interferometry.observation.sky import SECOND

FORMS = {"SOURCE": "1J", "SUBARRAY": "1J", "FREQ ID": "1J", "ANTS": "2J", "TIME RANGE": "2E"}
FORMS |= {"IFS": "2J", "CHANS": "2J", "PFLAGS": "4X", "REASON": "24A"}

_MARGIN = 0.5 * SECOND


def flag_rows(cells: Cells, letters: dict[str, str], context: Context) -> Cells:
    """The commands that touch the excerpt, with the columns of `FORMS`.

    `letters` are the types of the columns as they were stored.
    """
    count = len(next(iter(cells.values())))
    if "TIME RANGE" not in cells and "TIMERANG" not in cells:
        raise Misfit

    def given(width: int, *titles: str) -> Array:
        found = next((cells[title] for title in titles if title in cells), None)
        if found is not None and (found.dtype.kind not in "iuf" or found.shape[1] != width):
            raise Misfit
        return np.zeros((count, width), "i4") if found is None else found

    rows = {
        "SOURCE": given(1, "SOURCE", "SOURCE ID"),
        "SUBARRAY": given(1, "SUBARRAY"),
        "FREQ ID": given(1, "FREQ ID"),
        "ANTS": given(2, "ANTS"),
        "TIME RANGE": given(2, "TIME RANGE", "TIMERANG").astype(float),
        "IFS": given(2, "IFS"),
        "CHANS": given(2, "CHANS"),
        "PFLAGS": _hands(cells.get("PFLAGS"), letters.get("PFLAGS", ""), count),
        "REASON": cells["REASON"] if letters.get("REASON") == "A" else np.zeros(count, "S1"),
    }
    if "BANDS" in cells:
        rows = _by_runs_of_bands(rows, given(context.samples.shape[0], "BANDS") != 0)
    rows = renumbered(rows, context, keeps_other_sources=False)
    rows["TIME RANGE"], is_kept = _times(rows["TIME RANGE"], context)
    for title, kept in (("IFS", context.samples.ifs), ("CHANS", context.samples.channels)):
        rows[title], has_some = _ranges(rows[title], kept)
        is_kept &= has_some
    hands = _in_order(rows["PFLAGS"], context)
    is_kept &= hands[:, : len(context.polarizations)].any(axis=1)
    rows |= {
        "PFLAGS": np.packbits(hands, axis=1),
        "REASON": np.char.ljust(rows["REASON"], 24) if len(hands) else rows["REASON"],
    }
    types = {"J": "i4", "E": "f4", "X": "u1", "A": "S24"}
    return {title: rows[title][is_kept].astype(types[form[-1]]) for title, form in FORMS.items()}


def _hands(stored: Array | None, letter: str, count: int) -> Array:
    """AIPS writes bits, its memo says logicals, and FITS-IDI has integers."""
    if stored is None:
        return np.ones((count, 4), bool)
    if stored.dtype.kind not in "iu":
        raise Misfit
    stored = np.unpackbits(stored, axis=1) if letter == "X" else stored
    flagged = stored == ord("T") if letter == "L" else stored != 0
    return np.pad(flagged, [(0, 0), (0, 4)])[:, :4]


def _by_runs_of_bands(rows: Cells, bands: Array) -> Cells:
    edges = np.diff(bands.astype("i1"), axis=1, prepend=0, append=0)
    (row, starts), (_, stops) = (edges > 0).nonzero(), (edges < 0).nonzero()
    return {title: one[row] for title, one in rows.items()} | {"IFS": np.c_[starts + 1, stops]}


def _times(ranges: Array, context: Context) -> tuple[Array, Array]:
    """Rounded outwards. Beside other observations, a command must not reach theirs."""
    first, last = np.add(context.observation.span or (-np.inf, np.inf), [-_MARGIN, _MARGIN])
    ranges = ranges + context.observation.table_origin
    is_kept = (ranges[:, 1] >= first) & (ranges[:, 0] <= last)
    ranges = ranges if context.is_alone else ranges.clip(first, last)
    with np.errstate(over="ignore"):
        single, outwards = ranges.astype("f4"), np.array([-np.inf, np.inf], "f4")
    is_inside = (single - ranges) * [1, -1] > 0
    return np.where(is_inside, np.nextafter(single, outwards), single), is_kept


def _ranges(ranges: Array, kept: Array) -> tuple[Array, Array]:
    """They count from 1, and 0 is an open end."""
    low = kept.searchsorted(ranges[:, 0].astype(int) - 1) + 1
    high = np.where(ranges[:, 1] > 0, kept.searchsorted(ranges[:, 1], "left"), len(kept))
    return np.c_[low, high] * (ranges > 0), low <= high


def _in_order(hands: Array, context: Context) -> Array:
    """The first flags are for the polarizations that go out, in their order."""
    own, ordered = list(context.observation.polarizations[:4]), hands.copy()
    for at, code in enumerate(context.polarizations[:4]):
        ordered[:, at] = hands[:, own.index(code)] if code in own else False
    return ordered
