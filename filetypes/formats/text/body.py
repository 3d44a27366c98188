"""Signs, among the first rows of data, that a text table is not what its heading says."""

import re

from elfs.errors import FormatError, warn
from filetypes.formats.text.heading import Heading


def check_for_another_table(heading: Heading, label: str) -> None:
    """Its names would stand after a gap, and above a rule like the first."""
    body = heading.body
    for at in range(2, len(body) - 1) if heading.rule else ():
        is_apart = any(one.follows_blank or one.is_comment for one in body[at - 2 : at])
        if body[at].is_rule and is_apart:
            raise FormatError(
                f"{label} has a second table, at {body[at - 1].text[:80]!r}; split it"
            )


def warn_of_comments(heading: Heading, label: str) -> None:
    """Of the first that is taken for data, or that seems to name other columns."""
    body, width = heading.body, len(heading.names)
    marked = [row for row in body if row.is_comment]
    for row in marked if len(marked) < len(body) else ():
        words = row.text.lstrip("# ").replace(",", " ").split()
        if not re.match(r"\s*#+\s", row.text) and len(row.cells) == width:
            warn(f"{label}: the line {row.text[:80]!r} has a cell for each column, so it is data")
            return
        if len(words) == width and words != heading.names and set(words) & set(heading.names):
            warn(f"{label}: the rows below {row.text[:80]!r} go in the same columns as those above")
            return
