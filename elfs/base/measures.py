"""What statistics and plots can take from a batch of records.

A *sample* is an element of an array field, or else a whole record. All the arrays given for a batch
broadcast against each other once their first axis is that of the records, as `aligned` makes it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from elfs.errors import ArgumentError, UnknownKeyError
from elfs.selecting.keys import Names, suggest
from elfs.support.ndarrays import Array, DType, names_of

_LONGITUDES = "ra", "raj2000", "ra_icrs", "radeg", "glon", "elon"


class Quantity(NamedTuple):
    """Numbers that are computed from a batch with these fields. NaN leaves a sample out."""

    label: str
    fields: tuple[str, ...]
    compute: Callable[[Array], Array]
    is_date: bool = False
    """Whether they are days since 1970."""
    is_reversed: bool = False
    """Whether they grow to the east, which on the sky is to the left."""
    scaled_unit: str = ""
    """A unit that the label lacks, as a picture gives it a prefix."""


class Grouping(NamedTuple):
    """Labels for samples. A sample may have several, as a visibility has two antennas."""

    fields: tuple[str, ...]
    labels: Callable[[Array], list[Array]]
    """The samples' first labels, and any second. One that repeats the first does not count."""
    name_of: Callable[[Any], str] | None = None
    """For labels that have names."""
    rank: Callable[[Array], Array] = np.asarray
    """What to list the labels by."""


class Marks(NamedTuple):
    """Masks of samples. None stands for all."""

    selected: Array | None = None
    usable: Array | None = None
    """Those that are selected and not flagged."""


class Measures:
    """Those of any file: its fields. A type may add more, and may have flags."""

    marked_by: tuple[str, ...] = ()
    """The fields that `marks` needs."""

    def __init__(
        self, dtype: DType, fields: Names[str], units: Mapping[str, str], nulls: Mapping[str, int]
    ) -> None:
        self._dtype, self._fields, self._units, self._nulls = dtype, fields, units, nulls
        self.quantities: dict[str, Callable[[], Quantity]] = {}
        self.groupings: dict[str, Callable[[], Grouping]] = {}
        """These two are the type's own, by name. They come before any field of that name."""

    def marks(self, batch: Array) -> Marks:
        """Which samples count."""
        return Marks()

    def quantity(self, name: str) -> Quantity:
        """A field, or one of the type's own. Complex numbers give their modulus."""
        field = self._named(name, self.quantities)
        return self.quantities[field]() if field in self.quantities else self.plain(field)

    def plain(self, field: str) -> Quantity:
        """A field as it is stored."""
        kind, null = self._dtype[field].base.kind, self._nulls.get(field)
        if kind in "SUV":
            raise ArgumentError(f"{field!r} is not a number")

        def compute(batch: Array) -> Array:
            values = batch[field]
            if kind in "mM":
                span = values - np.datetime64(0, "D") if kind == "M" else values
                return np.asarray(span / np.timedelta64(1, "D" if kind == "M" else "s"))
            values = np.abs(values) if kind == "c" else values
            return values if null is None else np.where(values == null, np.nan, values)

        unit = "s" if kind == "m" else self._units.get(field)
        label = f"{field} ({unit})" if unit else field
        return Quantity(label, (field,), compute, kind == "M", is_longitude(field))

    def grouping(self, name: str) -> Grouping:
        """A scalar field, or one of the type's own."""
        field = self._named(name, self.groupings)
        if field in self.groupings:
            return self.groupings[field]()
        if self._dtype[field].shape or self._dtype[field].kind in "cV":
            raise ArgumentError(f"{field!r} is an array or has no order, so it makes no groups")
        return Grouping((field,), lambda batch: [batch[field]])

    def _named(self, name: str, own: Mapping[str, object]) -> str:
        if name in self._fields or not isinstance(name, str):
            return self._fields[name]
        if name.lower() not in own:
            known = [*own, *names_of(self._dtype)]
            raise UnknownKeyError(f"nothing is named {name!r}; {suggest(name, known)}")
        return name.lower()


def is_longitude(name: str) -> bool:
    """Whether a field or a dimension of this name is a longitude on the sky."""
    return name.lower().strip("_") in _LONGITUDES


def aligned(*arrays: Array) -> list[Array]:
    """With further axes of length 1 at the end, so that all have as many."""
    depth = max(one.ndim for one in arrays)
    return [one.reshape(one.shape + (1,) * (depth - one.ndim)) for one in arrays]


def unrepeated(values: Array) -> Array:
    """Without the repeats of an array that has been broadcast."""
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]


def distinct(values: Array) -> Array:
    """Ascending."""
    return np.unique(unrepeated(values))


def fitted(mask: Array | None, *values: Array) -> Array | None:
    """A mask of samples for values that may stand for several: whether it has any of those."""
    if mask is None:
        return None
    mask, *others = aligned(mask, *values)
    shared = [at for at in range(1, mask.ndim) if all(one.shape[at] == 1 for one in others)]
    return np.asarray(mask.any(tuple(shared), keepdims=True)) if shared else mask


def as_rows(*arrays: Array) -> list[Array]:
    """Tables with the same rows, each as wide as the widest or else of one column."""
    own = aligned(*arrays)
    try:
        shape = np.broadcast_shapes(*(one.shape for one in own))
    except ValueError:
        raise ArgumentError("those are arrays of different sizes") from None
    # The fewer the rows, the less each sample costs.
    cut = next(
        at
        for at in range(1, len(shape) + 1)
        if all(one.shape[at:] == shape[at:] or max(one.shape[at:]) == 1 for one in own)
    )
    rows = int(np.prod(shape[:cut]))
    return [np.broadcast_to(one, shape[:cut] + one.shape[cut:]).reshape(rows, -1) for one in own]
