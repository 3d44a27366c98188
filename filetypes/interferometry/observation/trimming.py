"""The description of what a window keeps of an observation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from attrs import evolve

from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import (
    Antenna,
    Numbers,
    Observation,
    Setup,
    Shift,
    SpectralWindow,
    Spectrum,
    Subarray,
    Target,
)
from filetypes.interferometry.observation.offsets import Offsets, nearest

_Value = TypeVar("_Value")


class Samples(NamedTuple):
    """The IFs and channels that are kept, of so many."""

    ifs: Array
    channels: Array
    shape: tuple[int, ...]
    bin_size: int = 1
    """How many of those channels are averaged into one."""
    chosen: Mapping[int, Array] | None = None
    """By setup, a mask of all the samples, if a condition on frequency has only some averaged."""

    @property
    def has_all_ifs(self) -> bool:
        """Whether no IF is left out."""
        return len(self.ifs) == self.shape[0]

    @property
    def has_all_channels(self) -> bool:
        """Whether no channel is left out, or averaged with another."""
        return self.channel_count == self.shape[1]

    @property
    def channel_count(self) -> int:
        """How many come out."""
        return -(-len(self.channels) // self.bin_size)

    @property
    def step(self) -> int:
        """From the first channel to the next."""
        return int(self.channels[1] - self.channels[0]) if len(self.channels) > 1 else 1

    def of(self, values: tuple[_Value, ...]) -> tuple[_Value, ...]:
        """What is kept of values for each window."""
        return tuple(values[at] for at in self.ifs.tolist()) if values else ()


class Usage(NamedTuple):
    """The numbers that some records have."""

    polarizations: set[int]
    sources: set[int]
    setups: set[int]
    antennas: set[tuple[int, int]]
    """By subarray and number."""


def binned(
    frequencies: Array, widths: Array, chosen: Array, size: int
) -> tuple[Array, Array, Array]:
    """Of each bin along the last axis: the mean frequency, the width, and whether any is chosen.

    Only its chosen channels count, if it has some.
    """
    starts, count = np.arange(0, chosen.shape[-1], size), chosen.shape[-1]
    has_any = np.logical_or.reduceat(chosen, starts, -1)
    counted = chosen | ~has_any[..., np.arange(count) // size]
    counts, sums, widths = (
        np.add.reduceat(one * counted, starts, -1) for one in (1.0, frequencies, widths)
    )
    return sums / counts, widths, has_any


def trimmed(observation: Observation, by_shape: Mapping[tuple[int, ...], Samples]) -> Observation:
    """With only some IFs and channels of each shape. References stay at their frequencies."""
    setups = [one for one in observation.setups if one.shape in by_shape]
    own = [by_shape[one.shape] for one in setups]
    if all(one.has_all_ifs and one.has_all_channels for one in own):
        return observation
    samples = own[0]  # An observation of several shapes has one IF.

    def window(one: SpectralWindow, chosen: Array, kept: Samples) -> SpectralWindow:
        frequencies, widths = one.frequencies[kept.channels], one.widths[kept.channels]
        if kept.bin_size > 1:
            frequencies, widths, _ = binned(
                frequencies, widths, chosen[kept.channels], kept.bin_size
            )
        return evolve(one, frequencies=frequencies, widths=widths)

    def antenna(one: Antenna) -> Antenna:
        feeds = tuple(evolve(feed, leakages=samples.of(feed.leakages)) for feed in one.feeds)
        return evolve(one, feeds=feeds, beam_widths=samples.of(one.beam_widths))

    def spectrum(one: Spectrum) -> Spectrum:
        rest = map(samples.of, (one.offsets, one.velocities, one.rest_frequencies))
        return Spectrum(one.setup, samples.of(one.fluxes), *rest)

    def source(one: Target) -> Target:
        return evolve(one, spectra=tuple(map(spectrum, one.spectra)))

    def setup(one: Setup, kept: Samples) -> Setup:
        chosen = (kept.chosen or {}).get(one.number, np.ones(one.shape, bool))
        pairs = kept.of(tuple(zip(one.windows, chosen, strict=True)))
        return evolve(one, windows=tuple(window(*pair, kept) for pair in pairs))

    def subarray(one: Subarray) -> Subarray:
        return evolve(one, phase_differences=samples.of(one.phase_differences))

    reference = (observation.reference_channel - int(samples.channels[0])) / samples.step
    size = min(samples.bin_size, len(samples.channels))
    return evolve(
        observation,
        subarrays=tuple(map(subarray, observation.subarrays)),
        antennas=tuple(map(antenna, observation.antennas)),
        sources=tuple(map(source, observation.sources)),
        setups=tuple(map(setup, setups, own)),
        shifts=tuple(evolve(one, offsets=samples.of(one.offsets)) for one in observation.shifts),
        reference_channel=(reference - (size - 1) / 2) / size,
        stated_offset=0.0,
    )


def narrowed(observation: Observation, usage: Usage, span: Numbers) -> Observation:
    """With only the sources, setups and times in use. A subarray in use keeps all its antennas."""
    subarrays = {subarray for subarray, _ in usage.antennas}
    observation = evolve(
        observation,
        span=span,
        subarrays=tuple(one for one in observation.subarrays if one.number in subarrays),
        antennas=tuple(one for one in observation.antennas if one.subarray in subarrays),
        sources=tuple(one for one in observation.sources if one.number in usage.sources),
        setups=tuple(one for one in observation.setups if one.number in usage.setups),
    )
    return evolve(observation, shifts=_shifts_in_use(observation))


def _shifts_in_use(observation: Observation) -> tuple[Shift, ...]:
    offsets, kept = Offsets(observation), set()
    for tuning in offsets.tunings() if observation.shifts else ():
        if shifts := offsets.shifts(tuning):
            times = np.unique([shift.time for shift in shifts])
            first, last = times[nearest(times, np.array(observation.span))]
            kept |= {shift for shift in shifts if first <= shift.time <= last}
    return tuple(shift for shift in observation.shifts if shift in kept)


def completed(observation: Observation, usage: Usage, others: Sequence[Observation]) -> Observation:
    """With a row for every number in use: from the file's other observations, or else made up."""
    everyone = [observation, *others][::-1]
    antennas = {a.place: a for one in everyone for a in one.antennas if not a.is_out}
    by_number = {number: antennas[subarray, number] for subarray, number in sorted(antennas)[::-1]}
    sources = {source.number: source for one in everyone for source in one.sources}
    setups = {setup.number: setup for one in everyone for setup in one.setups}
    subarrays = {subarray.number: subarray for one in everyone for subarray in one.subarrays}

    def antenna(subarray: int, number: int) -> Antenna:
        found = antennas.get((subarray, number), by_number.get(number))
        return evolve(found or Antenna(number, f"ANT{number}"), subarray=subarray)

    def in_use(one: Antenna) -> Antenna:
        return evolve(one, is_out=False) if one.is_out and one.place in usage.antennas else one

    def subarray(number: int) -> Subarray:
        model = subarrays[min(subarrays)] if subarrays else Subarray(1, frame="")
        return subarrays.get(number) or evolve(model, number=number, frequency_offset=0.0)

    absent = sorted(usage.antennas - {one.place for one in observation.antennas})
    numbers = sorted(usage.sources | {one.number for one in observation.sources})
    return evolve(
        observation,
        subarrays=tuple(map(subarray, sorted({subarray for subarray, _ in usage.antennas}))),
        antennas=(*map(in_use, observation.antennas), *(antenna(*place) for place in absent)),
        sources=tuple(sources.get(n) or Target(n, f"SOURCE{n}") for n in numbers),
        setups=tuple(setups[number] for number in sorted(usage.setups) if number in setups),
    )
