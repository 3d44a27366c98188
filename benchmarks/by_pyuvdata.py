"""An astronomer's daily work as pyuvdata does it: on its own format, with its checks off."""

from pathlib import Path
from typing import Any

import astropy.utils.data
import numpy as np
from pyuvdata import UVData

from elfs.support.ndarrays import Array

astropy.utils.data.conf.allow_internet = False  # pyuvdata would look for a list of sites.

_UNCHECKED = {"run_check": False, "check_extra": False, "run_check_acceptability": False}


def read(path: Path, **selection: Any) -> Any:
    """It selects as it reads."""
    return UVData.from_file(str(path), **selection, **_UNCHECKED)


def write(data: Any, path: Path) -> None:
    """As UVH5, uncompressed."""
    data.write_uvh5(str(path), flags_compression=None, nsample_compression=None, **_UNCHECKED)


def average(source: Path, target: Path, times: int, channels: int) -> None:
    """Scan by scan, as it refuses a bin with two sources. Channels first is the quicker way."""
    (data := read(source)).frequency_average(n_chan_to_avg=channels)
    starts = np.flatnonzero(np.diff(data.phase_center_id_array)) + 1
    scans = []
    for rows in np.split(np.arange(data.Nblts), starts):
        scans.append(scan := data.select(blt_inds=rows, inplace=False, **_UNCHECKED))
        if scan.Ntimes > 1:
            scan.downsample_in_time(n_times_to_avg=times)
    write(scans[0].fast_concat(scans[1:], "blt", **_UNCHECKED), target)


def flag(path: Path, **selection: Any) -> None:
    """It reads and writes only the part."""
    whole, part = read(path, read_data=False), read(path, **selection)
    arrays = {"data_array": part.data_array, "nsample_array": part.nsample_array}
    flags = np.ones_like(part.flag_array)
    whole.write_uvh5_part(str(path), **arrays, flag_array=flags, check_header=False, **selection)


def flagged_by_antenna(path: Path) -> Array:
    """In the order of their numbers."""
    by_row = np.count_nonzero((data := read(path)).flag_array, axis=(1, 2))
    ends = np.append(data.ant_1_array, data.ant_2_array)
    return np.asarray(np.bincount(ends, np.tile(by_row, 2))[np.unique(ends)])


def statistics(path: Path) -> list[float]:
    """Those of the unflagged amplitudes."""
    kept = np.abs((data := read(path)).data_array)[~data.flag_array]
    return [len(kept), kept.mean(dtype=float), kept.std(dtype=float), kept.min(), kept.max()]
