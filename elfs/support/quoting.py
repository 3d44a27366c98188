"""Users' text as a terminal shows it, as a shell reads it, and as the command takes names."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Collection, Container, Iterable, Sequence
from contextlib import suppress

_STRING_LITERAL = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


def printable(text: str) -> str:
    """`text` with control characters, and any that the terminal lacks, written as escapes."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def shell_line(words: Iterable[str]) -> str:
    """One printable line that bash splits into exactly these words."""
    return " ".join(map(_shell_word, words))


def _shell_word(word: str) -> str:
    if printable(word) == word:
        return shlex.quote(word)
    # Bytes mean the same in every locale. With ! escaped, history is never searched.
    plain = re.sub(rb"[^ -~]|['\\!]", lambda found: b"\\x%02x" % found[0][0], os.fsencode(word))
    return f"$'{plain.decode()}'"


def path_word(path: str) -> str:
    """A path that cannot be taken for an option."""
    return os.path.join(".", path) if path.startswith("-") else path


def option_words(flag: str, value: str) -> list[str]:
    """An option with its value, which must not be taken for another."""
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def split_names(text: str) -> list[str]:
    """The names in an option's value. A comma within brackets, or after a backslash, is kept.

    A name that cannot be written so, such as one that ends in a space, is a Python string.
    """
    if (name := _awkward_name_in(text)) is not None:
        return [name]
    names = re.findall(r"(?:\([^()]*\)|\[[^][]*\]|\\,|[^,])+", text)
    return [name.strip().replace("\\,", ",") for name in names]


def name_words(flag: str, names: Collection[str]) -> list[str]:
    """The options from which `split_names` gets exactly these names: one if that will do."""
    values = [ascii(name) if _is_awkward(name) else name.replace(",", "\\,") for name in names]
    if split_names(joined := ",".join(values)) == list(names):
        values = [joined]
    return [word for value in values for word in option_words(flag, value)]


def _is_awkward(name: str) -> bool:
    """Whether it would be stripped, lost on its way to the command, or read as a Python string."""
    with suppress(UnicodeError):
        is_plain = name == os.fsdecode(os.fsencode(name)).strip() and name not in ("", "--")
        return not is_plain or "\0" in name or _awkward_name_in(name) is not None
    return True


def _awkward_name_in(text: str) -> str | None:
    if _STRING_LITERAL.fullmatch(text):
        import ast

        with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
            name: str = ast.literal_eval(text)
            return name if _is_awkward(name) else None
    return None


def listing(items: Iterable[str], most: int = 30) -> str:
    """The first so many, with commas, and how many more there are."""
    listed = list(items)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def table_lines(rows: Sequence[Sequence[str]], is_text: Container[int] = ()) -> list[str]:
    """Aligned columns: those of some numbers to the left, and the rest to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if at in is_text else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]
