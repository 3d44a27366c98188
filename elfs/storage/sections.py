"""Several data sets in one container, under one commit.

Section 0 is the container itself. Each other has a `state` of its own within the container's, and
tables whose names have a prefix. Code that is given one cannot tell it from a container.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from elfs.storage.container import Container

_Whole = TypeVar("_Whole", bound=Container)

_BY_NAME = {
    "full_name",
    "table",
    "has_table",
    "blob",
    "chunks",
    "write_table",
    "write_sparse_table",
    "write_blob",
}
_INHERITED = "axes", "placement_options", "access"


def count_sections(container: Container) -> int:
    """At least one."""
    return 1 + len(container.state.get("sections", ()))


def section_of(container: _Whole, number: int) -> _Whole:
    """One of the container's sections."""
    return cast(_Whole, _View(container, number)) if number else container


def add_section(writer: _Whole) -> _Whole:
    """A new, empty one."""
    state = {key: writer.state[key] for key in _INHERITED if key in writer.state}
    writer.state.setdefault("sections", []).append(state)
    return section_of(writer, count_sections(writer) - 1)


class _View:
    def __init__(self, container: Container, number: int) -> None:
        self._container, self._prefix = container, f"section {number} "
        self.state = container.state["sections"][number - 1]

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._container, name)
        return partial(self._prefixed, found) if name in _BY_NAME else found

    def _prefixed(self, method: Callable[..., Any], name: str, *others: Any, **more: Any) -> Any:
        return method(self._prefix + name, *others, **more)
