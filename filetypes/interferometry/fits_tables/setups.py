"""Spectral windows, from the header and `AIPS FQ`, or FITS-IDI's FREQUENCY."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from attrs import evolve

from elfs.support.ndarrays import Array
from filetypes.fits_syntax.cards import Cards
from filetypes.fits_syntax.hdus import HDU, decode_text
from filetypes.interferometry.fits_tables.axes import Axis, DataAxes
from filetypes.interferometry.fits_tables.keywords import named
from filetypes.interferometry.observation.description import Setup, SpectralWindow, Velocity

Tell = Callable[[str], None]
"""Takes a remark about the source, which its name is to precede."""


def is_idi(cards: Cards) -> bool:
    """Whether these are the keywords of FITS-IDI."""
    return cards.text("EXTNAME").upper() == "UV_DATA"


def frequency_axis(cards: Cards, axes: DataAxes) -> Axis:
    """FITS-IDI has keywords of its own for it."""
    axis = axes.frequency
    if not is_idi(cards):
        return axis
    return axis._replace(
        value=cards.number("REF_FREQ", axis.value),
        step=cards.number("CHAN_BW", axis.step),
        pixel=cards.number("REF_PIXL", axis.pixel),
    )


def read_setups(
    tables: Sequence[HDU], cards: Cards, axes: DataAxes, used: Collection[int], tell: Tell
) -> tuple[Setup, ...]:
    """Those in use, or all if none is."""
    axis, bands = frequency_axis(cards, axes), axes.band.length
    read = _of_idi if is_idi(cards) else _of_aips
    with np.errstate(over="ignore", invalid="ignore"):
        known = {one.number: one for one in read(tables, axis, bands, tell)}
    if len(known) == 1 and len(used) == 1:
        known = {n: evolve(one, number=n) for n, one in zip(used, known.values(), strict=True)}
    if not known and len(used) <= 1 and (bands == 1 or not used):
        first = axis.value + (1 - axis.pixel) * axis.step
        known = {n: _setup(n, [first] * bands, [axis.step] * bands, axis) for n in used or [1]}
    if unknown := sorted(set(used) - set(known)):
        tell(f"has no frequency table for setups {unknown}; their frequencies are unknown")
        known |= {n: _setup(n, [np.nan] * bands, [axis.step] * bands, axis) for n in unknown}
    setups = [one for one in known.values() if one.number in used or not used]
    velocity = _velocity(cards, setups[0].windows[0], axis)
    return tuple(
        _in_frame(one, cards.text("SPECSYS"), velocity if one is setups[0] else None)
        for one in setups
    )


def memo_offset(axis: Axis, width: float) -> float:
    """How much higher AIPS Memo 114 puts a lower sideband of FITS-IDI than DiFX does."""
    return (axis.length + 1 - 2 * axis.pixel) * abs(width)


def _setup(
    number: int, firsts: Sequence[float] | Array, widths: Sequence[float] | Array, axis: Axis
) -> Setup:
    pairs = zip(firsts, widths, strict=True)
    return Setup(number, tuple(SpectralWindow.even(*pair, axis.length) for pair in pairs))


def _exact(widths: Array, axis: Axis) -> Array:
    """The header gives the width in double precision, and the table only in single."""
    is_rounded = abs(widths) == np.float32(abs(axis.step))
    return np.where(is_rounded, np.copysign(axis.step, widths), widths)


def _of_aips(tables: Sequence[HDU], axis: Axis, bands: int, tell: Tell) -> list[Setup]:
    for hdu in named(tables, "AIPS FQ")[:1]:
        numbers = hdu.typed("FRQSEL", "iuf").astype(int).tolist()
        widths = _exact(hdu.per_band("CH WIDTH", bands), axis)
        is_lower = "SIDEBAND" in hdu.columns and hdu.per_band("SIDEBAND", bands) == -1
        if axis.length > 1 and (is_lower & (widths > 0)).any():
            tell(
                "marks a lower sideband whose channel width is positive; "
                "its frequencies are taken to ascend"
            )
        firsts = axis.value + hdu.per_band("IF FREQ", bands) + (1 - axis.pixel) * widths
        rows = zip(numbers, firsts, widths, strict=True)
        return [_with_bands(_setup(*row, axis), hdu, at) for at, row in enumerate(rows)]
    return []


def _with_bands(setup: Setup, hdu: HDU, row: int) -> Setup:
    codes = hdu.columns.get("BANDCODE", np.empty(0))
    if codes.dtype.kind != "S":
        return setup
    text = codes[row : row + 1].tobytes()
    names = (decode_text(text[8 * at : 8 * at + 8]) for at in range(len(setup.windows)))
    windows = (evolve(one, band=name) for one, name in zip(setup.windows, names, strict=True))
    return evolve(setup, windows=tuple(windows))


def _of_idi(tables: Sequence[HDU], axis: Axis, bands: int, tell: Tell) -> list[Setup]:
    """A lower sideband descends from its BANDFREQ, unless the phase-cal tones say otherwise."""
    for hdu in named(tables, "FREQUENCY")[:1]:
        numbers = hdu.typed("FREQID", "iuf").astype(int).tolist()
        widths = _exact(hdu.per_band("CH_WIDTH", bands), axis)
        signs = hdu.per_band("SIDEBAND", bands) if "SIDEBAND" in hdu.columns else widths
        widths = np.where(signs < 0, -abs(widths), abs(widths))
        if (widths < 0).any() and axis.length > 1:
            tell("has lower sidebands; their channels are taken to descend in frequency")
        edges = axis.value + hdu.per_band("BANDFREQ", bands)
        firsts = edges + (1 - axis.pixel) * widths
        for row, band in np.argwhere(widths < 0).tolist():
            tones = _tones(tables, numbers[row], band, bands) - edges[row, band]
            if len(tones) and ((tones > 0) & (tones < -widths[row, band] * axis.length)).all():
                firsts[row, band] += memo_offset(axis, widths[row, band])
        return [_setup(*row, axis) for row in zip(numbers, firsts, widths, strict=True)]
    return []


def _tones(tables: Sequence[HDU], setup: int, band: int, bands: int) -> Array:
    """The frequencies of the phase-cal tones in a band."""
    for hdu in named(tables, "PHASE-CAL")[:1]:
        column, setups = hdu.optional_columns.get("PC_FREQ_1", np.empty(0)), hdu.numbers("FREQID")
        if column.dtype.kind == "f" and column.size and column[0].size % bands == 0:
            tones = column.reshape(len(column), bands, -1)[:, band]
            tones = tones if setups is None else tones[setups[:, 0] == setup]
            return np.unique(tones[tones > 0])
    return np.empty(0)


def _velocity(cards: Cards, window: SpectralWindow, axis: Axis) -> Velocity | None:
    code, pixel, value = map(cards.optional, ("VELREF", "ALTRPIX", "ALTRVAL"))
    rest = cards.optional("RESTFREQ") or cards.optional("RESTFRQ")
    if not code and not value and not rest:
        return None
    pixel = axis.pixel if pixel is None else pixel
    frequency = float(window.frequencies[0]) + (pixel - 1) * float(window.widths[0])
    return Velocity(frequency, value, rest, None if code is None else int(code))


def _in_frame(setup: Setup, frame: str, velocity: Velocity | None) -> Setup:
    windows = (evolve(window, frame=frame, velocity=velocity) for window in setup.windows)
    return evolve(setup, windows=tuple(windows))
