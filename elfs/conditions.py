"""Conditions as text, such as `time=0.1:0.2`, `u=:0` or `pol=RR,LL`."""

from contextlib import suppress
from typing import Any

from elfs.errors import ArgumentError
from elfs.file import File
from elfs.keys import Key


def parse_condition(file: File, condition: str) -> list[tuple[Any, ...]]:
    """The arguments of the calls to `QueryWindow.set` that a condition stands for."""
    name, equals, text = condition.partition("=")
    if not equals or not text:
        raise ArgumentError(f"a condition is KEY=VALUE or KEY=LOW:HIGH, not {condition!r}")
    key = file.key(name.strip())
    if len(text) > 1 and text[0] == text[-1] == "'":  # A name, whatever it looks like.
        return [_checked(key, text[1:-1])]
    if key.dtype.kind in "SU" and ".." not in text:  # Text may hold commas and colons of its own.
        return [_checked(key, text)]
    if "," in text:
        with suppress(ArgumentError):  # So may one name.
            return [_checked(key, text)]
    return [_first_reading(key, item.strip()) for item in text.split(",")]


def _checked(key: Key, *values: Any) -> tuple[Any, ...]:
    key.among(*values) if len(values) == 1 else key.between(*values)
    return (key.name, *values)


def _first_reading(key: Key, item: str) -> tuple[Any, ...]:
    """Times and names hold colons too, so try the whole as a value, and then each colon."""
    readings = [[item]] + [
        [item[:at], item[at + 1 :]] for at, mark in enumerate(item) if mark == ":"
    ]
    failures = []
    for reading in [item.split("..", 1)] if ".." in item else readings:
        try:
            return _checked(key, *(key.parse(part) if part else None for part in reading))
        except ArgumentError as error:
            failures.append(error)
    raise failures[-1] if len(failures) == 2 else failures[0]
