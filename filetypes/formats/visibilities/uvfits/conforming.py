"""Brings a description into the terms of UVFITS, and says what other programs will miss."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from elfs.errors import ArgumentError
from filetypes.interferometry.observation.description import (
    Observation,
    Setup,
    Shift,
    Spectrum,
    Target,
)
from filetypes.interferometry.observation.matching import is_same_antenna
from filetypes.interferometry.observation.offsets import Offsets, folded
from filetypes.interferometry.observation.renumbering import Renumbering

MOST_ANTENNAS = 255
"""The highest number that BASELINE can hold, and that Difmap takes."""

_CASA_EQUINOXES = 1950, 2000, -1


def numbers_for(observation: Observation) -> Renumbering:
    """Numbers stay as the user knows them, unless a reader needs otherwise.

    All count from 1. CASA finds a setup by its row. Appending may have pushed a few antennas past
    what BASELINE holds.
    """
    antennas = sorted({one.number for one in observation.antennas})
    numbers = {number: number + max(0, 1 - antennas[0]) for number in antennas}
    was_moved = any(one.number != one.own_number for one in observation.antennas)
    if was_moved and len(antennas) <= MOST_ANTENNAS < antennas[-1]:
        numbers = {number: new for new, number in enumerate(antennas, 1)}
    sources = [one.number for one in observation.sources]
    is_lone = len(sources) == 1 and not observation.sources[0].is_listed
    return Renumbering(
        {one.place: numbers[one.number] for one in observation.antennas},
        {number: 1 if is_lone else number + max(0, 1 - min(sources)) for number in sources},
        {one.number: new for new, one in enumerate(observation.setups, 1)},
    )


def lists_sources(observation: Observation) -> bool:
    """Whether there is an SU table and a SOURCE parameter. A header has room for one source."""
    first, *others = observation.sources
    return bool(others) or first.is_listed or any(one.offsets for one in first.spectra)


def spacings(observation: Observation) -> list[list[float]]:
    """Of the channels, by setup and window."""
    found = [[window.spacing() for window in setup.windows] for setup in observation.setups]
    if not found or any(None in steps for steps in found):
        raise ArgumentError("UVFITS needs known and evenly spaced channels")
    return found  # type: ignore[return-value]


def check_shapes(observation: Observation) -> None:
    """All rows have one shape, with even channels."""
    shapes: dict[tuple[int, int], list[str]] = {}
    for setup in observation.setups:
        shapes.setdefault(setup.shape, []).append(str(setup.number))
    if len(shapes) > 1:
        choices = "; ".join(
            "{} ({} x {})".format(", ".join(own), *one) for one, own in shapes.items()
        )
        raise ArgumentError(
            "UVFITS holds one shape of IFs x channels; "
            f"set {observation.setup_field!r} to one of {choices}"
        )
    spacings(observation)


def in_one_setup(observation: Observation) -> Observation:
    """Setups of one window each, as its IFs. Rows that only fill a set's numbering are dropped."""

    def source(one: Target) -> Target:
        rests = [
            sum(one.spectrum(each.number).rest_frequencies, 0.0) for each in observation.setups
        ]
        return evolve(one, spectra=(Spectrum(rest_frequencies=tuple(rests)),) if any(rests) else ())

    setup = Setup(1, tuple(one.windows[0] for one in observation.setups))
    antennas = tuple(one for one in observation.antennas if not one.is_out)
    sources = tuple(map(source, observation.sources))
    return evolve(observation, setups=(setup,), sources=sources, antennas=antennas)


def conformed(observation: Observation, has_delays: bool) -> Observation:
    """`has_delays` says that delays go with it. Like velocities, they tie the reference channel."""
    observation = _with_general_sources(folded(observation))
    spectra = (one for source in observation.sources for one in source.spectra)
    reference = observation.reference_channel
    # ehtim takes the reference for the middle of the band, and pyuvdata misplaces a band whose
    # channels differ from the first's unless it is channel 1.
    is_harmless = (
        -0.5 <= reference < len(observation.setups[0].windows[0].frequencies)
        and reference % 2**-8 == 0
        and len(np.unique(spacings(observation))) == 1
    )
    line = observation.setups[0].windows[0].velocity
    has_rest = bool(line and line.rest_frequency)
    has_velocities = any(one.velocities and (one.rest_frequencies or has_rest) for one in spectra)
    if is_harmless or has_delays or has_velocities:
        return observation
    return evolve(observation, reference_channel=0.0, stated_offset=0.0)


def _with_general_sources(observation: Observation) -> Observation:
    """SU has one row for all setups, so offsets that depend on the setup go to FO."""
    sources, shifts = [], list(observation.shifts)
    first, last = observation.span or (0.0, 0.0)
    for source in observation.sources:
        offsets = {one.number: source.spectrum(one.number).offsets for one in observation.setups}
        spectrum = evolve(source.spectrum(observation.setups[0].number), setup=None)
        if len(set(offsets.values())) > 1:
            spectrum = evolve(spectrum, offsets=())
            shifts += [
                Shift((first + last) / 2, last - first, own, source.number, setup)
                for setup, own in offsets.items()
                if own
            ]
        sources.append(evolve(source, spectra=(spectrum,)))
    return evolve(observation, sources=tuple(sources), shifts=tuple(shifts))


def cautions(observation: Observation) -> Iterator[str]:
    """What the file will say rightly, and yet mislead."""
    if observation.vis_scale != 1 or observation.weight_type not in (None, "NORMAL"):
        yield "FITS-IDI's WEIGHTYP and VIS_SCAL are not applied on export"
    if Offsets(observation):
        yield (
            "frequencies differ by source, subarray or time, which the SU, AN and FO tables say "
            "but CASA and pyuvdata overlook; for those, export each part on its own"
        )
    earliest = {one.number: one for one in observation.antennas[::-1] if not one.is_out}
    if not all(
        one.is_out or is_same_antenna(one, earliest[one.number]) for one in observation.antennas
    ):
        yield (
            "subarrays give one number to different antennas, and CASA reads only the first "
            "subarray's table; for CASA, export each subarray on its own"
        )
    equinoxes = sorted({source.equinox for source in observation.sources} - {-1})
    if len(equinoxes) > 1:
        yield (
            f"the sources have the equinoxes {equinoxes}, and CASA takes all uvw to be for the "
            "first source's; for CASA, export those of each equinox on their own"
        )
    elif lists_sources(observation) and not set(equinoxes) <= set(_CASA_EQUINOXES):
        yield f"CASA refuses a table of sources for the equinox {equinoxes[0]:g}"
