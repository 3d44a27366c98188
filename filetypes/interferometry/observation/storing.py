"""A description as JSON. An object names its class under "@", and leaves out its defaults."""

import json
from typing import Any

import attrs
import numpy as np

from filetypes.interferometry.observation import description
from filetypes.interferometry.observation.description import Observation, SpectralWindow

_CLASSES = {
    name: one for name, one in vars(description).items() if isinstance(one, type) and attrs.has(one)
}


def encode(observation: Observation) -> bytes:
    """The bytes that a file keeps."""
    return json.dumps(observation, default=_plain, separators=(",", ":")).encode()


def decode(stored: bytes) -> Observation:
    """Fields that a later release has added are passed over."""
    found = json.loads(stored, object_hook=_object)
    if not isinstance(found, Observation):
        raise TypeError("it is no observation")
    return found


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
    known = {name: _frozen(values[name]) for name in attrs.fields_dict(kind) if name in values}
    if kind is not SpectralWindow:
        return kind(**known)
    if "even" in values:
        return SpectralWindow.even(*values["even"], **known)
    known |= {name: np.array(values[name]) for name in ("frequencies", "widths")}
    return kind(**known)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
