"""What visibility records mean, whatever places them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from elfs.base.handle import kept_internals
from elfs.errors import ArgumentError, warn
from elfs.records.derived import Derived
from elfs.records.file import RecordFile
from elfs.records.reads import Pattern, Read
from elfs.selecting.intervals import Intervals
from elfs.selecting.keys import Key
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.public import public
from filetypes.interferometry.access import EDITED, VisibilityAccess
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.keys import names
from filetypes.interferometry.keys.measures import DistanceKey, FrequencyKey
from filetypes.interferometry.keys.times import MJDKey, TimeKey
from filetypes.interferometry.restating import OWN_KEYS, no_samples, restated

if TYPE_CHECKING:
    from elfs.base.formats import Window
    from elfs.records.changing.signing import Signing

_SHORT_WEIGHTS = 128  # Bytes.
_PLACING_SCANS = frozenset(["time", "subarray", "source", "scan_number", "state_id"])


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
    def _keys_of_reads(cls, axes: Sequence[str]) -> Mapping[str, str]:
        antenna = {"antenna": "antenna"} if "baseline" in axes else {}
        return {"spw": "if", **antenna, **super()._keys_of_reads(axes)}

    @classmethod
    def _typical_reads(cls, access: Sequence[Pattern], sizes: Mapping[str, int]) -> list[Read]:
        from filetypes.interferometry.reads import typical_reads

        return typical_reads(access, sizes)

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
        tables = fits_tables(observation)
        if not self.container.has_table(tables[0]):
            raise ArgumentError(f"{self.path} holds no FITS tables for observation {observation}")
        return without_data(*map(self.container.blob, tables))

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

        def setups() -> list[Any]:
            return [one for own in self.internals.observations for one in own.setups]

        def windows() -> list[tuple[str, int]]:
            return [
                (name, setup.number if "spw" in plain else at)
                for setup in setups()
                for at, window in enumerate(setup.windows)
                if (name := window.name or window.band)
            ]

        antenna = names.AntennaKey("antenna", np.dtype(np.int64), header)
        time = TimeKey(self.dtype["time"], header, lambda: self.internals.scans.span)
        spw = plain.get("spw", plain["if"])
        spw = names.WindowKey(spw.name, spw.dtype, "spectral window", windows)
        special: list[Key] = [
            antenna,
            time,
            spw,
            names.BaselineKey(self.dtype["baseline"], antenna, lambda: self.internals.baselines()),
            names.NamedKey("pol", self.dtype["pol"], "polarization", names.STOKES.items),
            FrequencyKey(lambda: (one for setup in setups() for one in setup.windows)),
            *(names.AntennaKey(n, self.dtype[n], header) for n in ("ant1", "ant2") if n in plain),
        ]
        if "source" in plain:
            special.append(names.SourceKey(self.dtype["source"], header))
        unless_fields = [
            Key("scan", np.dtype(np.int64)),
            Key("auto", np.dtype(bool)),
            MJDKey(time),
            names.IntentKey(lambda: self.internals.scans.modes),
            *[DistanceKey()] * ("u" in plain and "v" in plain),
        ]
        special += [key for key in unless_fields if key.name not in names_of(self.dtype)]
        return plain | {key.name: key for key in special} | {"spw": spw}

    def refine(self, selection: Selection) -> Selection:
        access = self.internals.section_for(selection)
        if not OWN_KEYS.isdisjoint(selection.conditions):
            selection = restated(access, selection, self.axes)
        trimmed = access.dimensions.keys() & selection.conditions.keys()
        if not all(len(access.kept_indices(dimension, selection)) for dimension in trimmed):
            if len(self.internals.sections) > 1:  # The samples may be in another.
                return super().refine(selection.narrowed("time", Intervals(())))
            warn(no_samples(access))
        return super().refine(selection)

    def scans(self) -> Array:
        """A row for each scan and source, in the order of time.

        It has `scan`, `start` and `stop` (in days, as `time`), `source` and its `name`, `subarray`,
        `intent` and `records`.
        """
        logbook = self.internals.logbook(None)
        batches = self.internals.batches(EVERYTHING, logbook.fields)
        return logbook.take(map(logbook.counted, batches)).scans()

    def flag(self, window: "Window", *, dry_run: bool = False) -> int:
        """Set the sign bit of the weight of each sample selected; return how many that changes.

        A `dry_run` only counts them, and needs no right to write.
        """
        return self._flag(window, True, dry_run)

    def unflag(self, window: "Window", *, dry_run: bool = False) -> int:
        """Clear those sign bits; return how many samples that changes."""
        return self._flag(window, False, dry_run)

    def apply_flag_table(self, version: int | None = None, *, dry_run: bool = False) -> int:
        """Flag what the sources' AIPS FG or FLAG tables say; return how many samples that changes.

        Of each observation it takes that version, or else the latest.
        """
        from filetypes.interferometry.flagging.table import flag_commands, of_commands

        self.check_open()
        tables = flag_commands(self.internals, version)
        return self._sign(lambda section: of_commands(section, tables), dry_run)

    def flag_summary(self, window: "Window | None" = None) -> dict[str, Array]:
        """The `samples` and the `flagged` of a window, or of the file, in one pass.

        There is a table for each of "antenna", "spw", "scan", "source" and "pol".
        """
        chosen: Window = public("QueryWindow")(self) if window is None else window
        if id(getattr(chosen, "file", None)) != id(self):
            raise ArgumentError("expected a QueryWindow on this handle of the file")
        logbook = self.internals.logbook(chosen.selection(allow_step=True))
        return logbook.take(chosen.mapped(logbook.fields, logbook.counted)).flags()

    @property
    def flag_versions(self) -> list[str]:
        """The names that `save_flags` has been given, oldest first."""
        from filetypes.interferometry.flagging import versions

        return versions.version_names(self.container)

    def save_flags(self, name: str, *, overwrite: bool = False) -> None:
        """Keep the present flags in the file, under a name."""
        from filetypes.interferometry.flagging import versions

        with self._lock:
            writer = self.writer()
            versions.check_name(writer, name, None if overwrite else False)
            self._settle_changes()
            self.run_change(lambda: versions.save(self.internals, writer, name))

    def restore_flags(self, name: str, *, dry_run: bool = False) -> int:
        """Give each record the flags that it had then; return how many samples that changes."""
        from filetypes.interferometry.flagging import versions

        versions.check_name(self.container, name, True)
        return self._sign(lambda section: versions.restoring(section, name), dry_run)

    def forget_flags(self, name: str) -> None:
        """Drop a saved version."""
        from filetypes.interferometry.flagging import versions

        with self._lock:
            versions.check_name(writer := self.writer(), name, True)
            self.run_change(lambda: versions.forget(writer, name))

    def _flag(self, window: "Window", is_flagged: bool, dry_run: bool) -> int:
        from elfs.records.changing.changes import selection_to_change
        from filetypes.interferometry.flagging.selecting import of_selection

        def prepare(section: VisibilityAccess) -> "Signing":
            return of_selection(section, selection_to_change(window, section), is_flagged)

        return self._sign(prepare, dry_run)

    def _sign(self, prepare: Callable[[VisibilityAccess], "Signing"], dry_run: bool) -> int:
        with self._lock:
            self.check_open() if dry_run else self.writer()
            self._settle_changes()
            signings = list(map(prepare, self.internals.sections))
            if dry_run:
                return sum(one.count() for one in signings)
            changes = [partial(self._edit(at).sign, one) for at, one in enumerate(signings)]
            return self.run_change(lambda: sum(change() for change in changes))

    def _will_edit(self, fields: Collection[str] | None) -> None:
        if fields is None or not _PLACING_SCANS.isdisjoint(fields):
            writer = self.writer()
            if not writer.has_table(EDITED):
                writer.write_blob(EDITED, [])

    @property
    def units(self) -> dict[str, str]:
        return usual_units(self.header) | super().units


def usual_units(header: Mapping[str, Any]) -> dict[str, str]:
    """Those of visibility records, unless the header lists others."""
    flux = str(header.get("fits", {}).get("BUNIT", "")).strip()
    usual = {"time": "d", "inttim": "s", "u": "m", "v": "m", "w": "m"}
    return usual | ({"vis": "Jy"} if flux.upper() == "JY" else {})
