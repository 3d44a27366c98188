"""Values that are computed from stored fields."""

from collections.abc import Callable
from typing import NamedTuple

from elfs.support.ndarrays import Array


class Derived(NamedTuple):
    """A field that is computed from a stored scalar field, and so takes no space.

    The file lists the distinct values of the source, which should be few, and turns a condition
    on the derived field into one on the source.
    """

    source: str
    compute: Callable[[Array], Array]
