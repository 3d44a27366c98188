"""The lines that every piece of advice ends with."""

from typing import Any

from elfs.resources import format_size


def prediction_lines(advice: Any) -> list[str]:
    """What each query would read, and then the command."""
    lines = [
        f"{query}  reads about {format_size(size)} of {format_size(advice.total_bytes)}"
        for query, size in advice.predicted_bytes.items()
    ]
    return [*lines, advice.command] if advice.command else lines
