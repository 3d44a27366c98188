"""Checks the values that a user assigns or appends, before anything changes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs.arrays import Array
from elfs.errors import ArgumentError
from elfs.keys import Names
from elfs.records.casting import cast

if TYPE_CHECKING:
    from elfs.array_file import ArrayFile


def by_variable(file: "ArrayFile", values: Any) -> Mapping[str, Any]:
    """From a dict, a structured array, or the plain values of a lone variable."""
    fields = getattr(getattr(values, "dtype", None), "names", None)
    names = values if isinstance(values, Mapping) else fields
    if names is None and len(file.variables) == 1:
        return dict.fromkeys(file.variables, values)
    if set(names or ()) != set(file.variables):
        raise ArgumentError(f"give values for each of {list(file.variables)}, or index one by name")
    return {name: values[name] for name in file.variables}


def fitted(file: "ArrayFile", name: str, values: Any) -> Array:
    """Values in a variable's type, which must hold them. Masked floats become NaN."""
    dtype = file.variables[name]
    if hasattr(values, "filled") and dtype.kind in "fc" and values.dtype.kind in "fc":
        values = values.filled(np.nan)
    return cast(values, name, np.dtype((dtype, np.shape(values))), 1)[0, ...]


def continuation(
    file: "ArrayFile", values: Any, dim: str | int, coords: Any
) -> tuple[int, dict[str, Array], Array | None]:
    """The place of the dimension, each variable's new values, and all its coordinates if any."""
    places = {name: at for at, own in enumerate(file.dims) for name in (str(at), own)}
    at = Names(places, "dimension")[str(dim)]
    name, shape = file.dims[at], file.shape
    parts = {n: fitted(file, n, one) for n, one in by_variable(file, values).items()}
    parts = {n: np.expand_dims(a, at) if a.ndim == file.ndim - 1 else a for n, a in parts.items()}
    count = next(iter(parts.values())).shape[at : at + 1]
    for part in parts.values():
        if not count or part.shape != (*shape[:at], *count, *shape[at + 1 :]):
            raise ArgumentError(
                f"values of shape {part.shape} do not continue {shape} along {name!r}"
            )
    if (coords is None) == (name in file.coords):
        raise ArgumentError(f"give `coords` exactly if {name!r} has coordinates")
    if coords is None:
        return at, parts, None
    old = file.coords[name]
    return at, parts, np.concatenate([old, cast(coords, name, old.dtype, count[0])])
