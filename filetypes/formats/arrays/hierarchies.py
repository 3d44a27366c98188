"""Arrays from HDF5, netCDF and Zarr, each through its own library."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from elfs.arrays.datasets import bare_source, groups_source, is_numeric, warn_of_left_out
from elfs.arrays.sources import LONE_VARIABLE, ArraySource
from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError, CorruptFileError, FormatError, warn
from elfs.records.sources.base import Source
from elfs.support.extras import require
from filetypes.formats.arrays.hdf5_tables import ASTROPY_NOTES, is_table, table_source

_TIMES_AS_STORED = {"decode_times": False, "decode_timedelta": False}
"""One variable whose times xarray cannot decode would keep it from opening the file."""


def _groups(path: str, held: ExitStack, **options: Any) -> dict[str, Any]:
    """An xarray Dataset for each, by its path."""
    opened = require("xarray", "xarray").open_groups(
        path, cache=False, **_TIMES_AS_STORED, **options
    )
    for dataset in opened.values():
        held.callback(dataset.close)
    return {name.strip("/"): dataset for name, dataset in opened.items()}


def netcdf_source(path: str, label: str, options: ReadOptions, held: ExitStack) -> ArraySource:
    """netCDF 3 or 4."""
    require("netCDF4", "xarray")
    try:
        groups = _groups(path, held, engine="netcdf4")
    except (OSError, ValueError) as error:
        raise FormatError(f"{label} cannot be read as netCDF: {error}") from error
    with open(path, "rb") as file:  # The library reads a classic file's missing end as zeros.
        sizes = [
            v.size * np.dtype(v.encoding.get("dtype", "u1")).itemsize
            for v in groups[""].variables.values()
        ]
        if file.read(3) == b"CDF" and sum(sizes) > os.path.getsize(path):
            raise CorruptFileError(f"{label} is cut short: its variables take {sum(sizes):,} bytes")
    return groups_source(groups, options, label)


def hdf5_source(
    path: str, label: str, options: ReadOptions, held: ExitStack
) -> ArraySource | Source:
    """Plain HDF5, with each array or table named by its path; or netCDF 4, a kind of it."""
    h5py, arrays, links = require("h5py", "hdf5"), {}, []
    try:
        top = held.enter_context(h5py.File(path, "r"))
        top.visititems(
            lambda name, one: arrays.update({name: one} if isinstance(one, h5py.Dataset) else {})
        )
        top.visititems_links(
            lambda name, one: links.extend([name] * isinstance(one, h5py.ExternalLink))
        )
    except (OSError, RuntimeError) as error:
        raise FormatError(f"{label} is cut short or damaged: {error}") from error
    arrays = {name: one for name, one in arrays.items() if not name.endswith(ASTROPY_NOTES)}
    if links and not options.variable:
        warn(f"{label}: {', '.join(links)} are links to other files, and are left out")
    if (table := _chosen_table(arrays, options, label)) is not None:
        return table_source(top, table, options, label)
    if "_NCProperties" in top.attrs or any("_Netcdf4Dimid" in a.attrs for a in arrays.values()):
        top.close()
        return netcdf_source(path, label, options, held)
    return bare_source(arrays, top, options, label)


def _chosen_table(arrays: Mapping[str, Any], options: ReadOptions, label: str) -> str | None:
    """The one that is asked for; or the longest, if records are wanted or there are no arrays."""
    tables = [name for name, one in arrays.items() if is_table(one)]
    if asked := [name.strip("/") for name in options.variable]:
        if len(asked) > 1 and not set(asked).isdisjoint(tables):
            raise ArgumentError(f"a table of {label} is converted alone, unlike {asked}")
        return asked[0] if asked[0] in tables else None
    if not tables or (any(map(is_numeric, arrays.values())) and not options.wants_records):
        return None
    longest = max(tables, key=lambda name: len(arrays[name]))
    warn_of_left_out({"beside the table " + longest: arrays.keys() - {longest}}, label)
    return longest


def zarr_source(path: str, options: ReadOptions, held: ExitStack) -> ArraySource:
    """A Zarr array or group. One that xarray wrote is decoded by xarray."""
    zarr = require("zarr", "zarr")
    try:
        top = zarr.open(path, mode="r")
    except (OSError, ValueError) as error:
        raise FormatError(f"{path} cannot be read as Zarr: {error}") from error
    if not hasattr(top, "members"):
        return bare_source({LONE_VARIABLE: top}, top, options, path)
    arrays = {name: one for name, one in top.members(max_depth=None) if hasattr(one, "shape")}
    named = {
        name: getattr(one.metadata, "dimension_names", None) or one.attrs.get("_ARRAY_DIMENSIONS")
        for name, one in arrays.items()
        if one.shape
    }
    homes = {name: name.rpartition("/")[0] for name in arrays}
    bare = {homes[name] for name, dims in named.items() if not dims}
    labelled = {homes[name] for name in named} - bare
    if not labelled or any(homes.get(name.strip("/")) in bare for name in options.variable):
        return bare_source(arrays, top, options, path)
    xarray, groups = require("xarray", "zarr"), {}
    for home in sorted({"", *labelled} - bare):
        groups[home] = xarray.open_zarr(
            path, group=home or None, chunks=None, consolidated=False, **_TIMES_AS_STORED
        )
        held.callback(groups[home].close)
    if not options.variable:
        others = {name for name, home in homes.items() if home not in groups}
        warn_of_left_out({"without named dimensions": others}, path)
    return groups_source(groups, options, path)
