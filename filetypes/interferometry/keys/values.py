"""Names and dates as the values of fields, for changes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.keys import Key
from elfs.support.ndarrays import Array
from filetypes.interferometry.keys.names import BaselineKey, NamedKey

_NAMED = "pol", "source", "spw", "baseline", "ant1", "ant2", "time"


def number_for(key_named: Callable[[str], Key], field: str, value: Any) -> Any:
    """A value, an array of them or a function that gives them, with numbers in place of text."""
    if field not in _NAMED:
        return value
    if callable(value):
        return lambda records: number_for(key_named, field, value(records))
    is_pair = field == "baseline" and isinstance(value, tuple) and len(value) == 2
    if is_pair:
        return _number(key_named(field), value)
    if not isinstance(value, str | list | np.ndarray) or np.asarray(value).dtype.kind != "U":
        return value
    names, places = np.unique(value, return_inverse=True)
    numbers: Array = np.array([_number(key_named(field), name) for name in names.tolist()])
    return numbers[places].reshape(np.shape(value))


def _number(key: Key, given: Any) -> Any:
    if not isinstance(key, BaselineKey | NamedKey):
        return key.bound(given)
    numbers = key.in_order(given) if isinstance(key, BaselineKey) else key.numbers(given)
    if len(numbers) != 1:
        raise ArgumentError(f"{given!r} stands for {key.name} {numbers}; give one of those numbers")
    return numbers[0]
