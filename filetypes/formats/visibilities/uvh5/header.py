"""The group `Header` of a UVH5 file, whichever version wrote it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from elfs.errors import CorruptFileError, ELFSError
from elfs.support.ndarrays import Array

BY_ROW = {"time": "time_array", "ant1": "ant_1_array", "ant2": "ant_2_array"}
BY_ROW |= {"source": "phase_center_id_array", "inttim": "integration_time"}
AIM = {"lst": "lst_array", "app_ra": "phase_center_app_ra", "app_dec": "phase_center_app_dec"}
AIM["frame_pa"] = "phase_center_frame_pa"
"""With `BY_ROW` and uvw, the datasets that have a value for each row, by their fields."""

MOUNTS = ["alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l"]
MOUNTS += ["phased", "fixed", "other"]
MILLIARCSECONDS_A_YEAR = 1 / 3.6e6 / 365.25


def plain(value: Any) -> Any:
    """Text for bytes, and None for an empty dataset."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").rstrip("\0")
    if isinstance(value, np.ndarray) and value.dtype.kind in "SO":
        return [plain(one) for one in value]
    if isinstance(value, np.generic):
        return value.item()
    return None if getattr(value, "shape", ()) is None else value


class Header:
    """Items by name."""

    def __init__(self, group: Any, label: str) -> None:
        self.group, self.label = group, label
        self._found: dict[str, Any] = {}

    def __contains__(self, name: str) -> bool:
        if name not in self._found:  # Opening a dataset costs more than reading a batch of it.
            item = self.group.get(name)
            self._found[name] = None if getattr(item, "shape", None) is None else item
        return self._found[name] is not None

    def get(self, name: str, default: Any = None) -> Any:
        """An optional item."""
        return plain(self._found[name][()]) if name in self else default

    def text(self, name: str, default: str = "") -> str:
        """An optional string, which some writers put in an array."""
        return "".join(map(str, np.ravel(self.get(name, default))[:1])).strip()

    def dataset(self, name: str) -> Any:
        """One that must be there."""
        if name not in self:
            raise self.inconsistent(f"its header has no {name}")
        return self._found[name]

    def numbers(self, name: str, count: int | None = None) -> Array:
        """Flat. With a `count`, one value stands for all."""
        values = np.ravel(self.dataset(name)[()])
        if values.dtype.kind not in "biuf" or len(values) not in (count or len(values), 1):
            raise self.inconsistent(f"its {name} does not hold {count or 'any'} numbers")
        return np.resize(values, count or len(values))

    def inconsistent(self, fault: str) -> CorruptFileError:
        """The error for items that contradict each other."""
        return CorruptFileError(f"{self.label} is inconsistent: {fault}")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Says in one line what could not be read."""
        try:
            yield
        except ELFSError:
            raise
        except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
            said = " ".join(str(error).split())
            raise CorruptFileError(f"{self.label} is cut short or damaged: {said}") from error

    def catalogue(self) -> dict[int, dict[str, Any]]:
        """The phase centres by number, each with the items that version 1.1 gives it."""
        listed = self.group.get("phase_center_catalog")
        if listed is None:
            return {0: self._lone_centre()}
        if hasattr(listed, "keys"):
            entries = {
                key: {name: plain(item[()]) for name, item in one.items()}
                if hasattr(one, "keys")
                else json.loads(plain(one[()]))
                for key, one in listed.items()
            }
        else:
            entries = json.loads(plain(listed[()]))
        found = {
            int(one.pop("cat_id", key)): {"cat_name": key} | one for key, one in entries.items()
        }
        return dict(sorted(found.items()))

    def _lone_centre(self) -> dict[str, Any]:
        if self.text("phase_type") != "phased":
            return {"cat_name": self.text("object_name", "zenith"), "cat_type": "unprojected"}
        return {
            "cat_name": self.text("object_name", "unknown"),
            "cat_type": "sidereal",
            "cat_lon": float(self.numbers("phase_center_ra")[0]),
            "cat_lat": float(self.numbers("phase_center_dec")[0]),
            "cat_frame": self.text("phase_center_frame", "icrs"),
            "cat_epoch": self.get("phase_center_epoch"),
        }
