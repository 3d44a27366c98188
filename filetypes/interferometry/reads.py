"""How astronomers read spectra."""

import math
from collections.abc import Mapping, Sequence

from elfs.records.reads import Extent, Pattern, Read, read_of

_USUAL: Sequence[Pattern] = (
    {"baseline": 1},
    {"antenna": 1},
    {"time": 1},
    {"time": 0.1},
    {"channel": 1},
    {"channel": 0.03},
    {"time": 0.25, "pol": 1},
    {"baseline": 1, "channel": 1},
)
_SHORT_SPECTRUM = 32  # These are mostly read whole, which blocks would slow by a quarter.


def typical_reads(access: Sequence[Pattern], sizes: Mapping[str, int]) -> list[Read]:
    """A user's own; or else the usual ones, for spectra that are placed by time and baseline."""
    if not access and sizes["channel"] > 1 and {"time", "baseline"} <= sizes.keys():
        windows = {"spw": 1} if "spw" in sizes else {}
        is_short = sizes["if"] * sizes["channel"] <= _SHORT_SPECTRUM
        access = [{**one, **windows} for one in _USUAL if not (is_short and "channel" in one)]
    return [read_of(one, sizes) | _baselines_of(one, sizes) for one in access]


def _baselines_of(pattern: Pattern, sizes: Mapping[str, int]) -> dict[str, Extent]:
    """An antenna's baselines to later ones make one run, and each of the others lies alone."""
    if "antenna" not in pattern or "baseline" in pattern or "baseline" not in sizes:
        return {}
    baselines = sizes["baseline"]
    antennas = math.ceil(math.sqrt(2 * baselines))
    chosen = read_of(pattern, {"antenna": antennas})["antenna"].values
    values = baselines * (1 - (1 - chosen / antennas) ** 2)
    return {"baseline": Extent(max(1, values), max(1, min(values, antennas / 3)))}
