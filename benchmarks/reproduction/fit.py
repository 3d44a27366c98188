"""Fits three constants of each preset to the papers' Naive and curve figures, and prints them.

It never sees a figure of MultiMap.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, product
from typing import Any

import attrs

from benchmarks.measure import print_markdown
from benchmarks.reproduction.claims import FITTED_FIGURES
from benchmarks.reproduction.experiments import DRIVES, Trials

_CHOICES: dict[str, list[Any]] = {
    "command_time": [tenths / 1e4 for tenths in range(1, 11)],
    "read_ahead": [8, 16, 32, 64, 128],
    "least_read_ahead": [0, 2, 4, 8],
}
_FINALISTS = 8


def misfit(drive: str, constants: Sequence[Any], most_cells: float) -> float:
    """The root mean square of the logarithms of the model's figures over the papers'."""
    disk = attrs.evolve(DRIVES[drive], **dict(zip(_CHOICES, constants, strict=True)))
    trials = {drive: Trials(disk, most_cells=most_cells)}
    errors = [math.log1p(f.error(x)) for f in FITTED_FIGURES for x in f.found(trials).values()]
    return math.hypot(*errors) / math.sqrt(len(errors))


def _best(drive: str) -> list[list[str]]:
    """Large ranges are run once to rank every combination, and more often for the best few."""
    ranked = sorted(product(*_CHOICES.values()), key=lambda one: misfit(drive, one, 2e5))
    finalists = sorted((misfit(drive, one, 20e6), one) for one in ranked[:_FINALISTS])
    return [[drive, *(f"{n:g}" for n in one), f"{error:.3f}"] for error, one in finalists]


def main() -> None:
    """Each drive has a process."""
    with ProcessPoolExecutor(len(DRIVES)) as pool:
        rows = chain(*pool.map(_best, DRIVES))
        print_markdown("The best constants first", [["", *_CHOICES, "Misfit"], *rows])


if __name__ == "__main__":
    main()
