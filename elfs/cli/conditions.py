"""Reads `--set KEY=VALUES`."""

from contextlib import suppress
from typing import Any

from elfs import QueryWindow
from elfs.errors import ArgumentError


def apply(window: QueryWindow, condition: str) -> None:
    """Set the window from text such as `time=0.1:0.2`, `u=:0` or `pol=RR,LL`."""
    name, equals, text = condition.partition("=")
    if not equals or not text:
        raise ArgumentError(f"--set takes KEY=VALUE or KEY=LOW:HIGH, not {condition!r}")
    key = window.file.key(name.strip())
    if key.dtype.kind in "SU" and ".." not in text:  # Text may hold commas and colons of its own.
        window.set(key.name, text)
        return
    if len(text) > 1 and text[0] == text[-1] == "'":  # A name, whatever it looks like.
        window.set(key.name, text[1:-1])
        return
    if "," in text:
        with suppress(ArgumentError):  # One name may hold commas.
            window.set(key.name, text)
            return
    for item in text.split(","):
        failures = []
        for reading in _readings(item.strip()):
            try:
                values: list[Any] = [key.parse(part) if part else None for part in reading]
                window.set(key.name, *values)
                break
            except ArgumentError as error:
                failures.append(error)
        else:
            raise failures[-1] if len(failures) == 2 else failures[0]


def _readings(item: str) -> list[list[str]]:
    """Times and names hold colons too, so try the whole as a value, and then each colon."""
    if ".." in item:
        return [item.split("..", 1)]
    return [[item]] + [[item[:at], item[at + 1 :]] for at, mark in enumerate(item) if mark == ":"]
