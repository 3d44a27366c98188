"""What visibility records mean, whatever places them."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from elfs.base.handle import kept_internals
from elfs.errors import ArgumentError, warn
from elfs.records.derived import Derived
from elfs.records.file import RecordFile
from elfs.selecting.intervals import Intervals
from elfs.selecting.keys import Key
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import DType, names_of
from filetypes.interferometry import keys
from filetypes.interferometry.access import VisibilityAccess
from filetypes.interferometry.baselines import first_antenna, second_antenna

_SHORT_WEIGHTS = 128  # Bytes.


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
        "data": ("if", "channel"),
        "float_data": ("if", "channel"),
        "corrected_data": ("if", "channel"),
        "model_data": ("if", "channel"),
        "sigma_spectrum": ("if", "channel"),
    }

    @kept_internals
    def internals(self) -> VisibilityAccess:
        return VisibilityAccess(self, self._reading_gate(), self._record_kind(), self._sections)

    @classmethod
    def _type_for(cls, dtype: DType) -> type[RecordFile]:
        missing = {"time", "baseline", "pol", "vis", "weight"}.difference(names_of(dtype))
        if missing:
            raise ArgumentError(f"visibility records need the fields {sorted(missing)} as well")
        if len(dtype["vis"].shape) != 2 or dtype["weight"].shape != dtype["vis"].shape:
            raise ArgumentError("'vis' and 'weight' must both have the shape (IFs, channels)")
        return cls

    @classmethod
    def _field_encodings(cls, dtype: DType) -> Mapping[str, str]:
        """The second stream makes short spectra a fifth slower to read.

        That is worth it only where the source kept its flags apart too, and so was smaller.
        """
        is_short = dtype["weight"].itemsize < _SHORT_WEIGHTS and "spw" not in names_of(dtype)
        return {} if is_short else {"weight": "signs"}

    @classmethod
    def _check_header(cls, header: Mapping[str, Any], dtype: DType) -> None:
        for key in ("antennas", "sources", "setups"):
            rows = header.get(key, [])
            if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
                raise ArgumentError(f"the header's {key!r} is reserved for a list of dictionaries")
        for key, kind in (("fits", dict), ("reference_jd", float | int), ("convention", str)):
            if key in header and not isinstance(header[key], kind):
                raise ArgumentError(f"the header's {key!r} is reserved; choose another name")
        shapes = [(len(one["first_channel"]), one["channels"]) for one in header.get("setups", [])]
        if shapes and dtype["vis"].shape not in shapes:
            raise ArgumentError(
                "the header's 'setups' describe {} IFs of {} channels, but ".format(*shapes[0])
                + f"'vis' has the shape {dtype['vis'].shape}; correct them or leave them out"
            )

    def side_tables(self, observation: int = 0) -> Any:
        """A source's primary header and all its tables, as an astropy `HDUList` without data.

        Observations count from 0 in the order in which they were appended.
        """
        from filetypes.fits_syntax.blocks import without_data
        from filetypes.interferometry.kept import fits_tables

        self.check_open()
        names = fits_tables(observation)
        if not self.container.has_table(names[0]):
            raise ArgumentError(f"{self.path} holds no FITS tables for observation {observation}")
        return without_data(*map(self.container.blob, names))

    def describe(self) -> dict[str, str]:
        from filetypes.interferometry.summary import summarize

        if self.header.get("convention") is None:
            return super().describe()
        access = self.internals
        extents = [own for one in access.sections if (own := one.section.placement.extent("time"))]
        times = (
            (min(one[0] for one in extents), max(one[1] for one in extents)) if extents else None
        )
        setups = {n: grid for one in access.sections for n, grid in one.tunings.setups.items()}
        labelled = {f"{access.observations[0].setup_field} {n}": setups[n] for n in sorted(setups)}
        return summarize(self.header, times, access.baselines(), labelled)

    def define_keys(self) -> dict[str, Key]:
        plain = super().define_keys()

        def header() -> Mapping[str, Any]:
            return self.header

        antenna = keys.AntennaKey("antenna", np.dtype(np.int64), header)
        special: list[Key] = [
            antenna,
            keys.TimeKey(self.dtype["time"], header),
            keys.BaselineKey(self.dtype["baseline"], antenna, lambda: self.internals.baselines()),
            keys.NamedKey("pol", self.dtype["pol"], "polarization"),
            keys.FrequencyKey(),
        ]
        special += [
            keys.AntennaKey(n, self.dtype[n], header) for n in ("ant1", "ant2") if n in plain
        ]
        if "source" in plain:
            special.append(keys.SourceKey(self.dtype["source"], header))
        return plain | {key.name: key for key in special} | {"spw": plain.get("spw", plain["if"])}

    def refine(self, selection: Selection) -> Selection:
        access = self.internals.section_for(selection)
        if "antenna" in selection.conditions:
            baselines, antennas = access.values_of("baseline"), selection.conditions["antenna"]
            ends = np.stack([first_antenna(baselines), second_antenna(baselines)], dtype=np.int64)
            chosen = access.choose("baseline", np.logical_or(*antennas.contains(ends)))
            selection = selection.without("antenna").narrowed("baseline", chosen)
        if "frequency" in selection.conditions:
            kept = access.kept_samples(selection._replace(strides={}))
            selection = access.tunings.trim(selection, kept)
        trimmed = access.dimensions.keys() & selection.conditions.keys()
        if not all(len(access.kept_indices(dimension, selection)) for dimension in trimmed):
            if len(self.internals.sections) > 1:  # The samples may be in another.
                return super().refine(selection.narrowed("time", Intervals(())))
            ifs, channels = self.dtype["vis"].shape
            message = f"the window keeps no samples of the file's {ifs} IFs of {channels} channels"
            warn(f"{message}; indices start at 0, and frequencies are in Hz")
        return super().refine(selection)

    @property
    def units(self) -> dict[str, str]:
        flux = str(self.header.get("fits", {}).get("BUNIT", "")).strip()
        usual = {"time": "d", "inttim": "s", "u": "m", "v": "m", "w": "m"}
        return usual | ({"vis": "Jy"} if flux.upper() == "JY" else {}) | super().units
