"""`xarray.open_dataset(path, engine="elfs")`."""

import os
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint, CachingFileManager
from xarray.core import indexing

from elfs.arrays.calendars import as_dates, decoded
from elfs.arrays.file import ArrayFile
from elfs.arrays.keys import BY_COORDINATE
from elfs.base.snapshot import Snapshot
from elfs.errors import ArgumentError
from elfs.selecting.runs import Indices, indices_in
from elfs.storage.slots import MAGIC


class _Lease:
    """What xarray keeps in its cache of open files, in this process or on a worker.

    xarray closes whatever leaves that cache, even while another thread reads it. So the file is
    closed only when the cache and all readers have let go, and is opened again in the same state.
    """

    def __init__(self, snapshot: Snapshot, mode: str) -> None:
        self.snapshot = snapshot
        self.file: ArrayFile = snapshot.reopen()
        weakref.finalize(self, self.file.close)

    def close(self) -> None:
        pass


class _LazyVariable(BackendArray):  # type: ignore[misc]
    def __init__(self, manager: Any, file: ArrayFile, name: str) -> None:
        self._manager, self._name = manager, name
        self.shape, self.dtype = file.shape, file.variables[name]

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        extent, rearrangings = zip(*map(_ascending, key, self.shape), strict=True)
        lease = self._manager.acquire()
        with lease.snapshot.reading():
            values = lease.file.internals.read_variables([self._name], extent)
        for at in reversed(range(len(key))):
            values = values[(slice(None),) * at + (rearrangings[at],)]
        return values


def _ascending(key: Any, length: int) -> tuple[Indices, Any]:
    """The indices to read along one dimension, and the key that puts them as they were asked."""
    if isinstance(key, slice):
        chosen = range(length)[key]
        direction = slice(None, None, 1 if chosen.step > 0 else -1)
        return indices_in(chosen[direction]), direction
    wanted = np.asarray(key) % length
    indices, places = np.unique(wanted, return_inverse=True)
    return indices, slice(None) if np.array_equal(indices, wanted) else places.reshape(wanted.shape)


def _as_stored(file: ArrayFile, manager: Any, has_times_as_numbers: bool) -> Any:
    """The file as a Dataset that xarray has yet to decode."""
    attributes: dict[str, dict[str, Any]] = file.header.get("attributes", {})

    def described(name: str, key: str) -> dict[str, Any]:
        return _for_netcdf(attributes.get(name, {})) | (
            {"units": file.units[key]} if key in file.units else {}
        )

    def coordinate(dim: str, values: Any) -> Any:
        encoding = file.header.get("time_encodings", {}).get(dim, {})
        found = xarray.Variable(
            dim, as_dates(values, encoding), described(dim, dim + BY_COORDINATE), encoding
        )
        is_encoded = has_times_as_numbers and "units" in encoding
        return xarray.coders.CFDatetimeCoder().encode(found, dim) if is_encoded else found

    chunks = {"preferred_chunks": dict(zip(file.dims, file.unit_shape, strict=True))}
    variables = {
        name: xarray.Variable(
            file.dims,
            indexing.LazilyIndexedArray(_LazyVariable(manager, file, name)),
            described(name, name),
            chunks,
        )
        for name in file.variables
    }
    coords = {dim: coordinate(dim, values) for dim, values in file.coords.items()}
    about = attributes.get("", file.header.get("fits", {}))
    return xarray.Dataset(variables, coords, _for_netcdf(about))


def _group_of(dataset: Any, path: str, file: ArrayFile) -> Any:
    """The variables that came from one group of the source, by their names there."""
    attributes = file.header.get("attributes", {})
    own = {n: n.rpartition("/")[2] for n in file.variables if n.rpartition("/")[0] == path}
    if path and not any(name.startswith(f"{path}/") for name in file.variables):
        raise ArgumentError(f"{file.path} has no variable in a group {path!r}")
    dataset = dataset[list(own)].rename_vars(own)
    dataset.attrs = _for_netcdf(attributes.get(path, {})) if path else dataset.attrs
    return dataset


def _for_netcdf(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """It has no booleans or nulls."""
    return {k: int(v) if isinstance(v, bool) else v for k, v in attributes.items() if v is not None}


def _can_be_dated(variable: Any) -> bool:
    """Not if it counts in such as months, for which xarray would refuse the whole file."""
    probe = xarray.Variable("time", [0], variable.attrs)
    return " since " not in str(probe.attrs.get("units")) or decoded(probe) is not probe


class Backend(BackendEntrypoint):  # type: ignore[misc]
    """Values are read only when they are used."""

    description = "Open ELFS array files"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        use_cftime: bool | None = None,
        concat_characters: bool = True,
        decode_coords: Any = True,
        group: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """The file as a Dataset, which keeps the state that it opened wherever it is sent."""
        if isinstance(filename_or_obj, str | os.PathLike):
            filename_or_obj = os.path.expanduser(filename_or_obj)
        with ArrayFile.open(filename_or_obj, storage_options=storage_options or None) as first:
            manager = CachingFileManager(_Lease, Snapshot.of(first), mode="r")
            lease = manager.acquire()
        as_numbers = decode_times is not True or bool(use_cftime)
        dataset = _as_stored(lease.file, manager, as_numbers)
        if group is not None:
            dataset = _group_of(dataset, group.strip("/"), lease.file)
        if decode_times is True:
            decode_times = {name: _can_be_dated(one) for name, one in dataset.variables.items()}
        dataset = xarray.decode_cf(
            dataset,
            drop_variables=drop_variables,
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_timedelta=decode_timedelta,
            use_cftime=use_cftime,
            concat_characters=concat_characters,
            decode_coords=decode_coords,
        )
        dataset.set_close(manager.close)
        return dataset

    def open_groups_as_dict(self, filename_or_obj: Any, **options: Any) -> dict[str, Any]:
        """A Dataset for each group that has variables, and for those above."""
        with self.open_dataset(filename_or_obj, **options) as whole:
            paths = [f"/{name}" for name in whole.variables]
        homes = {path[:at] or "/" for path in paths for at, mark in enumerate(path) if mark == "/"}
        return {
            one: self.open_dataset(filename_or_obj, group=one, **options) for one in sorted(homes)
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> Any:
        """Those as a tree."""
        groups = self.open_groups_as_dict(filename_or_obj, **options)
        tree = xarray.DataTree.from_dict(groups)
        for home, dataset in groups.items():
            tree[home].set_close(dataset.close)
        return tree

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Goes by content."""
        if isinstance(filename_or_obj, str | os.PathLike):
            with suppress(OSError), open(filename_or_obj, "rb") as file:
                return file.read(len(MAGIC)) == MAGIC
        return False
