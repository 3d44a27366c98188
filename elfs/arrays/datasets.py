"""Sources for the arrays of other libraries, such as xarray, h5py and zarr."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from elfs.arrays.calendars import decoded
from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.sources import LONE_VARIABLE, ArraySource
from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError, FormatError, warn
from elfs.selecting.keys import suggest

_PACKING = frozenset(["scale_factor", "add_offset", "_FillValue", "missing_value"])


class _Guarded:
    """Reports a library's failure to decode part of an array as a fault of the file."""

    def __init__(self, array: Any, label: str, name: str) -> None:
        self._array, self._label, self.shape, self.dtype = array, label, array.shape, array.dtype
        encoding, self._name = getattr(array, "encoding", {}), name
        is_long = (
            str(encoding.get("dtype")) in ("int64", "uint64") and "scale_factor" not in encoding
        )
        self._may_be_rounded = is_long and self.dtype.kind == "f"

    def __getitem__(self, box: Any) -> Any:
        try:
            values = np.asarray(self._array[box])
        except (OSError, RuntimeError, ValueError) as error:
            raise FormatError(f"{self._label} is cut short or damaged: {error}") from error
        if self._may_be_rounded and (abs(values) >= 2**53).any():
            self._may_be_rounded = False
            warn(
                f"{self._label}: xarray rounds the integers of {self._name}, to mask them with NaN"
            )
        return values


def is_numeric(array: Any) -> bool:
    """Whether an array file can hold it."""
    return bool(array.shape) and getattr(array.dtype, "kind", "O") in "biufc"


def warn_of_left_out(by_reason: Mapping[str, Collection[str]], label: str) -> None:
    """Name them all, if there are any."""
    if parts := [
        f"{', '.join(sorted(names))} ({why})" for why, names in by_reason.items() if names
    ]:
        warn(f"{label}: left out are {'; '.join(parts)}. Choose with --variable")


def _chosen(
    arrays: Mapping[str, Any],
    spaces: Mapping[str, object],
    options: ReadOptions,
    label: str,
    last_resorts: Mapping[str, set[str]],
) -> list[str]:
    """The variables asked for; or else the largest, with all others in the same space.

    The `last_resorts`, by reason, are taken unasked only if there is nothing else.
    """
    numeric = {name: one for name, one in arrays.items() if is_numeric(one)}
    for name in options.variable:
        if name.strip("/") not in numeric:
            raise ArgumentError(f"{label} has no numeric array {name!r}; {suggest(name, numeric)}")
    if not numeric:
        only = f", but only {', '.join(arrays)}" if arrays else ""
        raise FormatError(f"{label} holds no numeric arrays{only}")
    if wanted := [name.strip("/") for name in options.variable]:
        if len({spaces[name] for name in wanted}) > 1:
            raise ArgumentError(f"the variables {wanted} of {label} differ in their dimensions")
        return wanted
    kept = set(options.kept(arrays))
    usable = [name for name in numeric if name in kept] or list(numeric)
    by_reason = {}
    for reason, names in last_resorts.items():
        if others := [name for name in usable if name not in names]:
            by_reason[reason], usable = names.intersection(usable), others
    largest = max(usable, key=lambda name: math.prod(numeric[name].shape))
    chosen = [name for name in usable if spaces[name] == spaces[largest]]
    singles = {name for name in kept if not arrays[name].shape}
    by_reason |= {
        f"on other dimensions than {largest}": set(usable) - set(chosen),
        "single values": singles,
        "not numbers": kept - singles - numeric.keys(),
    }
    warn_of_left_out(by_reason, label)
    return chosen


def plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON can hold them: what is no number, text or collection of those becomes text."""
    return {str(key): _plain(value) for key, value in attributes.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return plain_attributes(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float) else str(value)


def _described(variable: Any) -> dict[str, Any]:
    """Its attributes, with what xarray's decoding has left untrue of them or has taken away."""
    attributes, encoding = dict(variable.attrs), getattr(variable, "encoding", {})
    if encoding.get("coordinates"):
        attributes["coordinates"] = encoding["coordinates"]
    if encoding.keys() & {"scale_factor", "add_offset"}:
        for key in attributes.keys() & {"valid_range", "valid_min", "valid_max"}:
            if (packed := np.asarray(attributes[key])).dtype.kind in "iu":
                unpacked = packed.astype(variable.dtype) * encoding.get("scale_factor", 1)
                attributes[key] = unpacked + encoding.get("add_offset", 0)
    return plain_attributes(attributes)


def _homes_of(names: Iterable[str]) -> list[str]:
    """The groups above some variables, but for the top."""
    return sorted({name[:at] for name in names for at, mark in enumerate(name) if mark == "/"})


def _header(
    groups: Mapping[str, Any], each: Mapping[str, Any], dims: Sequence[str] = ()
) -> dict[str, Any]:
    """The attributes of a group go by its path, and those of the top by none."""
    attributes = {name: _described(one) for name, one in each.items()}
    units = {
        name + BY_COORDINATE * (name in dims): one.get("units") for name, one in attributes.items()
    }
    return {
        "attributes": {n: plain_attributes(one.attrs) for n, one in groups.items()} | attributes,
        "units": {n: u for n, u in units.items() if isinstance(u, str)},
    }


def dataset_source(dataset: Any, options: ReadOptions, label: str) -> ArraySource:
    """An xarray Dataset or DataArray, already decoded: scaled, with NaN for fill values."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or LONE_VARIABLE)
    return groups_source({"": dataset}, options, label)


def groups_source(groups: Mapping[str, Any], options: ReadOptions, label: str) -> ArraySource:
    """Datasets by their paths. Times may be numbers still: those of coordinates are decoded."""
    arrays, axes, spaces = dict[str, Any](), dict[str, Any](), dict[str, object]()
    for home, dataset in groups.items():
        for name, one in dataset.variables.items():
            path = f"{home}/{name}".lstrip("/") if home else str(name)
            (axes if one.dims == (name,) else arrays)[path] = one

    def axes_of(path: str) -> dict[str, str]:
        """A dimension's coordinates are in the nearest group above that has any."""
        homes = [path[: at + 1] for at in reversed(range(len(path))) if path[at] == "/"]
        found: dict[str, str] = {}
        for dim, length in arrays[path].sizes.items():
            paths = (f"{home}{dim}" for home in (*homes, ""))
            fitting = [one for one in paths if one in axes and axes[one].shape == (length,)]
            found |= {str(dim): fitting[0]} if fitting else {}
        return found

    for path, one in arrays.items():
        spaces[path] = one.shape, one.dims, *axes_of(path).values()
    last_resorts = {
        "times": {path for path, one in arrays.items() if " since " in str(one.attrs.get("units"))},
        "in groups": {path for path in arrays if "/" in path and path not in groups.get("", ())},
    }
    chosen = _chosen(arrays, spaces, options, label, last_resorts)
    variables = {name: arrays[name] for name in chosen}
    name, first = next(iter(variables.items()))
    if not options.variable:
        used = {path for one in arrays for path in axes_of(one).values()}
        warn_of_left_out({"coordinates of no variable": axes.keys() - used}, label)
    else:
        home = name[: name.rfind("/") + 1]
        beside = {home + one for one in (first.encoding.get("coordinates") or "").split()}
        warn_of_left_out(
            {f"coordinates of {name}": beside & arrays.keys() - variables.keys()}, label
        )
    own = {dim: decoded(axes[path].to_base_variable()) for dim, path in axes_of(name).items()}
    dims, homes = list(map(str, first.dims)), ["", *_homes_of(variables)]
    header = _header({one: groups[one] for one in homes if one in groups}, variables | own, dims)
    if encodings := {dim: found for dim, one in own.items() if (found := _time_encoding(one))}:
        header["time_encodings"] = encodings
    # Calendars that NumPy lacks give objects, which are kept as text.
    coordinates = {
        d: a.values.astype(str) if a.dtype == object else a.values for d, a in own.items()
    }
    chunks = first.encoding.get("chunksizes") or first.encoding.get("chunks")
    guarded = {name: _Guarded(one, label, name) for name, one in variables.items()}
    return ArraySource(
        guarded, dims, coordinates, header, chunks if chunks and len(chunks) == len(dims) else None
    )


def _time_encoding(coordinate: Any) -> dict[str, str]:
    """The units, the calendar and the type that its dates had, or have."""
    calendar = getattr(next(iter(coordinate.values), None), "calendar", None)
    if not calendar and coordinate.dtype.kind != "M":
        return {}
    found = {
        key: str(coordinate.encoding[key])
        for key in ("units", "calendar", "dtype")
        if key in coordinate.encoding
    }
    return ({"calendar": calendar} if calendar else {}) | found


def bare_source(
    arrays: Mapping[str, Any], top: Any, options: ReadOptions, label: str
) -> ArraySource:
    """Arrays that follow no convention, with their values as stored."""
    spaces = {name: one.shape for name, one in arrays.items()}
    variables = {name: arrays[name] for name in _chosen(arrays, spaces, options, label, {})}
    if packed := [name for name, one in variables.items() if not _PACKING.isdisjoint(one.attrs)]:
        warn(
            f"{label}: {', '.join(packed)} are kept as stored, beside attributes that scale or "
            'mask them; xarray.open_dataset(path, engine="elfs") applies those'
        )
    guarded = {name: _Guarded(one, label, name) for name, one in variables.items()}
    groups = {"": top} | {home: top[home] for home in _homes_of(variables)}
    chunks = next(iter(variables.values())).chunks
    return ArraySource(guarded, None, {}, _header(groups, variables), chunks)
