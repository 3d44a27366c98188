"""Arrays on their way into a file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import attrs
import numpy as np

from elfs import kernels
from elfs.arrays.coordinates import StoredCoordinates
from elfs.arrays.keys import BY_COORDINATE
from elfs.devices import Device
from elfs.errors import ArgumentError
from elfs.support.casting import cast
from elfs.support.limits import MOST_DIMENSIONS, MOST_FIELDS
from elfs.support.ndarrays import Array, DType, as_bytes

if TYPE_CHECKING:
    from elfs.base.cluster import Cluster

LONE_VARIABLE = "value"


class Unwritten(NamedTuple):
    """A variable with no values yet."""

    shape: tuple[int, ...]
    dtype: Any


class Written(NamedTuple):
    """Which blocks of a variable have been written. The others hold its fill value."""

    marks: Array
    block_shape: Sequence[int]
    fill: Array

    def in_blocks_of(self, sides: Sequence[int], shape: Sequence[int]) -> Array:
        """Marks for blocks of another shape: those that overlap a written one."""
        marks = self.marks
        for at, (old, new, length) in enumerate(zip(self.block_shape, sides, shape, strict=True)):
            if old != new:
                starts = np.arange(0, length, new)
                lasts = marks.take((np.minimum(starts + new, length) - 1) // old, at)
                marks = np.logical_or.reduceat(marks, starts // old, at) | lasts
        return marks


@attrs.frozen
class ArraySource:
    """Variables of one shape. Each has a `shape` and `dtype`, and can be read by slices."""

    variables: Mapping[str, Any]
    dims: Sequence[str] | None = None
    coordinates: Mapping[str, Any] = attrs.Factory(dict)
    header: Mapping[str, Any] = attrs.Factory(dict)
    chunks: Sequence[int] | None = None
    """The pieces in which the source is stored, if not in plain C order."""

    attachments: Mapping[str, Any] = attrs.Factory(dict)
    """Chunks of bytes, by name."""

    cluster: "Cluster | None" = None
    """Workers that can open this source too, and are to share its conversion."""

    written: Mapping[str, Written] = attrs.Factory(dict)
    """For variables of which a type with the same fill value need not store all."""

    @classmethod
    def of(cls, data: Any) -> Self:
        """A source for an array, or for a mapping from names to arrays."""
        if isinstance(data, cls):
            return data
        if hasattr(data, "as_source"):  # An array file.
            return cls.of(data.as_source())
        named = data if isinstance(data, Mapping) else {LONE_VARIABLE: data}
        variables = {
            str(n): v if hasattr(v, "shape") and hasattr(v, "dtype") else np.asarray(v)
            for n, v in named.items()
        }
        first = next(iter(variables.values()), None)
        chunks = getattr(first, "chunksize", getattr(first, "chunks", None))
        is_plain = isinstance(chunks, tuple) and all(isinstance(length, int) for length in chunks)
        return cls(variables, chunks=chunks if is_plain else None)

    def described(
        self, dims: Sequence[str] | None, coordinates: Mapping[str, Any], header: Mapping[str, Any]
    ) -> Self:
        """This source with what the caller adds, and with the units of any astropy quantities."""
        named = {**self.variables, **{f"{d}{BY_COORDINATE}": c for d, c in coordinates.items()}}
        units = {name: str(one.unit) for name, one in named.items() if hasattr(one, "to_value")}
        header = {**self.header, **header}
        if units and isinstance(given := header.get("units", {}), dict):
            header["units"] = units | given
        return attrs.evolve(
            self,
            dims=self.dims if dims is None else [dims] if isinstance(dims, str) else dims,
            coordinates={**self.coordinates, **coordinates},
            header=header,
        )

    def checked(self) -> tuple[tuple[int, ...], list[str], dict[str, DType], "Coordinates"]:
        """The shape, the names of the dimensions, each variable's type, and the coordinates."""
        shapes = {tuple(map(int, variable.shape)) for variable in self.variables.values()}
        if len(shapes) != 1 or len(self.variables) > MOST_FIELDS:
            raise ArgumentError(
                f"give 1 to {MOST_FIELDS:,} variables of one shape, not {sorted(shapes)}"
            )
        shape = shapes.pop()
        if not 1 <= len(shape) <= MOST_DIMENSIONS:
            raise ArgumentError(f"an array has 1 to {MOST_DIMENSIONS} dimensions, not {len(shape)}")
        dims = [f"dim{at}" for at in range(len(shape))] if self.dims is None else list(self.dims)
        names = [*dims, *self.variables]
        if (
            len(dims) != len(shape)
            or len(set(names)) < len(names)
            or not all(isinstance(n, str) and n for n in names)
        ):
            raise ArgumentError(
                f"{len(shape)} dimensions and the variables need different names: {names}"
            )
        types = {name: numeric_type(one.dtype, name) for name, one in self.variables.items()}
        coordinates = {}
        for dim, values in self.coordinates.items():
            if dim not in dims:
                raise ArgumentError(f"there are coordinates for {dim!r}, which is not in {dims}")
            coordinates[dim] = coordinate_values(values, dim, shape[dims.index(dim)])
        return shape, dims, types, Coordinates(coordinates)

    def fills(self, given: Any) -> dict[str, Array]:
        """One value of each variable, from one for all or from a dict."""
        types = self.checked()[2]
        given = given if isinstance(given, dict) else dict.fromkeys(types, given)
        return {n: np.array(cast(given.get(n, 0), n, dtype, 1)) for n, dtype in types.items()}

    def filled(self, given: Any) -> Self:
        """This source, with these `fills` in its unwritten variables."""
        blank = {
            name: np.broadcast_to(value[0], self.variables[name].shape)
            for name, value in self.fills(given).items()
            if isinstance(self.variables[name], Unwritten)
        }
        return attrs.evolve(self, variables={**self.variables, **blank})

    def read(self, name: str, box: Sequence[slice]) -> Array:
        """Part of a variable. Masked floats become NaN."""
        variable = self.variables[name]
        if isinstance(variable, Unwritten):
            variable = np.broadcast_to(np.zeros((), variable.dtype), variable.shape)
        values = variable[tuple(box)]
        if np.any(getattr(values, "mask", False)) and isinstance(values, np.ndarray):
            if values.dtype.kind not in "fc":
                raise ArgumentError(
                    f"{name!r} has masked integers; fill them first, with .filled()"
                )
            values = values.filled(np.nan)  # type: ignore[attr-defined]
        return np.asarray(values)


class Coordinates(Mapping[str, Array]):
    """Checked coordinates by dimension. Those of a file are read only if they are looked up."""

    def __init__(self, given: Mapping[str, Array | StoredCoordinates]) -> None:
        self.given = given

    def __getitem__(self, dim: str) -> Array:
        return np.asarray(self.given[dim])

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)


def numeric_type(dtype: Any, name: str) -> DType:
    """The native form of a numeric type."""
    found: DType = np.dtype(dtype)
    if found.kind not in "biufc" or found.char in "gG":
        raise ArgumentError(
            f"{name!r} has type {found}; arrays hold numbers of up to double precision"
            + ", and several variables are given as a dict" * bool(found.names)
        )
    return found.newbyteorder("=")


def coordinate_values(values: Any, dim: str, length: int) -> Array | StoredCoordinates:
    """One plain value for each index."""
    if isinstance(values, StoredCoordinates) and len(values) == length:
        return values
    array = np.asarray(values)
    if array.dtype == object and all(isinstance(one, str) for one in array.flat):
        array = array.astype(str)
    if array.shape != (length,) or array.dtype.kind not in "biufmMSU" or not array.itemsize:
        raise ArgumentError(
            f"the coordinates of {dim!r} must be {length} numbers, times or strings"
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


class RawArray:
    """An array that lies in C order on a device."""

    def __init__(self, device: Device, offset: int, shape: Sequence[int], dtype: DType) -> None:
        self._device, self._offset, self.shape, self.dtype = device, offset, tuple(shape), dtype

    def __getitem__(self, box: Sequence[slice]) -> Array:
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        partial = [at for at, length in enumerate(values.shape) if length != self.shape[at]]
        inner = partial[-1] if partial else 0
        strides = [math.prod(self.shape[at + 1 :]) * self.dtype.itemsize for at in range(inner + 1)]
        starts = np.array(self._offset + box[inner].start * strides[inner])
        for part, stride in zip(box[:inner], strides, strict=False):
            starts = starts[..., None] + np.arange(part.start, part.stop) * stride
        run, index = values.shape[inner] * strides[inner], np.arange(starts.size)
        ranges = kernels.merge_ranges(starts.ravel(), index * run, np.full(starts.size, run))
        self._device.read_ranges(ranges, as_bytes(values))
        return values
