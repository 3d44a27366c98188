"""The data descriptions of a new Measurement Set: which polarizations each window's rows have."""

from collections.abc import Sequence

import numpy as np

from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array, names_of
from filetypes.formats.visibilities.bands import Bands
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.ms import describing, subtables
from filetypes.formats.visibilities.ms.table_folder import TableFolder
from filetypes.formats.visibilities.ms.tables import cells, put_row

_Key = tuple[int, int]
"""The window of a record's first IF, and the data description that it had, if any."""


class Products:
    """Adds what is missing to the tables DATA_DESCRIPTION and POLARIZATION, which may be kept."""

    def __init__(
        self, excerpt: Excerpt, bands: Bands, numbers: Sequence[int], tables: TableFolder
    ) -> None:
        """`numbers` are the rows in SPECTRAL_WINDOW, by band."""
        self._bands, self._descriptions = bands, tables["DATA_DESCRIPTION"]
        self._polarizations = tables["POLARIZATION"]
        self._channels = {n: len(one.widths) for n, one in zip(numbers, bands.windows, strict=True)}
        examples = excerpt.examples()
        used: dict[tuple[int, ...], set[int]] = {}
        for key, code in zip(self._keys(examples).tolist(), examples["pol"].tolist(), strict=True):
            used.setdefault(tuple(key), set()).add(code)
        used = used or {(0, -1): excerpt.polarizations}
        rows = range(self._polarizations.nrows())
        self._listed = [describing.polarizations(self._polarizations, row) for row in rows]
        self.hands: dict[int, tuple[int, ...]] = {}
        """By DATA_DESC_ID."""
        self._windows: dict[int, int] = {}
        self._numbers: dict[_Key, list[int]] = {}
        for (first, own), codes in sorted(used.items(), key=lambda one: one[0][::-1]):
            count = next(
                len(s.windows)
                for s in excerpt.observation.setups
                if s.number == bands.setups[first]
            )
            windows = [numbers[first + at] for at in range(count)]
            self._numbers[first, own] = [self._described(one, codes, own) for one in windows]

    @property
    def cells(self) -> set[tuple[int, int]]:
        """The numbers of channels and polarizations that rows have."""
        return {(self._channels[self._windows[n]], len(own)) for n, own in self.hands.items()}

    def of(self, scalars: Array) -> Array:
        """The DATA_DESC_ID of each IF of some restated records of one shape."""
        keys = self._keys(scalars)
        examples, kinds = kinds_of(*keys.T)
        return np.array([self._numbers[a, b] for a, b in keys[examples].tolist()], "i4")[kinds]

    def _keys(self, scalars: Array) -> Array:
        has_own = "data_desc_id" in names_of(scalars.dtype)
        own = scalars["data_desc_id"] if has_own else np.full(len(scalars), -1)
        return np.stack([self._bands.first(scalars), own], axis=1)

    def _described(self, window: int, codes: set[int], own: int) -> int:
        """Its own row if that is free and fits, or else an equal one, or else a new one."""
        table, hands = self._descriptions, tuple(sorted(codes, key=subtables.corr_type))
        is_own = cells(table, "SPECTRAL_WINDOW_ID")[own:][:1] == [window] and own >= 0
        if is_own := is_own and own not in self.hands:
            stated = self._listed[table.getcell("POLARIZATION_ID", own)]
            hands = tuple(one for one in stated if one in codes) if codes <= set(stated) else hands
        equal = (n for n in self.hands if (self._windows[n], self.hands[n]) == (window, hands))
        number = own if is_own else next(equal, table.nrows())
        if hands not in self._listed:
            put_row(self._polarizations, len(self._listed), subtables.polarization_row(hands))
            self._listed.append(hands)
        if not is_own or self._listed[table.getcell("POLARIZATION_ID", own)] != hands:
            row = {"SPECTRAL_WINDOW_ID": window, "POLARIZATION_ID": self._listed.index(hands)}
            put_row(table, number, row)
        self.hands[number], self._windows[number] = hands, window
        return number
