"""Numbers for the formats that list all antennas in one table."""

from filetypes.interferometry.observation.description import Antenna, Observation
from filetypes.interferometry.observation.matching import free_numbers, is_same_antenna


def antenna_numbers(observation: Observation, shift: int = 0) -> dict[tuple[int, int], int]:
    """Each keeps its number, plus `shift`, unless an earlier subarray has another antenna there."""
    listed = [one for one in observation.antennas if not one.is_out]
    free = free_numbers({one.number for one in observation.antennas})
    known: dict[int, list[tuple[Antenna, int]]] = {}
    numbers = {one.place: one.number + shift for one in observation.antennas}
    for antenna in listed:
        others = known.setdefault(antenna.number, [])
        number = next((n for other, n in others if is_same_antenna(antenna, other)), None)
        if number is None:
            others.append((antenna, number := free(antenna.number) if others else antenna.number))
        numbers[antenna.place] = number + shift
    return numbers


def distinct_antennas(observation: Observation) -> list[Antenna]:
    """One for each number in use, once `antenna_numbers` have been given."""
    found: dict[int, Antenna] = {}
    for antenna in (one for one in observation.antennas if not one.is_out):
        found.setdefault(antenna.number, antenna)
    return list(found.values())
