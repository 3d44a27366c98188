"""Files that commit ab31ef8 wrote from these sources, before observations had descriptions.

They are never written again.
"""

import numpy as np

from tests.fits_fixtures import table
from tests.observations import PADS, catalogue, correlated, night, stations


def sources(folder):
    """For each file, what was converted and then appended."""
    offsets = catalogue(["A", "B"], FREQOFF=[0, 3e6])
    late = {"DATE": np.repeat([0.9, 1.1], 3)}
    sides = {"sidebands": (-1, 1), "offsets": [(0, 0)]}
    moved = stations(PADS[::-1] + np.c_[[50, 0, 0]], "CBA")
    flags = table("AIPS FG", {"ANTS": [[1, 0]], "TIME RANGE": [[0.0, 9]]})
    return {
        "sidebands": [correlated(folder / f"idi{day}", day=day, **sides) for day in (0, 1)],
        "offsets": [
            night(folder / "offsets", 0, [stations(), offsets], more={"SOURCE": [1, 2] * 3})
        ],
        "lone": [
            night(folder / "lone", 0, [stations(), catalogue(["A", "B"])], ra=31.0, OBJECT="B")
        ],
        "merged": [
            night(folder / "first", more=late),
            night(folder / "second", 1, [moved, flags], ra=54.0, more=late),
        ],
        "one-day": [night(folder / "one"), night(folder / "other", ra=54.0, more={"DATE": 0.7})],
    }
