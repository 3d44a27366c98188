"""Conditions on the length of a baseline as projected on the sky."""

import math
from collections.abc import Sequence

import numpy as np

from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.support.ndarrays import Array
from filetypes.interferometry.channels import Channels
from filetypes.interferometry.keys.measures import End
from filetypes.interferometry.observation.description import LIGHT_SPEED
from filetypes.interferometry.tunings import middle_of

_MARGIN = 1e-5  # For the rounding of single precision.

Ranges = Sequence[tuple[End, End]]


def needs_frequencies(ranges: Ranges) -> bool:
    """Whether any end is in wavelengths."""
    return any(end.is_in_wavelengths for ends in ranges for end in ends)


def with_distances(selection: Selection, ranges: Ranges, channels: Channels | None) -> Selection:
    """A selection, narrowed to some ranges. `channels` are whole spectra, for wavelengths."""

    def test(records: Array) -> Array:
        wavelengths = metres = np.hypot(records["u"], records["v"])
        if channels:
            tuned = channels.of(records)
            wavelengths = metres * (middle_of(tuned.frequencies) / LIGHT_SPEED)[tuned.kinds]
        kept = np.zeros(len(records), bool)
        for low, high in ranges:
            kept |= low.admits(metres, wavelengths, True) & high.admits(metres, wavelengths, False)
        return kept

    return selection.tested(("u", "v", *(channels.fields if channels else ())), test)


def within_squares(selection: Selection, ranges: Ranges, middles: Sequence[float]) -> Selection:
    """For a file that is laid out by u or v: pass over what is outside the ring, or in its hole."""

    def metres(end: End) -> list[float]:
        lengths = [LIGHT_SPEED / one if one > 0 else math.nan for one in middles]
        return [end.value * length for length in (lengths if end.is_in_wavelengths else [1.0])]

    def square(around: Selection, half: float) -> Selection:
        side = Intervals(((-half, half),))
        return around.narrowed("u", side).narrowed("v", side)

    inner = float(np.min([metres_ for low, _ in ranges for metres_ in metres(low)], initial=np.inf))
    outer = float(np.max([metres_ for _, high in ranges for metres_ in metres(high)], initial=0))
    if outer < 1e30:
        selection = square(selection, outer * (1 + _MARGIN))
    if 0 < inner < 1e30:
        selection = selection.excluding(square(EVERYTHING, inner * (1 - _MARGIN) / math.sqrt(2)))
    return selection
