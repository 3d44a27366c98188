"""The axes of a row of visibilities: complex, polarization, frequency and IF, in any order."""

import math
import re
from typing import NamedTuple

import numpy as np

from elfs.support.limits import LARGEST_RECORD
from elfs.support.ndarrays import Array
from filetypes.fits_syntax.cards import Cards

_WANTED = ("STOKES", "IF", "FREQ", "COMPLEX")


class Axis(NamedTuple):
    """One axis, and the value of its pixels."""

    name: str
    length: int
    value: float = 0.0
    step: float = 1.0
    pixel: float = 1.0

    def values(self) -> Array:
        """The value at each pixel."""
        return self.value + (np.arange(1, self.length + 1) - self.pixel) * self.step


class DataAxes:
    """Finds axes by name, and puts a row's values in the order of `_WANTED`."""

    def __init__(self, axes: list[Axis], cards: Cards) -> None:
        """`axes` are in FITS order, fastest first."""
        names = ["IF" if axis.name == "BAND" else axis.name for axis in axes]
        unnamed = [at for at, axis in enumerate(axes) if not axis.name and axis.length > 1]
        if "IF" not in names and len(unnamed) == 1:
            names[unnamed[0]] = "IF"
        for at, (name, axis) in enumerate(zip(names, axes, strict=True)):
            if axis.length != 1 and (name not in _WANTED or name in names[:at] or axis.length < 1):
                raise cards.fault(f"the axis {name!r} of length {axis.length} is not supported")
        if "COMPLEX" not in names:
            raise cards.fault("there is no COMPLEX axis, so the data are not visibilities")
        for name in ("STOKES", "FREQ"):
            if name not in names:
                raise cards.fault(f"there is no {name} axis")
        self._found = {name: axes[names.index(name)] for name in _WANTED if name in names}
        self._found.setdefault("IF", Axis("IF", 1))
        if self.parts not in (2, 3):
            raise cards.fault(f"the COMPLEX axis has length {self.parts}, not 2 or 3")
        self.size = math.prod(axis.length for axis in axes)
        """The values in a row."""
        if self.size > LARGEST_RECORD or self._found["STOKES"].length > 256:
            raise cards.fault("a row is larger than the limit")
        self._stored = sorted(_WANTED, key=lambda name: -names.index(name) if name in names else 0)
        self.polarizations = np.rint(self._found["STOKES"].values())
        if np.abs(self.polarizations).max() > 127:
            raise cards.fault("the STOKES axis holds no polarization codes")
        self.phase_centre = [
            axes[names.index(n)].value if n in names else 0.0 for n in ("RA", "DEC")
        ]
        self.signature = self.polarizations.tolist(), self.spectrum
        """What all the tables of one file must share."""

    @property
    def parts(self) -> int:
        """Three with weights, and two without."""
        return self._found["COMPLEX"].length

    @property
    def frequency(self) -> Axis:
        """The channel axis."""
        return self._found["FREQ"]

    @property
    def band(self) -> Axis:
        """The IF axis."""
        return self._found["IF"]

    @property
    def spectrum(self) -> tuple[int, int]:
        """The IFs and channels of a record."""
        return self.band.length, self.frequency.length

    def arrange(self, rows: Array) -> Array:
        """A view of flat rows with the axes row, polarization, IF, channel and part."""
        shaped = rows.reshape(len(rows), *(self._found[name].length for name in self._stored))
        return shaped.transpose(0, *(1 + self._stored.index(name) for name in _WANTED))


def data_axes(cards: Cards) -> DataAxes:
    """The axes of random groups, of an `AIPS UV` table or of FITS-IDI's `UV_DATA`."""
    form, pattern = cards.text("EXTNAME").upper(), "{1}{0}"
    if form == "AIPS UV":
        column = data_column(cards)
        pattern = f"{{0}}{{2}}{column}"
        lengths = dict(enumerate(map(int, re.findall(r"\d+", cards.text(f"TDIM{column}"))), 1))
    else:
        keyword, first, most = ("MAXIS", 1, 32) if form == "UV_DATA" else ("NAXIS", 2, 999)
        numbers = range(first, min(most, int(cards.number(keyword))) + 1)
        lengths = {n: int(cards.number(f"{keyword}{n}")) for n in numbers}
    return DataAxes([_axis(cards, length, pattern, n) for n, length in lengths.items()], cards)


def titles(cards: Cards) -> dict[str, int]:
    """The number of each column or random parameter, by upper-case name."""
    found = (re.fullmatch(r"[PT]TYPE(\d+)", key) for key in cards.values)
    return {cards.text(key[0]).upper(): int(key[1]) for key in found if key}


def data_column(cards: Cards) -> int:
    """The number of a table's column of visibilities, or 0 for random groups."""
    if "TFIELDS" not in cards.values:
        return 0
    named = titles(cards)
    matrices = (n for n in named.values() if cards.values.get(f"TMATX{n}") is True)
    return named.get("VISIBILITIES") or named.get("FLUX") or next(matrices, 0)


def _axis(cards: Cards, length: int, pattern: str, n: int) -> Axis:
    """`pattern` makes a keyword from the axis's number, a long name and a short name."""
    kind, value, step, pixel = (
        pattern.format(n, *names)
        for names in (("CTYPE", "CTYP"), ("CRVAL", "CRVL"), ("CDELT", "CDLT"), ("CRPIX", "CRPX"))
    )
    name = cards.text(kind).upper()
    name = "FREQ" if name.startswith("FREQ") else name.partition("-")[0]
    if name not in ("STOKES", "FREQ"):
        found = cards.values.get(value)
        return Axis(name, length, found if isinstance(found, int | float) else 0.0)
    first = cards.number(value)
    usual = -1.0 if name == "STOKES" and first < 0 else 1.0
    return Axis(name, length, first, cards.number(step, usual), cards.number(pixel, 1.0))
