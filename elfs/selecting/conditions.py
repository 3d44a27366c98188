"""Conditions as text, such as `time=0.1:0.2`, `u=:0` or `pol=RR,LL`."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from elfs.errors import ArgumentError, UnknownKeyError, warn
from elfs.selecting.keys import Key
from elfs.selecting.units import number_and_unit


def parse_condition(key_named: Callable[[str], Key], condition: str) -> list[tuple[Any, ...]]:
    """The arguments of the calls to `QueryWindow.set` that a condition stands for."""
    key, text = _key_and_text(key_named, condition)
    if len(text) > 1 and text[0] == text[-1] == "'":  # A name, whatever it looks like.
        return [_checked(key, text[1:-1])]
    if key.dtype.kind in "SU" and ".." not in text:  # Text may hold commas and colons of its own.
        return [_checked(key, text)]
    if "," in text:
        with suppress(ArgumentError):  # So may one name.
            return [_checked(key, text)]
    return [_first_reading(key, item.strip()) for item in text.split(",")]


def split_conditions(fields: Iterable[str], query: str) -> list[str]:
    """The conditions that "&" joins. One that is within the name of a field joins nothing."""
    names = sorted((name for name in fields if "&" in name), key=len, reverse=True)
    term = "|".join([*map(re.escape, names), "[^&]"])
    return re.findall(f"(?:{term})+", query, re.IGNORECASE) or [query]


def _key_and_text(key_named: Callable[[str], Key], condition: str) -> tuple[Key, str]:
    """A name may hold "=" too, so try each in turn."""
    places = [at for at, mark in enumerate(condition[:-1]) if mark == "="]
    if not places:
        raise ArgumentError(f"a condition is KEY=VALUE or KEY=LOW:HIGH, not {condition!r}")
    failures = []
    for at in places:
        try:
            return key_named(condition[:at].strip()), condition[at + 1 :]
        except UnknownKeyError as error:
            failures.append(error)
    raise failures[0]


def _checked(key: Key, *values: Any) -> tuple[Any, ...]:
    key.among(*values) if len(values) == 1 else key.between(*values)
    return (key.name, *values)


def _first_reading(key: Key, item: str) -> tuple[Any, ...]:
    """Times and names hold colons too, so try the whole as a value, and then each colon."""
    ranges = [[item[:at], item[at + 1 :]] for at, mark in enumerate(item) if mark in ":~"]
    readings = [item.split("..", 1)] if ".." in item else [[item], *ranges]
    if doubt := key.doubt_of_text(item):
        warn(doubt)
        readings = ranges
    failures = []
    for reading in readings:
        try:
            values = (key.parse(part) if part else None for part in _with_one_unit(key, reading))
            return _checked(key, *values)
        except ArgumentError as error:
            failures.append(error)
    raise failures[-1] if len(failures) == 2 else failures[0]


def _with_one_unit(key: Key, ends: list[str]) -> list[str]:
    """In 1.40:1.42GHz, the unit is that of both ends."""
    if key.dtype.kind != "f" or len(ends) < 2 or not (last := number_and_unit(ends[1])):
        return ends
    is_bare = number_and_unit(f"{ends[0]} unit") == (ends[0].strip(), "unit")
    return [ends[0] + last[1] * is_bare, ends[1]]
