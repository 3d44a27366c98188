"""Sources for the arrays of other libraries, such as xarray, h5py and zarr."""

import math
from collections.abc import Collection, Mapping, Sequence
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
    if parts := [f"{', '.join(sorted(names))} {why}" for why, names in by_reason.items() if names]:
        warn(f"{label}: {'; '.join(parts)}. These are left out; --variable chooses")


def _chosen(
    arrays: Mapping[str, Any], spaces: Mapping[str, object], options: ReadOptions, label: str
) -> list[str]:
    """The variables asked for; or else the largest, with all others in the same space."""
    numeric = {name: one for name, one in arrays.items() if is_numeric(one)}
    for name in options.variable:
        if name.strip("/") not in numeric:
            raise ArgumentError(f"{label} has no numeric array {name!r}; {suggest(name, numeric)}")
    if not numeric:
        others = f", but only {', '.join(arrays)}" if arrays else ""
        raise FormatError(f"{label} holds no numeric arrays{others}")
    if wanted := [name.strip("/") for name in options.variable]:
        if len({spaces[name] for name in wanted}) > 1:
            raise ArgumentError(f"the variables {wanted} of {label} differ in their dimensions")
        return wanted
    kept = set(options.kept(arrays))
    usable = [name for name in numeric if name in kept] or list(numeric)
    times = {name for name in usable if " since " in str(numeric[name].attrs.get("units"))}
    usable = [name for name in usable if name not in times] or usable
    largest = max(usable, key=lambda name: math.prod(numeric[name].shape))
    chosen = [name for name in usable if spaces[name] == spaces[largest]]
    singles = {name for name in kept if not arrays[name].shape}
    by_reason = {
        f"have other dimensions than {largest}": set(usable) - set(chosen),
        "are times": times - set(usable),
        "are single values": singles,
        "are not numbers": kept - singles - numeric.keys(),
    }
    warn_of_left_out(by_reason, label)
    return chosen


def plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Those attributes that JSON can hold."""
    plain = {}
    for key, value in attributes.items():
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
            value = value.tolist()
        elif isinstance(value, bytes):
            value = value.decode(errors="replace")
        if isinstance(value, str | int | float | list | dict):
            plain[str(key)] = value
    return plain


def _header(
    top: Mapping[str, Any], each: Mapping[str, Any], dims: Sequence[str] = ()
) -> dict[str, Any]:
    attributes = {"": plain_attributes(top)} | {
        name: plain_attributes(one.attrs) for name, one in each.items()
    }
    units = {
        name + BY_COORDINATE * (name in dims): one.get("units")
        for name, one in attributes.items()
        if name
    }
    return {
        "attributes": attributes,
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
        for dim, length in reversed(arrays[path].sizes.items()):
            paths = (f"{home}{dim}" for home in (*homes, ""))
            fitting = [one for one in paths if one in axes and axes[one].shape == (length,)]
            found |= {str(dim): fitting[0]} if fitting else {}
        return dict(reversed(found.items()))

    for path, one in arrays.items():
        spaces[path] = one.shape, one.dims, *axes_of(path).values()
    variables = {name: arrays[name] for name in _chosen(arrays, spaces, options, label)}
    name, first = next(iter(variables.items()))
    if not options.variable:
        used = {path for one in arrays for path in axes_of(one).values()}
        warn_of_left_out({"are coordinates of no variable": axes.keys() - used}, label)
    own = {dim: decoded(axes[path].to_base_variable()) for dim, path in axes_of(name).items()}
    dims, home = list(map(str, first.dims)), name.rpartition("/")[0]
    about = [groups[one].attrs for one in ("", home) if one in groups]
    header = _header(
        {key: value for one in about for key, value in one.items()}, variables | own, dims
    )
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
    """The units and the calendar that its dates had, or have."""
    calendar = getattr(next(iter(coordinate.values), None), "calendar", None)
    if not calendar and coordinate.dtype.kind != "M":
        return {}
    found = {
        key: str(coordinate.encoding[key])
        for key in ("units", "calendar")
        if key in coordinate.encoding
    }
    return ({"calendar": calendar} if calendar else {}) | found


def bare_source(
    arrays: Mapping[str, Any], top: Any, options: ReadOptions, label: str
) -> ArraySource:
    """Arrays that follow no convention, with their values as stored."""
    spaces = {name: one.shape for name, one in arrays.items()}
    variables = {name: arrays[name] for name in _chosen(arrays, spaces, options, label)}
    if packed := [name for name, one in variables.items() if not _PACKING.isdisjoint(one.attrs)]:
        warn(
            f"{label}: {', '.join(packed)} are kept as stored, beside attributes that scale or "
            'mask them; xarray.open_dataset(path, engine="elfs") applies those'
        )
    guarded = {name: _Guarded(one, label, name) for name, one in variables.items()}
    return ArraySource(
        guarded, None, {}, _header(top.attrs, variables), next(iter(variables.values())).chunks
    )
