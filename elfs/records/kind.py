"""What a record type declares, as a value that can be passed to those who write its files."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from elfs.records.derived import Derived
from elfs.records.placement import Placement
from elfs.records.reads import Pattern, Read
from elfs.support.ndarrays import DType


class Kind(NamedTuple):
    """The attributes of a `RecordFile` class that have these names, but for an underscore."""

    type_name: str
    placement_type: type[Placement] | None
    default_axes: tuple[str, ...]
    aliases: Mapping[str, str]
    derived_fields: Mapping[str, Derived]
    field_encodings: Callable[[DType], Mapping[str, str]]
    check_header: Callable[[Mapping[str, Any], DType], None]
    field_dimensions: Mapping[str, tuple[str, ...]]
    keys_of_reads: Callable[[Sequence[str]], Mapping[str, str]]
    typical_reads: Callable[[Sequence[Pattern], Mapping[str, int]], list[Read]]
