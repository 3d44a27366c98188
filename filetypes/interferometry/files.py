"""PLOP files of visibilities."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from elfs.arrays import Array, DType, names_of
from elfs.errors import ArgumentError
from elfs.intervals import Intervals
from elfs.keys import Key
from elfs.records.projection import Derived
from elfs.resources import MIB
from elfs.selection import Selection
from elfs.storage.cache import CachePolicy
from filetypes.interferometry import keys
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.plop.file import PLOPFile

SIDE_TABLES = "fits extensions"
PRIMARY_HEADER = "fits header"


class IFPLOPFile(PLOPFile):
    """Interferometry data: one record for each row and polarization of an observation."""

    default_axes = ("time", "baseline", "pol")
    aliases: ClassVar[Mapping[str, str]] = {"polarization": "pol"}
    derived_fields: ClassVar[Mapping[str, Derived]] = {
        "ant1": Derived("baseline", first_antenna),
        "ant2": Derived("baseline", second_antenna),
    }
    field_dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "vis": ("if", "channel"),
        "weight": ("if", "channel"),
    }

    @classmethod
    def type_for(cls, dtype: DType) -> type["IFPLOPFile"]:
        """The line type for spectra, and the continuum type for single channels."""
        missing = {"time", "baseline", "pol", "vis", "weight"}.difference(names_of(dtype))
        if missing:
            raise ArgumentError(f"visibility records need the fields {sorted(missing)} as well")
        if len(dtype["vis"].shape) != 2 or dtype["weight"].shape != dtype["vis"].shape:
            raise ArgumentError("'vis' and 'weight' must both have the shape (IFs, channels)")
        if cls is not IFPLOPFile:
            return cls
        return IFLinePLOPFile if dtype["vis"].shape[1] > 1 else IFContPLOPFile

    def side_tables(self) -> Any:
        """The source's primary header and all its tables, as an astropy `HDUList` without data."""
        from filetypes.formats.fits_hdus import without_data

        if not self.container.has_table(PRIMARY_HEADER):
            raise ArgumentError(f"{self.path} was not converted from FITS, so it has no tables")
        return without_data(self.container.blob(PRIMARY_HEADER), self.container.blob(SIDE_TABLES))

    def describe(self) -> dict[str, str]:
        from filetypes.interferometry.summary import summarize

        if self.header.get("convention") is None:
            return super().describe()
        times = self.placement.extent("time")
        return summarize(self.header, times, self.values_of("baseline"), self._setups)

    def define_keys(self) -> dict[str, Key]:
        plain = super().define_keys()

        def header() -> Mapping[str, Any]:
            return self.header

        antenna = keys.AntennaKey("antenna", np.dtype(np.int64), header)
        special: list[Key] = [
            antenna,
            keys.TimeKey(self.dtype["time"], header),
            keys.BaselineKey(self.dtype["baseline"], antenna, lambda: self.values_of("baseline")),
            keys.NamedKey("pol", self.dtype["pol"], "polarization"),
            keys.FrequencyKey(),
        ]
        special += [
            keys.AntennaKey(n, self.dtype[n], header) for n in ("ant1", "ant2") if n in plain
        ]
        if "source" in plain:
            special.append(keys.SourceKey(self.dtype["source"], header))
        return plain | {key.name: key for key in special}

    def refine(self, selection: Selection) -> Selection:
        if "antenna" in selection.conditions:
            baselines, antennas = self.values_of("baseline"), selection.conditions["antenna"]
            ends = np.stack([first_antenna(baselines), second_antenna(baselines)], dtype=np.int64)
            chosen = self.choose("baseline", np.logical_or(*antennas.contains(ends)))
            selection = selection.without("antenna").narrowed("baseline", chosen)
        if "frequency" in selection.conditions:
            selection = self._trim_to_frequencies(selection)
        return super().refine(selection)

    def coordinates(self, name: str, selection: Selection) -> Array:
        if name != "frequency":
            return super().coordinates(name, selection)
        selection = self.refine(selection)
        kept = np.ix_(self.kept_indices("if", selection), self.kept_indices("channel", selection))
        setups = self._setups_in(selection) or {0: next(iter(self._setups.values()))}
        first, *others = (grid[kept] for grid in setups.values())
        if any(not np.array_equal(first, other) for other in others):
            raise ArgumentError(
                f"the setups {list(setups)} have different frequencies; "
                "choose one with set('freqsel', ...)"
            )
        return np.asarray(first)

    @cached_property
    def _setups(self) -> dict[int, Array]:
        """The frequency of each IF and channel, for each `freqsel`."""
        channels = np.arange(self.dimensions["channel"])
        return {
            setup["number"]: np.c_[setup["first_channel"]]
            + np.c_[setup["channel_width"]] * channels
            for setup in self.header.get("setups", [])
        }

    def _setups_in(self, selection: Selection) -> dict[int, Array]:
        if not self._setups:
            raise ArgumentError(f"the header of {self.path} gives no frequencies")
        if "freqsel" not in selection.conditions:
            return self._setups
        numbers = np.array(list(self._setups), self.dtype["freqsel"])
        allowed = numbers[selection.conditions["freqsel"].contains(numbers)]
        return {number: self._setups[number] for number in allowed.tolist()}

    def _trim_to_frequencies(self, selection: Selection) -> Selection:
        """Keep each setup, IF and channel in which some frequency matches."""
        wanted = selection.conditions["frequency"]
        selection = selection.without("frequency")
        candidates = np.zeros(self.dtype["vis"].shape, bool)
        unthinned = selection._replace(strides={})
        candidates[np.ix_(*(self.kept_indices(d, unthinned) for d in ("if", "channel")))] = True
        matches = {
            n: wanted.contains(grid) & candidates for n, grid in self._setups_in(selection).items()
        }
        if len(self._setups) > 1:
            numbers = np.array([number for number, cells in matches.items() if cells.any()], int)
            selection = selection.narrowed("freqsel", Intervals.of_values(numbers))
        cells = np.any([np.zeros_like(candidates), *matches.values()], axis=0)
        for dimension, across in (("if", 1), ("channel", 0)):
            indices = cells.any(axis=across).nonzero()[0]
            selection = selection.narrowed(dimension, Intervals.of_values(indices))
        return selection


class IFLinePLOPFile(IFPLOPFile):
    """Spectral-line data. Records are wide, so reads are long, and the small keys stay cached."""

    cache_policy = CachePolicy(keep_keys=True, read_ahead=4 * MIB)


class IFContPLOPFile(IFPLOPFile):
    """Continuum data. Keys are most of a record, so only `reuse()` caches, and reads are short
    enough for the records to be filtered and sorted within the CPU's cache.
    """

    cache_policy = CachePolicy(keep_keys=False, read_ahead=2 * MIB)
