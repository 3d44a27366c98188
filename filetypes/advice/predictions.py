"""The lines that every piece of advice ends with."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from elfs.support.quoting import name_words, option_words, path_word, printable, shell_line
from elfs.support.resources import format_size


def prediction_lines(advice: Any) -> list[str]:
    """What each query would read, and then the command."""
    lines = [
        f"{printable(query)}  reads about {format_size(size)} of {format_size(advice.total_bytes)}"
        for query, size in advice.predicted_bytes.items()
    ]
    return [*lines, advice.command] if advice.command else lines


def convert_command(advice: Any, sources: Sequence[Any], reading: Mapping[str, Any]) -> str:
    """The line for a shell that converts the sources as advised."""
    paths = list(map(os.fsdecode, sources))
    paths.append(f"{os.path.basename(os.path.normpath(paths[0])).partition('.')[0]}.{advice.type}")
    words = ["elfs", "convert", *map(path_word, paths), *advice.flags()]
    for name, value in reading.items():
        flag = f"--{name.replace('_', '-')}"
        if name in ("variable", "exclude", "text"):
            words += name_words(flag, value) if value else []
        elif value is not None:
            words += option_words(flag, str(value))
    return shell_line(words)
