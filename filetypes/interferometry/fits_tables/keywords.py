"""What single keywords and cells say: equinoxes, frames and dates."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from filetypes.fits_syntax.cards import Cards
from filetypes.interferometry.observation.sky import julian_date

if TYPE_CHECKING:
    from filetypes.fits_syntax.hdus import HDU

_FRAMES = "icrs", "fk5", "fk4"
_FIRST_FK5_YEAR = 1984


def named(tables: Sequence["HDU"], *names: str) -> list["HDU"]:
    """The tables of any of these names that have rows."""
    return [hdu for hdu in tables if hdu.name.upper() in names and hdu.data_size]


def version_of(table: "HDU") -> int:
    """For a table of antennas, this is the subarray."""
    return int(table.number("EXTVER", 1))


def year_of(equinox: Any) -> float | None:
    """From 2000.0, "J2000" or "1950.0B". AIPS marks a body that moves with -1."""
    found = re.fullmatch(r"[BJ]?\s*([12]\d{3}(?:\.\d*)?|-1(?:\.0*)?)[BJ]?", str(equinox).strip())
    return float(found[1]) if found else None


def equinox_of(cards: Cards) -> float:
    """That of the header's positions."""
    return year_of(cards.text("EQUINOX")) or year_of(cards.text("EPOCH")) or 2000.0


def frame_of(cards: Cards, equinox: float, is_listed: bool) -> str:
    """Where no frame is named, only the old keyword or column EPOCH implies FK5, as in pyuvdata."""
    stated = (cards.text(key).lower() for key in ("PHSFRAME", "RADESYS", "RADESYSA", "RADECSYS"))
    frame = next((frame for frame in stated if frame in _FRAMES), None)
    if 0 < equinox < _FIRST_FK5_YEAR:
        return frame if frame and equinox == equinox_of(cards) else "fk4"
    if frame and (frame != "fk4" or equinox == equinox_of(cards)):
        return frame
    return "fk5" if is_listed or "EPOCH" in cards.values or equinox != 2000 else "icrs"


def midnight_of(date: str) -> float | None:
    """The Julian date at the start of "2023-02-25", or of "25/02/84" as FITS once had it."""
    try:
        if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", date):
            return julian_date(datetime.date(1900 + int(old[3]), int(old[2]), int(old[1])))
        return julian_date(datetime.date.fromisoformat(date[:10]))
    except ValueError:
        return None
