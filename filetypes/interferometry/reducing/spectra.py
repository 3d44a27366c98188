"""Weighted means of the spectra in records, over channels and over whichever records are summed."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from elfs import kernels
from elfs.kernels.fields import field_pieces
from elfs.support.ndarrays import Array, DType, names_of, scratch

FROM_WEIGHTS = "weight", "row_weight", "sigma", "sigma_spectrum"
"""The fields that follow from the new weights."""

_DOUBLE = np.dtype(np.float64)

Chosen = Callable[[Array], Array]


class SpectraMeans:
    """A record's sums are a row of doubles: three for each bin of each spectrum in turn."""

    def __init__(
        self,
        given: DType,
        columns: Sequence[str],
        spectral: Collection[str],
        size: int,
        chosen: Chosen | None,
    ) -> None:
        """`spectral` are the fields by IF and channel. `chosen` masks the samples of a batch."""
        names, self._size, self._chosen = names_of(given), size, chosen
        ifs, channels = given["weight"].shape if "weight" in names else (0, 0)
        self._shape = ifs, -(-channels // size)
        self._averaged = [n for n in names if n in spectral and n not in FROM_WEIGHTS]
        self._types = {name: given[name].base for name in names}
        self.computed = {*self._averaged, *FROM_WEIGHTS}
        self.width = 3 * math.prod(self._shape) * len(self._averaged)
        self.dtype = np.dtype(
            [
                (n, given[n].base, self._shape)
                if n in spectral
                else (n, given[n] if n in names else float)
                for n in columns
            ]
        )
        """That of the results. A column that the records lack is a double."""
        self._pieces = field_pieces(
            given, self.dtype, [n for n in columns if n in names and n not in self.computed]
        )

    def add(self, records: Array, targets: Array, sums: Array) -> None:
        """Add each record to its target row."""
        if not self.width:
            return
        weights = records["weight"]
        if self._chosen:
            weights = np.where(self._chosen(records), weights, 0)
        for name, own in zip(self._averaged, np.hsplit(sums, len(self._averaged)), strict=True):
            kernels.add_samples(records[name], weights, targets, self._size, own)

    def put(self, sums: Array, out: Array) -> None:
        """Fill the fields that are `computed`. The weights are those of `vis`."""
        wanted, shape = names_of(out.dtype), (len(out), *self._shape)
        for at, name in enumerate(self._averaged if self.width else ()):
            own = np.hsplit(sums, len(self._averaged))[at]
            is_direct = name in wanted and self._types[name].kind == "c"
            values = out[name] if is_direct else np.empty(shape, complex)
            is_weight = name == "vis" and "weight" in wanted and self._types["weight"].char in "fd"
            weights = out["weight"] if is_weight else np.empty(shape)
            kernels.take_means(own, values, weights)
            if name in wanted and not is_direct:
                out[name] = values.real
            if name == "vis":
                put_weights(weights, out, but=["weight"] * is_weight)

    def of_each(self, records: Array, out: Array) -> None:
        """Average over channels alone."""
        kernels.copy_rows(records, out, None, self._pieces)
        sums = scratch("sums", len(records) * self.width, _DOUBLE).reshape(len(records), self.width)
        sums.fill(0)
        self.add(records, np.arange(len(records)), sums)
        self.put(sums, out)


def put_weights(weights: Array, out: Array, but: Collection[str] = ()) -> None:
    """Fill those of `FROM_WEIGHTS` that are there. A row's weight is the mean of those above 0."""
    wanted = {*FROM_WEIGHTS} & {*names_of(out.dtype)} - {*but}
    found = {"weight": weights}
    if wanted & {"row_weight", "sigma"}:
        total, count = np.fmax(weights, 0).sum((1, 2), float), (weights > 0).sum((1, 2))
        found["row_weight"] = found["sigma"] = total / np.maximum(count, 1)
    for name in wanted:
        values = found.get(name, weights)
        with np.errstate(all="ignore"):
            out[name] = np.where(values > 0, values**-0.5, 0) if "sigma" in name else values
