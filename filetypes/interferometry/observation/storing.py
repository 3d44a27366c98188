"""A description as JSON. An object names its class under "@", and leaves out its defaults."""

import json
from typing import Any

import attrs
import numpy as np

from filetypes.interferometry.observation import description
from filetypes.interferometry.observation.description import Antenna, Observation, SpectralWindow

_CLASSES = {
    name: one for name, one in vars(description).items() if isinstance(one, type) and attrs.has(one)
}


_FIELDS = {name: frozenset(attrs.fields_dict(one)) for name, one in _CLASSES.items()}


def encode(observation: Observation) -> bytes:
    """The antennas have a line of their own, as they are most of it, and the same each night."""
    parts = attrs.evolve(observation, antennas=()), observation.antennas
    return "\n".join(
        json.dumps(one, default=_plain, separators=(",", ":")) for one in parts
    ).encode()


def decode(stored: bytes, arrays: dict[bytes, tuple[Antenna, ...]]) -> Observation:
    """`arrays` keeps the antennas that were decoded before. Later releases' fields are ignored."""
    rest, antennas = stored.split(b"\n")
    if antennas not in arrays:
        arrays[antennas] = tuple(json.loads(antennas, object_hook=_object))
    found: Observation = json.loads(rest, object_hook=_object)
    return attrs.evolve(found, antennas=arrays[antennas])


def _plain(part: Any) -> dict[str, Any]:
    values = {"@": type(part).__name__}
    for field in attrs.fields(type(part)):
        value = getattr(part, field.name)
        if isinstance(value, np.ndarray):
            values[field.name] = value.tolist()
        elif value != field.default and value != {}:
            values[field.name] = value
    return _compact(part, values) if isinstance(part, SpectralWindow) else values


def _compact(window: SpectralWindow, values: dict[str, Any]) -> dict[str, Any]:
    rule = values["frequencies"][0], values["widths"][0], len(window.widths)
    even = SpectralWindow.even(*rule)
    pairs = (even.frequencies, window.frequencies), (even.widths, window.widths)
    if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        del values["frequencies"], values["widths"]
        values["even"] = rule
    return values


def _object(values: dict[str, Any]) -> Any:
    if (kind := _CLASSES.get(values.get("@", ""))) is None:
        return values
    known = {name: _frozen(values[name]) for name in _FIELDS[kind.__name__].intersection(values)}
    if kind is not SpectralWindow:
        return kind(**known)
    if "even" in values:
        return SpectralWindow.even(*values["even"], **known)
    known |= {name: np.array(values[name]) for name in ("frequencies", "widths")}
    return kind(**known)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
