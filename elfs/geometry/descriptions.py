"""Geometries as plain values: from TOML files and presets, and to and from a file's catalog."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import attrs

from elfs.errors import ArgumentError
from elfs.support.public import public

_PRESETS = Path(__file__).with_name("presets")
_KINDS = {"flat": "Geometry", "disk": "Disk", "striped": "Striped"}
"""The classes go by name, as their base offers `Geometry.load` and so stands on this module."""

Described = TypeVar("Described")


def load(name: str | os.PathLike[str]) -> Any:
    """See `Geometry.load`."""
    presets = {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}
    try:
        text = Path(presets.get(str(name), name)).read_text("utf-8-sig")
        return from_description(tomllib.loads(text))
    except (OSError, TypeError) as error:
        raise ArgumentError(
            f"the geometry {name} is neither a readable TOML file nor one of {list(presets)}"
        ) from error
    except ValueError as error:
        raise ArgumentError(f"{name} does not describe a geometry: {error}") from None


def describe(geometry: Any) -> dict[str, Any]:
    """Its parameters. Those of an application's own class cannot be loaded again."""
    kinds = [name for name, kind in _KINDS.items() if type(geometry) is public(kind)]
    if not kinds:
        return {"kind": f"custom {type(geometry).__name__}"}
    values = {f.name: getattr(geometry, f.name) for f in attrs.fields(type(geometry)) if f.init}
    if "member" in values:
        values["member"] = describe(geometry.member)
    if "zones" in values:
        values["zones"] = list(map(list, geometry.zones))
    return {"kind": kinds[0], **values}


def from_description(description: Mapping[str, Any]) -> Any:
    """The inverse of `describe`."""
    values = dict(description)
    if (name := str(values.pop("kind", "flat"))) not in _KINDS:
        raise ArgumentError(f"the kind of geometry {name!r} is not one of {list(_KINDS)}")
    kind = public(_KINDS[name])
    fields = {field.name: field for field in attrs.fields(kind) if field.init}
    if unknown := sorted(values.keys() - fields.keys()):
        raise ArgumentError(f"{unknown} are not among its parameters, {list(fields)}")
    if missing := [n for n, f in fields.items() if f.default is attrs.NOTHING and n not in values]:
        raise ArgumentError(f"it lacks {missing}")
    if "member" in fields:
        values["member"] = from_description(values["member"])
    return kind(**values)


def is_described_by(geometry: Any, description: Mapping[str, Any]) -> bool:
    """Whether it is the one described. A description may leave out what has a default."""
    if "custom " in str(description):
        return description == describe(geometry)
    return bool(geometry == from_description(description))


def restore(description: Mapping[str, Any], present: Described, name: str) -> Described:
    """The geometry that a file records. An application's own class must be the `present` one."""
    if is_described_by(present, description):
        return present
    if "custom " in str(description):
        raise ArgumentError(
            f"{name} was laid out for a geometry of an application's own class; "
            "open it with geometry= to lay it out again"
        )
    restored: Described = from_description(description)
    return restored
