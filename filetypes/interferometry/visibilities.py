"""What visibility records mean, whatever places them."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from elfs.arrays import Array, DType, names_of
from elfs.errors import ArgumentError, ELFSWarning
from elfs.intervals import Intervals
from elfs.keys import Key
from elfs.record_file import RecordFile
from elfs.records.projection import Derived
from elfs.selection import Selection
from elfs.storage.container import ATTACHED
from filetypes.interferometry import keys
from filetypes.interferometry.baselines import first_antenna, second_antenna


def fits_tables(observation: int) -> tuple[str, str]:
    """The names under which an observation's primary header and extensions are kept."""
    return f"{ATTACHED}fits header {observation}", f"{ATTACHED}fits extensions {observation}"


class VisibilityFile(RecordFile):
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
    def type_for(cls, dtype: DType) -> type[RecordFile]:
        missing = {"time", "baseline", "pol", "vis", "weight"}.difference(names_of(dtype))
        if missing:
            raise ArgumentError(f"visibility records need the fields {sorted(missing)} as well")
        if len(dtype["vis"].shape) != 2 or dtype["weight"].shape != dtype["vis"].shape:
            raise ArgumentError("'vis' and 'weight' must both have the shape (IFs, channels)")
        return cls

    @classmethod
    def check_header(cls, header: Mapping[str, Any], dtype: DType) -> None:
        for setup in header.get("setups", []):
            shape = len(setup["first_channel"]), setup["channels"]
            if shape != dtype["vis"].shape:
                raise ArgumentError(
                    f"the header's 'setups' describe {shape[0]} IFs of {shape[1]} channels, but "
                    f"'vis' has the shape {dtype['vis'].shape}; correct them or leave them out"
                )

    def side_tables(self, observation: int = 0) -> Any:
        """A source's primary header and all its tables, as an astropy `HDUList` without data.

        Observations count from 0 in the order in which they were appended.
        """
        from filetypes.formats.fits_hdus import without_data

        self.check_open()
        names = fits_tables(observation)
        if not self.container.has_table(names[0]):
            raise ArgumentError(f"{self.path} holds no FITS tables for observation {observation}")
        return without_data(*map(self.container.blob, names))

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
        for dimension in self.dimensions.keys() & selection.conditions.keys():
            if not len(self.kept_indices(dimension, selection)):
                ifs, channels = self.dtype["vis"].shape
                message = (
                    f"the window keeps no samples of the file's {ifs} IFs of {channels} channels"
                )
                warnings.warn(
                    f"{message}; indices start at 0, and frequencies are in Hz",
                    ELFSWarning,
                    stacklevel=6,
                )
                break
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
