"""Explore a flame: first a rough look, then where it is hottest, and the humidity there."""

import tempfile
from pathlib import Path

import numpy as np

from elfs import DESCENDING, MLOCFile, QueryWindow

z, y, x = np.ogrid[:128, -64:64, -64:64]
noise = np.random.default_rng(0).normal(size=(2, 128, 128, 128))
temp = 300 + 1900 * np.exp(-(x**2 + y**2) / (60 + 4 * z) - z / 200) + 5 * noise[0]
fields = {"temp": temp, "humidity": 0.02 + temp / 20_000 + 0.002 * noise[1]}

with (
    tempfile.TemporaryDirectory() as folder,
    MLOCFile.from_array(Path(folder, "flame.mloc"), fields, ["z", "y", "x"]) as file,
):
    print(f"The file has {file.verify():,} bytes.")
    rough = QueryWindow(file).columns("temp").resolution(2).precision(2)
    peak, size = rough.read_array().max(), rough.stats.bytes_read
    print(f"About {peak:.0f} K at most (to {rough.error_bound:.0%}), from {size:,} bytes.")

    hot = QueryWindow(file).set("temp", 2000, None)
    print(f"{len(hot.positions()):,} points pass 2,000 K, from {hot.stats.bytes_read:,} bytes.")

    wettest = hot.sort_by("humidity", order=DESCENDING).limit(3).read()
    print(f"The wettest of them, from {hot.stats.bytes_read:,} bytes:", *wettest, sep="\n  ")
