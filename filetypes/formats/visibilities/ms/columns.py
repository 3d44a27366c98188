"""Which columns of the main table become which fields."""

import re

import numpy as np

from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError, FormatError, warn
from elfs.selecting.keys import suggest
from elfs.support.ndarrays import DType
from filetypes.formats.visibilities.ms import codes
from filetypes.formats.visibilities.ms.tables import SourceTables
from filetypes.formats.visibilities.row_source import Fields

RENAMED = {"time": "TIME", "ant1": "ANTENNA1", "ant2": "ANTENNA2", "source": "FIELD_ID"}
BY_HAND = {"row_weight": "WEIGHT", "sigma": "SIGMA"}
"""The fields that have a value for each polarization of a row."""

_NEEDED = *RENAMED.values(), "DATA_DESC_ID", "ARRAY_ID", "EXPOSURE", "UVW", "FLAG", "FLAG_ROW"
_TAKEN = {"baseline", "subarray", "pol", "freqsel", "inttim", "u", "v", "w", "spw", "vis", "weight"}
_TAKEN |= {*RENAMED, *BY_HAND, "polarization", "antenna", "if", "channel", "frequency"}


def field_name(column: str) -> str:
    """That of a scalar column which has no counterpart in FITS."""
    return column.lower() + "_" * (column.lower() in _TAKEN)


class Columns:
    """Warns of those that hold something, and have no place in a record."""

    def __init__(self, tables: SourceTables, options: ReadOptions) -> None:
        self._main, self._label = main, label = tables.main, tables.label
        if missing := [one for one in (*_NEEDED, "WEIGHT") if one not in main.colnames()]:
            raise FormatError(
                f"{label} is a CASA table, but not a Measurement Set of version 2: it has no "
                + ", ".join(missing)
            )
        self._definitions = {name: main.getcoldesc(name) for name in main.colnames()}
        kept = options.kept(main.colnames())
        self.vis = self._chosen(options.column, kept)
        """The column that becomes that field."""
        self.has_weight_spectrum = "WEIGHT_SPECTRUM" in kept and self._is_filled(
            "WEIGHT_SPECTRUM", "&& any(WEIGHT_SPECTRUM != 0)"
        )
        self.by_field = {name: one for name, one in BY_HAND.items() if one in kept}
        """The columns of the fields that FITS does not give."""
        self._scalars: Fields = []
        self._spectra = {"vis": "c16" if self.type_of(self.vis) in ("c16", "f8") else "c8"}
        self._spectra["weight"] = "f4"
        used = {*RENAMED.values(), *BY_HAND.values(), "UVW", "FLAG", "WEIGHT_SPECTRUM", self.vis}
        left_out = [one for one in sorted(kept) if one not in used and not self._place(one)]
        if left_out:
            warn(f"these columns of {label} are left out: {', '.join(left_out)}")

    @property
    def is_double(self) -> bool:
        """Whether the visibilities are."""
        return self._spectra["vis"] == "c16"

    def record_type(self, leading: Fields, channels: int) -> DType:
        """With the `leading` fields first."""
        by_hand = [(name, "f4") for name in BY_HAND if name in self.by_field]
        spectra = [(name, kind, (1, channels)) for name, kind in self._spectra.items()]
        return np.dtype([*leading, *self._scalars, *by_hand, *spectra])

    def _place(self, column: str) -> bool:
        """Give it a field, unless it is empty. False if it cannot have one."""
        name, kind = field_name(column), self.type_of(column)
        if not self._is_array(column):
            if not kind or name in self.by_field:
                return False
            self._scalars.append((name, kind))
        elif not self._is_filled(column):
            return True
        elif column in codes.SPECTRA and kind:
            self._spectra[name] = kind
        else:
            return False
        self.by_field[name] = column
        return True

    def _chosen(self, wanted: str | None, kept: list[str]) -> str:
        def holds_data(column: str) -> bool:
            is_data = column == "FLOAT_DATA" or self.type_of(column).startswith("c")
            return is_data and self._is_array(column) and self._is_filled(column)

        usual = [one for one in codes.SPECTRA if one in kept]
        choices = list(filter(holds_data, dict.fromkeys([*usual, *kept])))
        if wanted is None and choices:
            return choices[0]
        if wanted is None:
            raise FormatError(
                f"{self._label} has no column of data that is filled and not excluded"
            )
        if not isinstance(wanted, str):
            raise ArgumentError(f"column must be one name, not {wanted!r}")
        for one in choices:
            if one.upper() in (wanted.upper(), f"{wanted.upper()}_DATA"):
                return one
        raise ArgumentError(f"{self._label} has no data in {wanted!r}; {suggest(wanted, choices)}")

    def _is_array(self, column: str) -> bool:
        return "ndim" in self._definitions[column]

    def type_of(self, column: str) -> str:
        """NumPy's, or "" if it does not hold numbers."""
        return codes.NUMBERS.get(self._definitions[column]["valueType"], "")

    def _is_filled(self, column: str, and_more: str = "") -> bool:
        """Without rows, a set has what it declares."""
        if not self._main.nrows():
            return column in codes.SPECTRA
        if not and_more and self._main.iscelldefined(column, 0):
            return True
        quoted = re.sub(r"(\W)", r"\\\1", column)
        with self._main.query(f"isdefined(\\{quoted}) {and_more}", limit=1) as found:
            return bool(found.nrows())
