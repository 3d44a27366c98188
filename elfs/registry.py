"""File types by the name that their files store. A file's own words are never imported."""

from collections.abc import Callable
from typing import Any

from elfs.errors import ArgumentError, FormatError

_types: dict[str, type[Any]] = {}
_loaders: dict[str, Callable[[], object]] = {}


def register(name: str, file_type: type[Any]) -> None:
    """Claim a name. Running the same class statement again, as notebooks do, replaces the class."""
    if (
        name in _loaders
        and name not in _types
        and not file_type.__module__.startswith("filetypes.")
    ):
        _loaders[name]()
    holder = _types.get(name, file_type)
    if _origin(holder) != _origin(file_type):
        raise ArgumentError(
            f"the file type name {name!r} belongs to {_origin(holder)}; "
            f"give {_origin(file_type)} another with `class ...(..., type_name='...')`"
        )
    _types[name] = file_type


def announce(name: str, load: Callable[[], object]) -> None:
    """Promise that calling `load` registers the type `name`."""
    _loaders[name] = load


def knows(name: str) -> bool:
    """Whether a type of this name is registered or announced."""
    return name in _types or name in _loaders


def lookup(name: str, path: str) -> type[Any]:
    """The class that reads the file at `path`, which names its type `name`."""
    if name not in _types and name in _loaders:
        _loaders[name]()
    if name not in _types:
        raise FormatError(
            f"{path} is of type {name!r}, which is not registered; "
            "import the module that defines that class before opening the file"
        )
    return _types[name]


def _origin(file_type: type[Any]) -> str:
    return f"{file_type.__module__}.{file_type.__qualname__}"
