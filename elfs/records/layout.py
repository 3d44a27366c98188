"""Which bytes of a record are stored together."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from elfs.errors import ArgumentError
from elfs.kernels.fields import join_pieces
from elfs.records.encodings import ENCODINGS, Encoding
from elfs.support.forks import cached_property
from elfs.support.limits import LARGEST_RECORD, MOST_DIMENSIONS, MOST_FIELDS
from elfs.support.ndarrays import Array, DType, names_of, offset_of

_WIDEST_NARROW_FIELD = 16
_WIDEST_ROW = 64
_BLOCK_BYTES = 512
_MOST_BLOCKS = 32


class Part(NamedTuple):
    """A run of bytes within one field."""

    field: str
    start: int
    length: int


Group = tuple[Part, ...]
"""Parts that are stored side by side, record after record."""


Shape = tuple[tuple[int, ...], ...]


def shape_of(dtype: DType) -> Shape:
    """What tells sections apart: the shapes of the fields that are arrays, by name."""
    return tuple(dtype[name].shape for name in sorted(names_of(dtype)) if dtype[name].shape)


def storable(dtype: DType) -> DType:
    """The packed, native-order form of a record type, if ELFS can store it."""
    names = names_of(dtype)
    if not names:
        raise ArgumentError(f"records must be a structured array with named fields, not {dtype}")
    if len(names) > MOST_FIELDS:
        raise ArgumentError(f"records have {len(names):,} fields, and the limit is {MOST_FIELDS:,}")
    for name in names:
        base, shape = dtype[name].base, dtype[name].shape
        too_precise = base.char in "gG"  # Long doubles differ from machine to machine.
        if base.kind not in "biufcmMSUV" or base.names or too_precise or not dtype[name].itemsize:
            raise ArgumentError(
                f"field {name!r} has type {dtype[name]}, which cannot be stored; "
                "use numbers of up to double precision, "
                "times or fixed-width strings, alone or in non-empty arrays"
            )
        if len(shape) > MOST_DIMENSIONS:
            raise ArgumentError(f"field {name!r} has more than {MOST_DIMENSIONS} dimensions")
    packed = np.dtype(
        [(name, dtype[name].base.newbyteorder("="), dtype[name].shape) for name in names]
    )
    if packed.itemsize > LARGEST_RECORD:
        raise ArgumentError(f"a record takes {packed.itemsize:,} bytes, and the limit is 256 MiB")
    return packed


def is_storable(dtype: DType) -> bool:
    """Whether `storable` accepts a type."""
    try:
        storable(dtype)
    except ArgumentError:
        return False
    return True


@attrs.frozen(slots=False)
class Layout:
    """A record type, divided into column groups. A field in no group is constant or derived."""

    dtype: DType
    groups: tuple[Group, ...]
    constants: Mapping[str, bytes]
    """For each field whose elements are all alike in every record, one such element."""

    encoded: Mapping[str, str] = attrs.Factory(dict)
    """The name of the encoding that a field gets, in any group of its own that suits it."""

    @classmethod
    def choose(
        cls,
        dtype: DType,
        axes: Sequence[str],
        constants: Mapping[str, bytes],
        derived: Collection[str],
        encoded: Mapping[str, str] | None = None,
    ) -> Self:
        """Group the fields so that a query reads little that it did not ask for.

        Narrow fields share a group while they fit a cache line; past that, only the axes do.
        Wide fields stand alone, and long arrays are cut into blocks.
        """
        stored = [name for name in names_of(dtype) if name not in constants and name not in derived]
        shared = [
            name for name in stored if name in axes or dtype[name].itemsize <= _WIDEST_NARROW_FIELD
        ]
        if sum(dtype[name].itemsize for name in shared) > _WIDEST_ROW:
            shared = [name for name in shared if name in axes]
        groups = [tuple(Part(name, 0, dtype[name].itemsize) for name in shared)]
        for name in stored:
            if name not in shared:
                groups += [(part,) for part in _blocks(name, dtype[name])]
        encoded = {name: one for name, one in (encoded or {}).items() if name in names_of(dtype)}
        return cls(dtype, tuple(groups), dict(constants), encoded)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `to_state`."""
        fields = [(str(name), str(code), tuple(shape)) for name, code, shape in state["fields"]]
        layout = cls(
            storable(np.dtype(fields)),
            tuple(tuple(Part(*part) for part in group) for group in state["groups"]),
            {name: bytes.fromhex(value) for name, value in state["constants"].items()},
            dict(state.get("encoded", {})),
        )
        covered = dict.fromkeys(layout.stored, 0)
        for name, start, length in (part for group in layout.groups for part in group):
            if start != covered[name] or length < 1 or type(start + length) is not int:
                raise ValueError(f"the parts of field {name!r} do not follow on")
            covered[name] += length
        sizes = [(size, layout.dtype[name].itemsize) for name, size in covered.items()]
        sizes += [(len(one), layout.dtype[n].base.itemsize) for n, one in layout.constants.items()]
        if not set(layout.encoded.values()) <= ENCODINGS.keys():
            raise ValueError("an encoding is unknown")
        if not all(layout.groups) or not covered or any(found != due for found, due in sizes):
            raise ValueError("the stored parts do not make up the fields")
        return layout

    def to_state(self) -> dict[str, Any]:
        """The layout as plain values."""
        return {
            "fields": [
                [name, self.dtype[name].base.str, self.dtype[name].shape]
                for name in names_of(self.dtype)
            ],
            "groups": self.groups,
            "constants": {name: value.hex() for name, value in self.constants.items()},
        } | ({"encoded": dict(self.encoded)} if self.encoded else {})

    @cached_property
    def widths(self) -> list[int]:
        """The bytes that one record takes in each group."""
        return [sum(part.length for part in group) for group in self.groups]

    @cached_property
    def encodings(self) -> dict[int, Encoding]:
        """Those of the groups that have one, by number. The keys, in the first, never do."""
        found = {
            number: ENCODINGS[self.encoded[name]].fitting(self.dtype[name], length)
            for number, ((name, _, length), *others) in enumerate(self.groups)
            if number and name in self.encoded and not others
        }
        return {number: encoding for number, encoding in found.items() if encoding}

    @cached_property
    def plain_width(self) -> int:
        """The bytes that one record takes in the groups without an encoding."""
        return sum(width for n, width in enumerate(self.widths) if n not in self.encodings)

    @cached_property
    def stored(self) -> dict[str, list[tuple[int, int, Part]]]:
        """For each stored field, the group and the offset within it of each of its parts."""
        homes: dict[str, list[tuple[int, int, Part]]] = {}
        for number, group in enumerate(self.groups):
            offset = 0
            for part in group:
                homes.setdefault(part.field, []).append((number, offset, part))
                offset += part.length
        return homes

    def storing(self, name: str) -> Self:
        """This layout with a constant field stored after all, in new groups at the end."""
        groups = (*self.groups, *((part,) for part in _blocks(name, self.dtype[name])))
        constants = {other: value for other, value in self.constants.items() if other != name}
        return type(self)(self.dtype, groups, constants, self.encoded)

    def cut(self, fields: Collection[str], elements: int) -> Self:
        """This layout with some fields, which stand alone, in blocks of about so many elements."""
        groups: list[Group] = []
        for group in self.groups:
            name, start, _ = group[0]
            if name not in fields:
                groups.append(group)
            elif not start:
                field = self.dtype[name]
                groups += [(part,) for part in _blocks(name, field, elements * field.base.itemsize)]
        return type(self)(self.dtype, tuple(groups), self.constants, self.encoded)

    def constant(self, name: str) -> Array:
        """A constant field's value, as an array of one element."""
        return np.frombuffer(self.constants[name], self.dtype[name].base)

    def pieces_from(self, dtype: DType, group: int) -> Array:
        """How to copy records of type `dtype` into a group, as `kernels.copy_rows` takes it."""
        pieces, offset = [], 0
        for name, start, length in self.groups[group]:
            pieces.append((offset_of(dtype, name) + start, offset, length))
            offset += length
        return join_pieces(pieces)


def _blocks(name: str, field: DType, block: int = 0) -> list[Part]:
    """Cut an array field along its last dimension, or between whole rows if those are short."""
    if not field.shape:
        return [Part(name, 0, field.itemsize)]
    element = field.base.itemsize
    row = field.shape[-1] * element
    block = block or max(_BLOCK_BYTES, field.itemsize // _MOST_BLOCKS, element)
    if row <= block:
        starts = list(range(0, field.itemsize, block // row * row))
    else:
        step = math.ceil(field.shape[-1] / math.ceil(row / block)) * element
        starts = [at + cut for at in range(0, field.itemsize, row) for cut in range(0, row, step)]
    ends = [*starts[1:], field.itemsize]
    return [Part(name, start, end - start) for start, end in zip(starts, ends, strict=True)]
