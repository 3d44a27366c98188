"""What statistics and plots can take from visibilities."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from elfs.base.measures import Grouping, Marks, Measures, Quantity
from elfs.errors import ArgumentError
from elfs.selecting.keys import Names
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.channels import Channels
from filetypes.interferometry.naming import Naming
from filetypes.interferometry.observation.description import LIGHT_SPEED
from filetypes.interferometry.scan_list import ScanList

_UNIX_EPOCH_JD = 2440587.5
_PARTS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "amp": ("amplitude", np.abs),
    "real": ("real part", np.real),
    "imag": ("imaginary part", np.imag),
    "phase": ("phase", lambda vis: np.degrees(np.angle(vis))),
}
_LENGTHS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "uvwave": ("uv distance", lambda batch: np.hypot(batch["u"], batch["v"])),
    "uwave": ("u", lambda batch: batch["u"]),
    "vwave": ("v", lambda batch: batch["v"]),
}


class VisibilityMeasures(Measures):
    """A sample is usable if its weight is above 0, and finite."""

    def __init__(
        self, dtype: DType, fields: Names[str], units: Mapping[str, str], nulls: Mapping[str, int]
    ) -> None:
        super().__init__(dtype, fields, units, nulls)
        self.marked_by = ("weight",)

    def complete(
        self, naming: Naming, scans: ScanList, channels: Channels, is_masked: bool
    ) -> None:
        """`is_masked` says that the window may select only some of the samples that it keeps."""
        self._naming, self._scans, self._channels = naming, scans, channels
        self._is_masked, names = is_masked, names_of(self._dtype)
        self.marked_by += channels.fields * is_masked
        own: dict[str, Callable[[], Quantity]] = {
            name: partial(self._part, name) for name in _PARTS
        }
        own |= {"frequency": self._frequency, "ut": self._ut, "channel": self._channel}
        if "u" in names and "v" in names:
            own["uvdist"] = lambda: Quantity("uv distance (m)", ("u", "v"), _LENGTHS["uvwave"][1])
            own |= {name: partial(self._in_wavelengths, name) for name in _LENGTHS}
        self.quantities = {name: one for name, one in own.items() if name not in names}
        sampled = {"spw": "ifs", "if": "ifs", "channel": "channels", "frequency": "frequencies"}
        groupings = {name: partial(self._by_sample, part) for name, part in sampled.items()}
        more: dict[str, Callable[[], Grouping]] = {
            "antenna": lambda: Grouping(("baseline",), _ends, naming.antenna),
            "scan": lambda: Grouping(scans.fields, lambda batch: [scans.numbers(batch)]),
            "intent": lambda: Grouping(
                scans.intent_fields, lambda batch: [scans.intents(batch)], scans.modes.__getitem__
            ),
        }
        self.groupings = {
            name: one for name, one in (groupings | more).items() if name not in names
        }
        if naming.has_dates:
            self.groupings["time"] = partial(_by_field, "time", naming.time)
        self.groupings |= {
            name: partial(_by_field, name, name_of)
            for name, name_of in naming.by_field.items()
            if name in names
        }

    def marks(self, batch: Array) -> Marks:
        usable = (weights := batch["weight"]) > 0
        usable &= weights < np.inf  # The EHT gives that to correlations that it lacks.
        if not self._is_masked:
            return Marks(None, usable)
        return Marks(chosen := self._channels.chosen(batch), usable & chosen)

    def _part(self, name: str) -> Quantity:
        label, compute = _PARTS[name]
        unit = "deg" if name == "phase" else self._units.get("vis")
        return Quantity(
            f"{label} ({unit})" if unit else label, ("vis",), lambda b: compute(b["vis"])
        )

    def _sampled(self, part: str, batch: Array) -> Array:
        return (tuned := self._channels.of(batch)).each(getattr(tuned, part))

    def _frequency(self) -> Quantity:
        if not self._naming.header.get("setups"):
            raise ArgumentError("the file's header gives no frequencies")
        compute = partial(self._sampled, "frequencies")
        return Quantity("frequency", self._channels.fields, compute, scaled_unit="Hz")

    def _channel(self) -> Quantity:
        return Quantity("channel", self._channels.fields, partial(self._sampled, "channels"))

    def _in_wavelengths(self, name: str) -> Quantity:
        (label, metres), frequency = _LENGTHS[name], self._frequency()

        def compute(batch: Array) -> Array:
            return np.asarray(
                (metres(batch) / LIGHT_SPEED)[:, None, None] * frequency.compute(batch)
            )

        return Quantity(label, ("u", "v", *frequency.fields), compute, scaled_unit="λ")

    def _ut(self) -> Quantity:
        header = self._naming.header
        if not self._naming.has_dates:
            return self.plain("time")
        days, label = header["reference_jd"] - _UNIX_EPOCH_JD, f"time ({self._naming.scale})"
        return Quantity(
            label, ("time",), lambda batch: batch["time"].astype(float) + days, is_date=True
        )

    def _by_sample(self, part: str) -> Grouping:
        return Grouping(self._channels.fields, lambda batch: [self._sampled(part, batch)])


def _by_field(field: str, name_of: Callable[[Any], str]) -> Grouping:
    rank = np.abs if field == "pol" else np.asarray  # RR is -1, and LL -2.
    return Grouping((field,), lambda batch: [batch[field]], name_of, rank)


def _ends(batch: Array) -> list[Array]:
    return [first_antenna(batch["baseline"]), second_antenna(batch["baseline"])]
