"""What only some files can do for a window. An `Access` derives from those that it offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array

POSITION = "\0position"
"""The column of flat C-order indices, which a scan gives if its file has `Boxes`."""


class Boxes(ABC):
    """The records are the elements of an array."""

    @abstractmethod
    def is_box(self, selection: Selection) -> bool:
        """Whether a selection's answer is a plain array, and loses nothing by not being records."""

    @abstractmethod
    def cut_box(self, selection: Selection, count: int) -> Sequence[Sequence[Any]]:
        """For each dimension, a selection's indices in parts, which make about `count` boxes."""

    @abstractmethod
    def read_dense(self, selection: Selection, tally: Tally, reuse: bool) -> Array:
        """The box that a selection leaves, masked where a condition on values fails."""


class Coordinates(ABC):
    """Dimensions have values, such as frequencies."""

    @abstractmethod
    def coordinates(self, name: str, selection: Selection) -> Array:
        """The values of a coordinate that a selection leaves."""


class Detail(ABC):
    """Values can be had at less precision or resolution."""

    @abstractmethod
    def check_detail(self, setting: str, value: int) -> None:
        """Raise unless a window can ask for this "precision" or "resolution"."""

    @abstractmethod
    def error_bound(self, selection: Selection) -> float:
        """The greatest relative error of the values that a selection returns."""


class Joins(ABC):
    """Each variable can be searched by itself."""

    @abstractmethod
    def joined_conditions(self, selection: Selection) -> list[str]:
        """The variables whose conditions are best answered apart, for `Selection.among`."""


class Labelled(ABC):
    """A window's records can be laid out on named axes."""

    @abstractmethod
    def to_dataset(self, window: Any) -> Any:
        """An `xarray.Dataset`."""
