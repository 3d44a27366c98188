"""What the AIPS antenna, source and frequency tables say, as plain values for a header."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from elfs.arrays import Array
from elfs.errors import ELFSWarning
from filetypes.formats.fits_hdus import HDU, decode_text
from filetypes.formats.visibility_axes import DataAxes

Rows = list[dict[str, Any]]


def warn(message: str) -> None:
    """Tell the user of something in the source."""
    warnings.warn(message, ELFSWarning, stacklevel=2)


def _named(hdus: Sequence[HDU], name: str) -> list[HDU]:
    return [hdu for hdu in hdus if hdu.name.upper() == name and hdu.data_size]


def _numbered_names(hdu: HDU, numbers: str, names: str) -> list[tuple[int, str]]:
    columns = hdu.columns()
    found = hdu.typed(columns, numbers, "iuf").tolist(), hdu.typed(columns, names, "SU").tolist()
    return [(int(number), decode_text(name)) for number, name in zip(*found, strict=True)]


def antennas(hdus: Sequence[HDU]) -> Rows:
    """The number and name of each antenna, in each subarray."""
    rows = []
    for hdu in _named(hdus, "AIPS AN"):
        subarray = int(hdu.number("EXTVER", 1))
        for number, name in _numbered_names(hdu, "NOSTA", "ANNAME"):
            if not name.endswith(":OUT") and name != "OUT":
                rows.append({"number": number, "name": name, "subarray": subarray})
    return rows


def time_scale(hdus: Sequence[HDU]) -> str:
    """The scale of the times, as astropy names it."""
    stated = [hdu.text("TIMSYS") or hdu.text("TIMESYS") for hdu in _named(hdus, "AIPS AN")]
    return "tai" if stated and stated[0].upper() in ("IAT", "TAI") else "utc"


def sources(hdus: Sequence[HDU], used: Collection[int]) -> Rows:
    """The number and name of each source. Without a table, OBJECT names a lone source."""
    for hdu in _named(hdus, "AIPS SU")[:1]:
        return [
            {"number": n, "name": name} for n, name in _numbered_names(hdu, "ID. NO.", "SOURCE")
        ]
    name = hdus[0].text("OBJECT")
    return [{"number": number, "name": name} for number in used] if len(used) == 1 and name else []


def setups(hdus: Sequence[HDU], axes: DataAxes, used: Collection[int], path: str) -> Rows:
    """For each setup in use, the frequency of every IF's first channel, and its signed width."""
    bands, frequency = axes.band.length, axes.frequency
    known: dict[int, tuple[Array, Array]] = {}
    for hdu in _named(hdus, "AIPS FQ")[:1]:
        columns = hdu.columns()
        numbers = hdu.typed(columns, "FRQSEL", "iuf")
        per_band = [hdu.typed(columns, name, "iuf", many=True) for name in ("IF FREQ", "CH WIDTH")]
        offsets, widths = (column.astype(float).reshape(len(numbers), -1) for column in per_band)
        if min(offsets.shape[1], widths.shape[1]) < bands:
            raise hdu.fault(f"{offsets.shape[1]} IFs are described, but the data have {bands}")
        sidebands = columns.get("SIDEBAND", widths).reshape(len(numbers), -1)
        if (
            frequency.length > 1
            and sidebands.shape == widths.shape
            and ((widths > 0) & (sidebands == -1)).any()
        ):
            warn(
                f"{path} marks a lower sideband whose channel width is positive; "
                "its frequencies are taken to ascend"
            )
        # The header gives the width in double precision, and the table only in single.
        with np.errstate(over="ignore"):
            widths[widths == np.float32(frequency.step)] = frequency.step
        known = {int(n): (offsets[at, :bands], widths[at, :bands]) for at, n in enumerate(numbers)}
    if len(known) == 1 and len(used) == 1:
        known = dict(zip(used, known.values(), strict=True))
    if not known and bands == 1 and len(used) <= 1:
        known = dict.fromkeys(used or [1], (np.zeros(1), np.full(1, frequency.step)))
    if unknown := sorted(set(used) - set(known)):
        warn(f"{path} has no frequency table for setups {unknown}; their frequencies are unknown")
        known |= dict.fromkeys(unknown, (np.full(bands, np.nan), np.full(bands, frequency.step)))
    return [
        {
            "number": number,
            "first_channel": (frequency.value + offsets + (1 - frequency.pixel) * widths).tolist(),
            "channel_width": widths.tolist(),
            "channels": frequency.length,
        }
        for number, (offsets, widths) in known.items()
        if number in used or not used
    ]


def warn_of_flags(hdus: Sequence[HDU], path: str) -> None:
    """A flag table changes what the weights mean, and we do not apply it."""
    if flags := _named(hdus, "AIPS FG"):
        warn(
            f"{path} has a flag table (AIPS FG, {flags[-1].shape[-1]:,} rows), which is kept "
            "but not applied: the weights do not reflect it"
        )
