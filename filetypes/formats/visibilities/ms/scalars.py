"""The cells of a Measurement Set's rows that have one shape in every row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from elfs.support.ndarrays import Array, names_of
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.ms import codes
from filetypes.formats.visibilities.ms.cells import Filled
from filetypes.formats.visibilities.ms.columns import RENAMED, field_name
from filetypes.formats.visibilities.ms.subtables import seconds
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.merging import owners
from filetypes.interferometry.observation.scans import ScanTable

_DEFAULTS = {"FEED1": 0, "FEED2": 0, "OBSERVATION_ID": 0, "PROCESSOR_ID": -1, "STATE_ID": -1}
_DEFAULTS["FLAG_ROW"] = True


class ScalarFiller:
    """A column that came from a set gets its own field. Any other is derived."""

    def __init__(
        self,
        excerpt: Excerpt,
        observation: Observation,
        columns: Mapping[str, Any],
        starts: Mapping[str, list[int]],
    ) -> None:
        """`starts` are as `restoring.joined` gives them."""
        self._observation, self._parts, self._starts = (
            observation,
            list(excerpt.parts.values()),
            starts,
        )
        self._types = {name: codes.NUMBERS[one["valueType"]] for name, one in columns.items()}
        fields = names_of(excerpt.file.dtype) if observation.convention == "ms" else ()
        scalars = (
            n for n, one in columns.items() if "ndim" not in one and n not in RENAMED.values()
        )
        self.own = {name: field_name(name) for name in scalars if field_name(name) in fields}
        """Fields by columns."""
        self._scans = ScanTable(observation.scans)
        self.feeds = {0}
        """The numbers of those that the rows have had."""

    def filled(self, leading: Array, cells: Filled) -> dict[str, Array]:
        """By column, for some translated rows."""
        found = {name: np.full(len(leading), value) for name, value in _DEFAULTS.items()}
        found |= {column: leading[field] for field, column in RENAMED.items()}
        found["TIME"] = found["TIME_CENTROID"] = seconds(self._observation, leading["time"])
        found["EXPOSURE"] = found["INTERVAL"] = leading["inttim"]
        found["ARRAY_ID"] = leading["subarray"] - 1
        found["UVW"] = np.c_[leading["u"], leading["v"], leading["w"]]
        if "SCAN_NUMBER" not in self.own:
            found["SCAN_NUMBER"] = self._scans.numbers(leading)
        found |= {column: leading[field] for column, field in self.own.items()}
        owner = self._owner(leading) if self._starts else 0
        for column, starts in self._starts.items():
            found[column] = np.where(
                found[column] < 0, starts[-1], found[column] + np.take(starts, owner)
            )
        self.feeds.update(np.union1d(found["FEED1"], found["FEED2"]).tolist())
        found = {name: one.astype(self._types[name])[cells.origins] for name, one in found.items()}
        for start, arrays in cells.runs:  # A row has a flag only while all its samples have one.
            if (flags := found["FLAG_ROW"][start : start + len(arrays["FLAG"])]).any():
                flags &= arrays["FLAG"].all(axis=(1, 2))
        return found | {"DATA_DESC_ID": cells.descriptions}

    def _owner(self, leading: Array) -> Array:
        found = np.zeros(len(leading), int)
        for at, is_own in reversed(owners(self._parts, leading["time"], leading["source"]).items()):
            found[is_own] = at
        return found
