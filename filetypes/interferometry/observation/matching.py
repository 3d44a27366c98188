"""Which antennas, sources and setups of two observations are the same."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import Antenna, Observation, Setup, Target
from filetypes.interferometry.observation.sky import separation

# Surveys differ, and continents drift, by less. No two pads are so close.
_SAME_PLACE = 1.0
_SAME_DIRECTION = 0.1e-3 / 3600
_SAME_FREQUENCY = 1e-3  # Of a channel's width.


def is_same_antenna(first: Antenna, second: Antenna) -> bool:
    """By name, unless it is known to have moved."""
    here, there = first.position, second.position
    has_moved = here and there and math.dist(here, there) > _SAME_PLACE
    return first.name.casefold() == second.name.casefold() and not has_moved


def is_same_source(first: Target, second: Target, setups: Collection[int]) -> bool:
    """By all that names or places it, and by what it adds to the frequencies of these setups."""

    def marks(source: Target) -> tuple[object, ...]:
        offsets = [source.spectrum(setup).offsets for setup in setups]
        return source.name.casefold(), source.qualifier, source.code, offsets

    here, there = first.position, second.position
    is_elsewhere = (
        here
        and there
        and (separation(here, there) > _SAME_DIRECTION or first.equinox != second.equinox)
    )
    return marks(first) == marks(second) and not is_elsewhere


def same_setup(setup: Setup, known: Sequence[Setup]) -> int | None:
    """The number of a known setup with the same channels, its own if that will do."""

    def edges(one: Setup) -> Array:
        widths = np.array([window.widths for window in one.windows])
        return np.stack([one.frequencies, one.frequencies + widths, widths])

    ours = edges(setup)
    for other in sorted(known, key=lambda other: other.number != setup.number):
        theirs = edges(other)
        tolerance = _SAME_FREQUENCY * abs(ours[2])
        if ours.shape == theirs.shape and (abs(ours - theirs) <= tolerance).all():
            return other.number
    return None


def setup_numbers(known: Sequence[Observation], new: Observation) -> dict[int, int]:
    """For each new setup, the number of a known one with the same channels, or else a free one."""
    left = {setup.number: setup for one in reversed(known) for setup in one.setups}
    free, numbers = free_numbers(set(left)), {}
    for setup in new.setups:
        same = same_setup(setup, sorted(left.values(), key=lambda one: one.number))
        numbers[setup.number] = free(setup.number) if same is None else left.pop(same).number
    return numbers


def antenna_numbers(
    known: Sequence[Observation], new: Observation, used: Collection[int]
) -> dict[tuple[int, int], int]:
    """For each new antenna, the number of the same known one, or else one that is not `used`."""
    placed: dict[tuple[int, int], Antenna] = {}
    named: dict[tuple[str, int], dict[int, Antenna]] = {}
    for observation in {id(one.antennas): one for one in known}.values():
        for key, antenna in _by_name(observation):
            placed.setdefault(antenna.place, antenna)
            named.setdefault(key, {}).setdefault(antenna.number, antenna)
    free = free_numbers({*used, *(number for _, number in placed)})
    numbers: dict[tuple[int, int], int] = {}
    claimed: set[tuple[int, int]] = set()
    for key, antenna in _by_name(new):
        places = (
            (antenna.subarray, number)
            for number, other in named.setdefault(key, {}).items()
            if is_same_antenna(antenna, placed.get((antenna.subarray, number), other))
        )
        place = next((one for one in places if one not in claimed), None)
        place = place or (antenna.subarray, free(antenna.number))
        named[key].setdefault(place[1], antenna)
        claimed.add(place)
        numbers[antenna.place] = place[1]
    return numbers


def source_numbers(
    known: Sequence[Observation], new: Observation, setups: Collection[int]
) -> dict[int, int]:
    """For each new source, the number of the same known one, or else a free one."""
    named: dict[str, dict[int, Target]] = {}
    for source in (source for observation in known for source in observation.sources):
        named.setdefault(source.name.casefold(), {}).setdefault(source.number, source)
    free = free_numbers({number for sources in named.values() for number in sources})
    numbers: dict[int, int] = {}
    for source in new.sources:
        others = named.get(source.name.casefold(), {})
        same = next((n for n, one in others.items() if is_same_source(source, one, setups)), None)
        others.pop(same, None)  # type: ignore[arg-type]
        numbers[source.number] = free(source.number) if same is None else same
    return numbers


def free_numbers(taken: set[int]) -> Callable[[int], int]:
    """Gives out the number that is wished for if it is free, and else one above all others."""

    def take(wish: int) -> int:
        taken.add(number := max(taken) + 1 if wish in taken else wish)
        return number

    return take


def _by_name(observation: Observation) -> Iterator[tuple[tuple[str, int], Antenna]]:
    """A name, and which of that name it is in its subarray, since names need not be unique."""
    seen: Counter[tuple[int, str]] = Counter()
    for antenna in observation.antennas:
        if not antenna.is_out:
            seen[antenna.subarray, name := antenna.name.casefold()] += 1
            yield (name, seen[antenna.subarray, name]), antenna
