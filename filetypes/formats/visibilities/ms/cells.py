"""The cells of a Measurement Set's rows that have a value for each polarization."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array, names_of, starts_of
from filetypes.formats.visibilities.bands import Bands
from filetypes.formats.visibilities.gathering import Lane, Rows, as_index
from filetypes.formats.visibilities.ms import codes
from filetypes.formats.visibilities.ms.products import Products
from filetypes.formats.visibilities.translation import Translation


class Filled(NamedTuple):
    """Some rows of the set, of which a gathered row makes one for each IF."""

    origins: Array
    """The gathered row of each."""
    descriptions: Array
    runs: list[tuple[int, dict[str, Array]]]
    """As `MainTable.add` takes them."""


class CellFiller(NamedTuple):
    """What a row lacks is flagged, with weight 0."""

    bands: Bands
    products: Products
    translation: Translation
    spectra: Mapping[str, str]
    """Columns by fields, besides the weights."""
    has_weight_spectrum: bool
    """If not, it is given only where weights differ by channel."""

    def filled(self, rows: Rows, delays: Array | None) -> Filled:
        """Of all the rows."""
        counts = np.zeros(len(rows.leading), np.int64)
        channels = counts.copy()
        for records, places in rows.pieces:
            counts[rows.row_of[places]], channels[rows.row_of[places]] = records["vis"].shape[1:]
        firsts, origins = starts_of(counts), np.arange(len(counts)).repeat(counts)
        descriptions = np.empty(len(origins), "i4")
        for count in set(counts.tolist()):
            own = counts == count
            descriptions[firsts[own, None] + np.arange(count)] = self.products.of(rows.leading[own])
        examples, kinds = kinds_of(descriptions)
        hands = np.array([len(self.products.hands[n]) for n in descriptions[examples].tolist()])
        shapes = np.c_[channels[origins], hands[kinds]]
        examples, shape_of = kinds_of(*shapes.T)
        places, blocks = np.empty(len(origins), np.int64), []
        for at, cell in enumerate(shapes[examples].tolist()):
            places[shape_of == at] = np.arange(count := int(np.count_nonzero(shape_of == at)))
            blocks.append(self._block((count, *cell), names_of(rows.pieces[0][0].dtype)))
        for lane in rows.lanes(descriptions[firsts][rows.row_of], rows.scalars["pol"]):
            for band in range(lane.records["vis"].shape[1]):
                own = firsts[lane.rows] + band
                hand = self.products.hands[descriptions[own[0]]].index(lane.example["pol"][0])
                self._put(
                    blocks[shape_of[own[0]]], (as_index(places[own]), hand), lane, band, delays
                )
        blocks = [self._finished(block) for block in blocks]
        return Filled(origins, descriptions, list(_runs(blocks, shape_of, places)))

    def _block(self, shape: tuple[int, ...], fields: tuple[str, ...]) -> dict[str, Array]:
        """Rows of one shape. Until they are finished, weights are by row, hand and channel."""
        rows, channels, hands = shape
        block = {c: np.zeros(shape, codes.SPECTRA.get(c, "c8")) for c in self.spectra.values()}
        block["FLAG"] = np.ones(shape, bool)
        block["WEIGHT_SPECTRUM"] = np.zeros((rows, hands, channels), "f4")
        kept = {
            "WEIGHT": "row_weight" in fields and self.has_weight_spectrum,
            "SIGMA": "sigma" in fields,
        }
        return block | {name: np.zeros((rows, hands), "f4") for name in kept if kept[name]}

    def _put(
        self,
        block: dict[str, Array],
        place: tuple[slice | Array, int],
        lane: Lane,
        band: int,
        delays: Array | None,
    ) -> None:
        (at, hand), records, origins = place, lane.records, as_index(lane.rows)
        window = None if delays is None else self.bands.first(lane.example)[0] + band
        frequencies = self.bands.windows[window or 0].frequencies
        with np.errstate(over="ignore"):
            for field, column in self.spectra.items():
                values = records[field][:, band]
                if values.dtype.kind == "c":
                    values = self.translation.vis(values, frequencies, delays, origins)
                block[column][at, :, hand] = (
                    values if block[column].dtype.kind == "c" else values.real
                )
            block["WEIGHT_SPECTRUM"][at, hand] = records["weight"][:, band]
        block["FLAG"][at, :, hand] = self.translation.flags(block["WEIGHT_SPECTRUM"][at, hand])
        for column, field in (("WEIGHT", "row_weight"), ("SIGMA", "sigma")):
            if column in block:
                block[column][at, hand] = records[field]

    def _finished(self, block: dict[str, Array]) -> dict[str, Array]:
        """WEIGHT is that of one channel, as CASA now has it."""
        weights = np.abs(spectrum := block.pop("WEIGHT_SPECTRUM"), out=spectrum)
        is_even = bool((weights.view("u4") == weights.view("u4")[..., :1]).all())
        if self.has_weight_spectrum or not is_even:
            block["WEIGHT_SPECTRUM"] = np.stack(list(weights.swapaxes(0, 1)), axis=-1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if "WEIGHT" not in block:
                block["WEIGHT"] = weights[..., 0].copy() if is_even else _usual(weights)
            if "SIGMA" not in block:
                usual = block["WEIGHT"]
                block["SIGMA"] = np.where(usual > 0, usual**-0.5, 0).astype("f4")
        return block


def _usual(weights: Array) -> Array:
    """The mean of those above 0."""
    is_used = (weights > 0) & np.isfinite(weights)
    total = weights.sum(-1, "f8", where=is_used)
    return np.asarray(total / np.maximum(1, is_used.sum(-1)), "f4")


def _runs(
    blocks: list[dict[str, Array]], shape_of: Array, places: Array
) -> Iterator[tuple[int, dict[str, Array]]]:
    changes = (np.flatnonzero(np.diff(shape_of)) + 1).tolist()
    for start, stop in pairwise([0, *changes, len(places)]):
        own = slice(places[start], places[start] + stop - start)
        yield start, {column: one[own] for column, one in blocks[shape_of[start]].items()}
