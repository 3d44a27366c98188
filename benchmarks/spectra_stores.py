"""One observation's spectra, held by ELFS and by each peer.

Peers are told which rows to read, and so read no times or antennas. ELFS is given a window.
"""

import json
import subprocess
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tensorstore
import zarr
from casacore import tables

import elfs
from benchmarks.measure import Timed, drop_from_page_cache
from elfs.support.ndarrays import Array

CHUNK = 8, 32, 32, 4

_POLS = -1, -3, -4, -2  # The codes of RR, RL, LR and LL, in the order of a Measurement Set.
_TIMES_IN_A_BAND = 32
_ARCAE = Path(__file__).parents[1] / ".venv-arcae" / "bin" / "python"


class Read(NamedTuple):
    """Some of an array of times x baselines x channels x polarizations."""

    times: slice
    baselines: slice | Array
    channels: slice
    pols: slice

    def rows(self, baselines: int) -> slice | Array:
        """Those of a table that has all the baselines of each time in turn."""
        first, stop = self.times.start * baselines, self.times.stop * baselines
        if not isinstance(self.baselines, slice):
            return (np.arange(first, stop, baselines)[:, None] + self.baselines).ravel()
        is_one = self.baselines.stop - self.baselines.start == 1
        return slice(first + self.baselines.start, stop, baselines if is_one else 1)


class Store(ABC):
    """An open file."""

    path: Path

    @abstractmethod
    def read(self, wanted: Read) -> Any:
        """The part that is timed."""

    def values(self, wanted: Read) -> Array:
        """What that gives, in the array's order."""
        return np.asarray(self.read(wanted))

    def forget(self) -> None:  # noqa: B027
        """Let go of any data held in memory, but keep metadata."""

    def chill(self) -> None:
        """Make the next read go to the disk."""
        self.forget()
        drop_from_page_cache(self.path)

    def close(self) -> None:  # noqa: B027
        """End any process of its own."""


class Elfs(Store):
    """With checksums, as always, and no page cache."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, elfs.open(path, cache=0)
        keys = elfs.QueryWindow(self.file).columns("time", "baseline", "ant1", "ant2").read()
        self._times = np.unique(keys["time"]).tolist()
        baselines, firsts = np.unique(keys["baseline"], return_index=True)
        self._baselines, self._ends = baselines.tolist(), keys[["ant1", "ant2"]][firsts].tolist()
        self._channels = self.file.dtype["vis"].shape[1]

    def window(self, wanted: Read) -> Any:
        """As a user would set it."""
        window, (times, baselines, channels, pols) = elfs.QueryWindow(self.file), wanted
        if times.stop - times.start < len(self._times):
            window.set("time", self._times[times.start], self._times[times.stop - 1])
        if not isinstance(baselines, slice):
            (antenna,) = set(self._ends[baselines[0]]) & set(self._ends[baselines[-1]])
            window.set("antenna", antenna)
        elif baselines.stop - baselines.start == 1:
            window.set("baseline", self._baselines[baselines.start])
        if channels.stop - channels.start < self._channels:
            window.set("channel", channels.start, channels.stop - 1)
        if pols.stop - pols.start == 1:
            window.set("pol", _POLS[pols.start])
        return window.columns("vis")

    def read(self, wanted: Read) -> Any:
        return self.window(wanted).read()

    def values(self, wanted: Read) -> Array:
        keys = self.window(wanted).columns("time", "baseline", "pol").read()
        order = np.lexsort(
            [(keys["pol"][:, None] == _POLS).argmax(1), keys["baseline"], keys["time"]]
        )
        vis = self.read(wanted)["vis"][order, 0]
        pols = wanted.pols.stop - wanted.pols.start
        return np.asarray(vis.reshape(-1, pols, vis.shape[1]).transpose(0, 2, 1))

    def close(self) -> None:
        self.file.close()


class Casacore(Store):
    """A Measurement Set through python-casacore."""

    def __init__(self, path: Path, baselines: int) -> None:
        self.path, self._baselines, self._table = path, baselines, None
        self.forget()

    def forget(self) -> None:
        self.close()
        self._table = tables.table(str(self.path), ack=False, lockoptions="usernoread")
        self._cell = self._table.getcell("DATA", 0).shape  # type: ignore[attr-defined]

    def read(self, wanted: Read) -> Any:
        table: Any = self._table
        rows, cell = wanted.rows(self._baselines), (wanted.channels, wanted.pols)
        if isinstance(rows, slice):
            count = len(range(rows.start, rows.stop, rows.step))
            where = {"startrow": rows.start, "nrow": count, "rowincr": rows.step}
        else:
            table, count, where = table.selectrows(rows), len(rows), {}
        out = np.empty((count, *(cut.stop - cut.start for cut in cell)), np.complex64)
        if out.shape[1:] == self._cell:
            table.getcolnp("DATA", out, **where)
        else:
            ends = [cut.start for cut in cell], [cut.stop - 1 for cut in cell]
            table.getcolslicenp("DATA", out, *ends, **where)
        return out

    def close(self) -> None:
        if self._table is not None:
            self._table.close()


class Arcae(Store):
    """The same through arcae, in a process that times itself."""

    def __init__(self, path: Path, baselines: int) -> None:
        self.path, self._baselines = path, baselines
        command = [_ARCAE, "-P", Path(__file__).with_name("arcae_program.py"), path]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            list(map(str, command)), stdin=pipe, stdout=pipe, text=True
        )

    def _ask(self, indices: Any, saved: str | None = None) -> float:
        assert self._process.stdout is not None
        print(json.dumps([indices, saved]), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    def read(self, wanted: Read, saved: str | None = None) -> Any:
        rows = wanted.rows(self._baselines)
        if isinstance(rows, slice) and rows.step > 1:
            rows = np.arange(rows.start, rows.stop, rows.step)
        indices = [
            {"start": one.start, "stop": one.stop} if isinstance(one, slice) else one.tolist()
            for one in (rows, wanted.channels, wanted.pols)
        ]
        return Timed(self._ask(indices, saved), None)

    def values(self, wanted: Read) -> Array:
        self.read(wanted, str(saved := self.path.with_name("arcae.npy")))
        found = np.load(saved)
        saved.unlink()
        return np.asarray(found)

    def forget(self) -> None:
        self._ask(None)

    def close(self) -> None:
        self._process.communicate()


class HDF5(Store):
    """Chunks of four dimensions, through h5py."""

    _JOINED_ALONG = 1

    def __init__(self, path: Path, array: Array) -> None:
        self.path, self._baselines = path, array.shape[1]
        if not path.exists():
            with h5py.File(path, "w") as file:
                self._write(file, array)
        self._file = h5py.File(path)
        self.forget()

    def _write(self, file: Any, array: Array) -> None:
        file.create_dataset("Data/visdata", data=array, chunks=CHUNK)

    def forget(self) -> None:
        self._data: Any = None  # Its cache of chunks goes with it.
        self._data = self._file["Data/visdata"]

    def read(self, wanted: Read) -> Any:
        if isinstance(wanted.baselines, slice):
            return self._data[tuple(wanted)]
        runs = np.split(wanted.baselines, np.flatnonzero(np.diff(wanted.baselines) > 1) + 1)
        return [self._data[:, run[0] : run[-1] + 1] for run in runs]  # Far quicker than a list.

    def values(self, wanted: Read) -> Array:
        found = self.read(wanted)
        return np.concatenate(found, self._JOINED_ALONG) if isinstance(found, list) else found

    def close(self) -> None:
        self._file.close()


class UVH5(HDF5):
    """The data set of a UVH5 file, chunked as pyuvdata does it, and read by h5py alone."""

    _JOINED_ALONG = 0

    def _write(self, file: Any, array: Array) -> None:
        file.create_dataset("Data/visdata", data=array.reshape(-1, *array.shape[2:]), chunks=True)

    def read(self, wanted: Read) -> Any:
        if isinstance(wanted.baselines, slice):
            return self._data[wanted.rows(self._baselines), wanted.channels, wanted.pols]
        # Whole bands of times are quicker than a list of rows, or a stride for each baseline.
        step, cell = _TIMES_IN_A_BAND * self._baselines, self._data.shape[1:]
        bands = (self._data[at : at + step] for at in range(0, len(self._data), step))
        return [band.reshape(-1, self._baselines, *cell)[:, wanted.baselines] for band in bands]


class TensorStore(Store):
    """The chunks of `HDF5` as Zarr 3."""

    def __init__(self, path: Path, array: Array) -> None:
        self.path = path
        if not path.exists():
            zarr.create_array(path, data=array, chunks=CHUNK, compressors=None)
        where = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path)}}
        self._data = tensorstore.open(where, read=True).result()

    def read(self, wanted: Read) -> Any:
        return self._data[tuple(wanted)].read().result()
