"""Store any structured array by two keys, and stream a sorted box from it."""

import tempfile
from pathlib import Path

import numpy as np

from elfs import DESCENDING, PLOPFile, QueryWindow

random = np.random.default_rng(0)
stars = np.empty(500_000, [("ra", "f8"), ("dec", "f8"), ("flux", "f4")])
stars["ra"] = random.uniform(0, 360, len(stars))
stars["dec"] = np.degrees(np.arcsin(random.uniform(-1, 1, len(stars))))
stars["flux"] = random.pareto(1.5, len(stars))

with (
    tempfile.TemporaryDirectory() as folder,
    PLOPFile.from_records(Path(folder, "stars.plop"), stars, axes=["dec", "ra"]) as file,
):
    box = QueryWindow(file).set("ra", 80, 90).set("dec", -10, 0).sort_by("flux", order=DESCENDING)
    print(box.explain())
    for star in box.get_records(3):
        print(f"RA {star['ra']:.3f}  Dec {star['dec']:.3f}  flux {star['flux']:.1f}")
