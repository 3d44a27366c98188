"""What a single cell looks like. This finds the header; `readings` decide a column's type."""

import re
import warnings

_DASHES = "-", "--", "\u2013", "\u2014"
NULLS = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "<NA>", "NaT", *_DASHES)
NANS = ("nan", "NaN", "NAN", "-nan")
BLANKS = " \t\r\n\u00a0\u200b\ufeff\x1a\0"

_NUMBER = r"[-+\u2212]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?"
_VALUE = re.compile(
    rf"[<>~('$]?({_NUMBER})[)%:?]?|true|false|'?[-+]?\d+:\d\d[\d:.]*"
    r"|(\d{1,4}([-/. ])(\d\d?|[a-z]{3})[-/. ]|[a-z]{3} \d\d?, )\d{1,4}([ T]\d[-+\d:.Z]*( [ap]m)?)?",
    re.IGNORECASE,
)
_UNIT_WORDS = re.compile(
    r"\[.*\]|\(\D.*\)|-+|[hd]+:m+(:s+(\.s+)?)?|y+-m+-d+.*|[m]?jd|utc|dex|px|ppm|°[CF]?|deg ?[CF]"
    r"|(degree|radian|second|minute|hour|day|year|count|pixel|met(er|re)|micron|magnitude)s?"
    r"|(unit|dimension)less",
    re.IGNORECASE,
)


def is_null(cell: str) -> bool:
    """Whether it stands for a missing number."""
    return cell in NULLS or cell in NANS or cell in ("INDEF", "...", "---", "?")


def is_value(cell: str) -> bool:
    """Whether it is a number, a time or a logical, if only a doubtful one."""
    return bool(_VALUE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether it is neither of those."""
    return not is_null(cell) and not is_value(cell)


def is_unit(cell: str) -> bool:
    """Whether it is in brackets, is a usual word for one, or is one to astropy."""
    if _UNIT_WORDS.fullmatch(cell):
        return True
    from astropy import units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = (units.Unit(cell, format=one, parse_strict="silent") for one in ("generic", "cds"))
        return is_word(cell) and not all(isinstance(one, units.UnrecognizedUnit) for one in found)
