"""Writes a window of visibilities as UVH5."""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, BinaryIO

import numpy as np

from elfs.base.formats import Window
from elfs.errors import warn
from elfs.records.sources.distribution import kinds_of
from elfs.support.extras import require
from elfs.support.ndarrays import Array, names_of, running_total
from elfs.support.resources import MIB, Progress
from filetypes.formats.visibilities import numbering
from filetypes.formats.visibilities.bands import Bands
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.gathering import Rows, RowShape, as_index, gathered
from filetypes.formats.visibilities.translation import Translation
from filetypes.formats.visibilities.uvfits.carried import caution_without_tables
from filetypes.formats.visibilities.uvh5.cubes import limit_index_cache
from filetypes.formats.visibilities.uvh5.header import AIM, BY_ROW
from filetypes.formats.visibilities.uvh5.heading import put, write_description
from filetypes.formats.visibilities.uvh5.sheltering import ShelteredStream
from filetypes.interferometry.observation.description import Target
from filetypes.interferometry.observation.pointing import aims, placed
from filetypes.interferometry.observation.renumbering import Renumbering

_ROW_ORDER = "time", "subarray", "baseline", "source"
_MOST_ROWS_IN_A_CHUNK = 4096


def _can_state(source: Target) -> bool:
    return source.frame != "tete" and (source.equinox > 0 or bool(source.track))


class UVH5Writer:
    """A row has every window and polarization. Those that it lacks are flagged, with no samples."""

    def __init__(self, window: Window, single: bool) -> None:
        """`single` rounds data that the source held in double precision."""
        self._h5py = require("h5py", "hdf5")
        self._excerpt = excerpt = Excerpt(window, "UVH5")
        excerpt.check_polarizations("UVH5")
        excerpt.renumber(Renumbering(numbering.antenna_numbers(excerpt.observation)))
        self._bands = Bands(excerpt)
        self._translation = Translation(excerpt, "UVH5", _can_state, ["utc"])
        self._observation, dtype = self._translation.observation, excerpt.file.dtype
        self._edges = running_total(np.array([len(one.widths) for one in self._bands.windows]))
        usual = dict.fromkeys(
            [*self._observation.polarizations, *sorted(excerpt.polarizations, key=abs)]
        )
        self._hands = [code for code in usual if code in excerpt.polarizations]
        if self._observation.convention != "uvh5":
            self._hands.sort(key=abs)
        self._flexible = self._one_hand_each()
        self._has_aim = self._observation.convention == "uvh5" and {*AIM} <= {*names_of(dtype)}
        is_double = self._observation.is_double and not single
        self._types = {"visdata": "c16" if is_double else "c8", "flags": "?"}
        self._types["nsamples"] = dtype["weight"].base.str if self._has_aim else "f4"
        self._cell = int(self._edges[-1]), 1 if self._flexible else len(self._hands)

    def write(self, stream: BinaryIO, progress: Progress) -> None:
        """Write the whole file to a stream that can also be read."""
        excerpt, sheltered = self._excerpt, ShelteredStream(stream)
        for caution in (*excerpt.other_spectra("UVH5"), *caution_without_tables(excerpt, "UVH5")):
            warn(caution)

        def advance(done: int) -> None:
            sheltered.check()
            progress("Writing", done, excerpt.count)

        with self._h5py.File(sheltered, "w", rdcc_nbytes=0) as file:
            limit_index_cache(file)
            header = file.create_group("Header")
            write_description(header, placed(self._observation, "UVH5"), excerpt)
            put(header, self._spectrum() | self._write_rows(file, advance))
        sheltered.check()

    def _write_rows(self, file: Any, advance: Callable[[int], None]) -> dict[str, int]:
        """The answer is the counts that the header has of them."""
        shape = RowShape(
            _ROW_ORDER,
            ["inttim", "u", "v", "w", *(AIM if self._has_aim else ())],
            [self._observation.setup_field, "pol"],
            ["vis", "weight"],
            math.prod(self._cell) * sum(np.dtype(one).itemsize for one in self._types.values()),
        )
        empty = np.empty(0, self._excerpt.scalar_type([*shape.shared, *shape.lanes]))
        datasets = self._created(file, self._arrays(Rows(empty, empty, np.empty(0, int), [])))
        baselines: set[tuple[int, int]] = set()
        count, done, times, latest = 0, 0, 0, np.nan
        with closing(gathered(self._excerpt, shape)) as batches:
            for rows in batches:
                first, count = count, count + len(rows.leading)
                for name, values in (arrays := self._arrays(rows)).items():
                    datasets[name].resize(count, axis=0)
                    datasets[name][first:] = values
                distinct = rows.leading[kinds_of(rows.leading["baseline"])[0]]
                baselines.update(distinct[["ant1", "ant2"]].tolist())
                dates = arrays["Header/time_array"]
                times, latest = times + int((np.diff(dates, prepend=latest) != 0).sum()), dates[-1]
                advance(done := done + len(rows.scalars))
        antennas = len(set().union(*baselines))
        return {"Nblts": count, "Nbls": len(baselines), "Ntimes": times, "Nants_data": antennas}

    def _one_hand_each(self) -> list[int]:
        """The polarization of each window, if each has just one, and they differ."""
        examples = self._excerpt.examples()
        pairs = set(
            zip(self._bands.first(examples).tolist(), examples["pol"].tolist(), strict=True)
        )
        is_flexible = (
            len(self._hands) > 1 and len(pairs) == len(dict(pairs)) == len(self._edges) - 1
        )
        return [code for _, code in sorted(pairs)] if is_flexible else []

    def _spectrum(self) -> dict[str, Any]:
        windows, has_numbers = self._bands.windows, self._observation.setup_field == "spw"
        is_distinct = len(set(self._bands.setups)) == len(windows)
        numbers = self._bands.setups if has_numbers and is_distinct else range(len(windows))
        items = {"Nfreqs": self._cell[0], "Npols": self._cell[1], "Nspws": len(windows)}
        return items | {
            "spw_array": np.array(numbers),
            "flex_spw_id_array": np.repeat(numbers, np.diff(self._edges)),
            "freq_array": np.concatenate([one.frequencies for one in windows]),
            "channel_width": abs(np.concatenate([one.widths for one in windows])),
            "polarization_array": [0] if self._flexible else self._hands,
            **({"flex_spw_polarization_array": self._flexible} if self._flexible else {}),
        }

    def _created(self, file: Any, models: dict[str, Array]) -> dict[str, Any]:
        """The number of rows is not known until they have been gathered."""
        found = {}
        for name, model in models.items():
            cell = model.shape[1:]
            rows = MIB // (model.itemsize * int(np.prod(cell)))
            rows = max(1, min(rows, _MOST_ROWS_IN_A_CHUNK, self._excerpt.count // self._cell[1]))
            found[name] = file.create_dataset(
                name, data=model, maxshape=(None, *cell), chunks=(rows, *cell), fill_time="never"
            )
        return found

    def _arrays(self, rows: Rows) -> dict[str, Array]:
        """What they add to each dataset."""
        leading, delays = self._translation.rows(rows.leading)
        columns = {
            name: leading[field].astype("f8" if field in ("time", "inttim") else "i8")
            for field, name in BY_ROW.items()
        }
        columns["time_array"] += self._observation.reference_jd
        columns["uvw_array"] = np.c_[leading["u"], leading["v"], leading["w"]].astype("f8")
        columns |= dict(zip(AIM.values(), self._aim(leading), strict=True))
        cubes = self._cubes(rows, delays)
        return {f"Header/{name}": one for name, one in columns.items()} | {
            f"Data/{name}": one for name, one in zip(self._types, cubes, strict=True)
        }

    def _aim(self, leading: Array) -> list[Array]:
        if self._has_aim:
            return [np.ascontiguousarray(leading[field]) for field in AIM]
        examples, kinds = kinds_of(leading["time"], leading["source"])
        seen = aims(self._observation, leading["time"][examples], leading["source"][examples])
        return [values[kinds] for values in seen]

    def _cubes(self, rows: Rows, delays: Array | None) -> list[Array]:
        shape, translation = (len(rows.leading), *self._cell), self._translation
        vis, flags, samples = (np.zeros(shape, kind) for kind in self._types.values())
        flags[:] = True
        for lane in rows.lanes(self._bands.first(rows.scalars), rows.scalars["pol"]):
            first, records = int(self._bands.first(lane.example)[0]), lane.records
            at = as_index(lane.rows)
            bands = slice(first, first + records["vis"].shape[1])
            hand = 0 if self._flexible else self._hands.index(lane.example["pol"][0])
            place = at, slice(self._edges[bands.start], self._edges[bands.stop]), hand
            frequencies = np.concatenate([one.frequencies for one in self._bands.windows[bands]])
            values, weights = (
                records[name].reshape(len(records), -1) for name in ("vis", "weight")
            )
            with np.errstate(over="ignore"):
                vis[place] = translation.vis(values, frequencies, delays, at)
                flags[place], samples[place] = translation.flags(weights), abs(weights)
        return [vis, flags, samples]
