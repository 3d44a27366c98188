"""Tells from its start what kind of text a file holds."""

import codecs
import os
import re
from contextlib import suppress
from fnmatch import fnmatchcase

from elfs.errors import FormatError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OF_ASTROPY = {
    "votable": r"\s*<(?s:.*?)(?<=[<:])VOTABLE\b",
    "ecsv": r"\s*# ?%ECSV",
    "mrt": r"Title:(?s:.*?)\n\s*Byte-by-byte Description",
    "cds": r"(?s:.*?)^ *Byte-by-byte Description",
    "ipac": r"(\s*\\.*\n)++\s*\||\s*(\|.*\|[ \r]*\n){1,4}\s*[^|+\s]",
    "daophot": r"(#.*\n)*#N .*\n#U .*\n#F ",
    "sextractor": r"# +1 +[A-Za-z]\w*.*\n(# +\d+ +[A-Za-z]\w*.*\n)+ *[-+\d]",
    "tdat": r"(\s*(#|//).*\n)*\s*<HEADER>\s*$",
    "rdb": r"(#.*\n)*.+\t.+\n\d*[NS](\t\d*[NS])+\r?\n",
}
_MARKUP = {
    "HTML": r"<(?i:!doctype html|html|table)\b",
    "XML": r"<[?!]|<[\w:]+(\s[^<>]*)?>\s*<",
    "JSON": r'\{\s*("[^"]*"\s*:|\})|\[\s*([\[{"]|[-+\d.eE]+\s*,|\]\s*\Z)',
    "PDF": r"%PDF",
    "LaTeX": r"(%.*\n\s*)*\\(begin\{|documentclass)",
}


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zeros of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2], start[1:200:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) * 0.8 and 0 not in others:
            return encoding
    return None


def wrong_encoding(label: str, encoding: str) -> FormatError:
    """The error for bytes that it cannot decode."""
    return FormatError(
        f"{label} is not in {encoding.upper()}; "
        "name its encoding, as in --encoding cp1252 for Western European Windows"
    )


def _text_of(start: bytes) -> str:
    return start.decode(marked_encoding(start) or "latin-1", "ignore")


def looks_like_text(start: bytes) -> bool:
    """Whether a file could be a text table at all."""
    text = _text_of(start)
    return bool(text.strip()) and not re.search(r"[\x00-\x08\x0e-\x19]", text.rstrip("\0"))


def astropy_format(start: bytes) -> str | None:
    """What astropy calls a table that describes its own columns."""
    return _first_match(_OF_ASTROPY, _text_of(start)) if looks_like_text(start) else None


def readme_of(path: str) -> str | None:
    """The ReadMe beside a table of the CDS, if it describes that table."""
    folder, name = os.path.split(path.removesuffix(".gz"))
    with suppress(OSError), open(readme := os.path.join(folder, "ReadMe"), "rb") as file:
        lists = re.findall(r"Byte-by-byte Description of file:(.*)", _text_of(file.read()), re.I)
        patterns = (one for listed in lists for one in re.findall(r"[^\s,]+", listed))
        return readme if any(fnmatchcase(name, one) for one in patterns) else None
    return None


def markup(start: bytes) -> str | None:
    """The name of a language whose lines are no rows."""
    return _first_match(_MARKUP, _text_of(start).lstrip())


def _first_match(patterns: dict[str, str], text: str) -> str | None:
    return next((name for name, one in patterns.items() if re.match(one, text, re.MULTILINE)), None)
