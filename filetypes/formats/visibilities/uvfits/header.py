"""The primary header of random groups."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from filetypes.formats.fits.writer import descriptive, header_bytes
from filetypes.formats.visibilities.uvfits.conforming import spacings
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.sky import calendar_time

# Keywords of a source that the description replaces, or that an excerpt would make false.
_OUTDATED = re.compile(
    r"OBJECT|DATE-OBS|MJD(-OBS)?|RDATE|BUNIT|EPOCH|EQUINOX|RADESYSA?|RADECSYS|PHSFRAME|OBS(RA|DEC)"
    r"|VELREF|ALTR(PIX|VAL)|RESTFRE?Q|SPECSYS|DATAM(IN|AX)|I?SORT(ORD)?|BLTORDER"
    r"|NO_(STKD|BAND|CHAN)|STK_1|REF_(FREQ|PIXL)|CHAN_BW"
)
# AIPS reads such lines of history as keywords.
_INSTRUCTION = re.compile(r"\s*AIPS\s")


class Stokes(NamedTuple):
    """The axis of polarizations."""

    first: int
    step: int
    length: int

    @classmethod
    def covering(cls, codes: Collection[int]) -> "Stokes":
        """The shortest without gaps, as AIPS and ehtim take no notice of the step."""
        first, step = (min(codes), 1) if max(codes, key=abs) > 0 else (max(codes), -1)
        return cls(first, step, max(codes) - min(codes) + 1)

    @property
    def codes(self) -> list[int]:
        """Of each pixel."""
        return [self.first + at * self.step for at in range(self.length)]


class Groups(NamedTuple):
    """How the rows are laid out."""

    itemsize: int
    stokes: Stokes
    parameters: Sequence[tuple[str, float, float]]
    """The name, scale and zero of each."""


def reference_frequencies(observation: Observation) -> list[list[float]]:
    """Those of the reference channel, by setup and window."""
    firsts = [[window.frequencies[0] for window in setup.windows] for setup in observation.setups]
    found = firsts + observation.reference_channel * np.array(spacings(observation))
    return found.tolist()  # type: ignore[no-any-return]


def reference_frequency(observation: Observation) -> float:
    """The one that the header gives, and the tables count from."""
    return float(np.nan_to_num(reference_frequencies(observation)[0][0]))


def primary_header(
    observation: Observation, groups: Groups, count: int, history: Sequence[str]
) -> bytes:
    """`count` is the number of rows."""
    windows, spacing = observation.setups[0].windows, spacings(observation)[0][0]
    source, *others = observation.sources
    ra, dec = (0.0, 0.0) if others or not source.position else source.position
    pixel = observation.reference_channel + 1
    axes = [
        ("COMPLEX", 3, 1, 1, 1),
        ("STOKES", groups.stokes.length, groups.stokes.first, groups.stokes.step, 1),
        ("FREQ", len(windows[0].frequencies), reference_frequency(observation), spacing, pixel),
        ("IF", len(windows), 1, 1, 1),
        ("RA", 1, ra, 1, 1),
        ("DEC", 1, dec, 1, 1),
    ]
    cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": -8 * groups.itemsize}
    cards |= {"NAXIS": 1 + len(axes), "NAXIS1": 0}
    cards |= {f"NAXIS{n}": axis[1] for n, axis in enumerate(axes, 2)}
    cards |= {"EXTEND": True, "GROUPS": True, "PCOUNT": len(groups.parameters), "GCOUNT": count}
    cards |= _identity(observation) | _sky(observation) | _spectrum(observation, spacing)
    for n, (name, _, *values) in enumerate(axes, 2):
        value, step, at = map(float, values)
        cards |= {f"CTYPE{n}": name, f"CRVAL{n}": value, f"CDELT{n}": step, f"CRPIX{n}": at}
    for n, (name, scale, zero) in enumerate(groups.parameters, 1):
        cards |= {f"PTYPE{n}": name, f"PSCAL{n}": scale, f"PZERO{n}": zero}
    kept = descriptive(observation.keywords)
    cards = cards | {key: one for key, one in kept.items() if not _OUTDATED.fullmatch(key)} | cards
    lines = [line for line in history if line.strip() and not _INSTRUCTION.match(line)]
    return header_bytes(cards, [*lines, "AIPS SORT ORDER = 'TB'"])


def date_of(observation: Observation) -> str:
    """The reference date, as FITS writes it."""
    return calendar_time(observation.reference_jd, 0).date().isoformat()


def _identity(observation: Observation) -> dict[str, Any]:
    source, *others = observation.sources
    cards = {"OBJECT": "MULTI" if others else source.name, "TELESCOP": observation.telescope}
    cards["INSTRUME"] = str(observation.keywords.get("INSTRUME", observation.telescope))
    cards |= {"DATE-OBS": date_of(observation), "BSCALE": 1.0, "BZERO": 0.0}  # type: ignore[dict-item]
    return cards | ({"BUNIT": observation.unit} if observation.unit else {})


def _sky(observation: Observation) -> dict[str, Any]:
    """CASA reads EPOCH before EQUINOX, and pyuvdata wants the frame in lower case."""
    sources = observation.sources
    equinox = next((one.equinox for one in sources if one.equinox > 0), 2000.0)
    cards: dict[str, Any] = {"EPOCH": float(equinox), "EQUINOX": float(equinox)}
    if len({one.frame for one in sources}) == 1:
        cards |= {"RADESYS": sources[0].frame.upper(), "PHSFRAME": sources[0].frame}
    if len(sources) == 1 and (pointing := sources[0].pointing):
        cards |= {"OBSRA": pointing[0], "OBSDEC": pointing[1]}
    return cards


def _spectrum(observation: Observation, spacing: float) -> dict[str, Any]:
    window = observation.setups[0].windows[0]
    cards: dict[str, Any] = {"SPECSYS": window.frame or None}
    if velocity := window.velocity:
        channel = (velocity.frequency - window.frequencies[0]) / spacing if spacing else 0
        cards |= {"VELREF": velocity.code, "ALTRPIX": round(float(channel) + 1, 8)}
        cards |= {"ALTRVAL": velocity.value, "RESTFREQ": velocity.rest_frequency}
    return {key: value for key, value in cards.items() if value is not None}
