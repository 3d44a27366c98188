"""Convert an observation, and print one baseline's amplitude hour by hour.

Run it as `python samples/light_curve.py [obs.uvfits]`. Without a file, it simulates one.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import elfs
from elfs import QueryWindow

with tempfile.TemporaryDirectory() as folder:
    source = Path(sys.argv[1]) if sys.argv[1:] else Path(folder, "obs.uvfits")
    if not sys.argv[1:]:
        elfs.simulate_uvfits(source)

    with elfs.convert(source, Path(folder, "obs.plop")) as file:
        first = QueryWindow(file).get_records(1)[0]
        pair = (first["ant1"], first["ant2"])
        window = QueryWindow(file).set("baseline", pair).set("pol", first["pol"]).sort_by("time")
        records = window.read()

print(f"Baseline {pair[0]}-{pair[1]}: {len(records)} records, {window.stats.bytes_read:,} bytes")
hours = np.floor(records["time"] * 24)
for hour in np.unique(hours):
    during = records[hours == hour]
    unflagged = during["vis"][during["weight"] > 0]
    if len(unflagged):
        print(f"{hour:4.0f} h  {np.abs(unflagged).mean():8.3f} Jy")
