"""Read beams along each dimension of a cube on a simulated drive, under three mappings."""

import tempfile
from pathlib import Path

import numpy as np

import elfs

cube = np.zeros((24, 24, 259 * 64))  # 64 values fill one of the drive's blocks.
print("Modelled ms for each cell of a beam\nmapping        x      y      z")
with tempfile.TemporaryDirectory() as folder:
    for mapping in ("naive", "hilbert", "multimap"):
        path, times = Path(folder, mapping), []
        elfs.MultiMapFile.from_array(
            path, cube, ["z", "y", "x"], geometry="atlas10k3", mapping=mapping, most_waste=1
        ).close()
        with elfs.open(elfs.SimulatedDisk(path, "atlas10k3")) as file:
            elfs.QueryWindow(file).read_array()  # Loads the tables, which would count as reads.
            for first, second in ("yz", "xz", "xy"):
                seconds = cells = 0.0
                for at in range(0, 24, 3):
                    beam = elfs.QueryWindow(file).set(first, at).set(second, 23 - at)
                    beam.read_array()
                    seconds, cells = seconds + beam.stats.modelled_seconds, cells + beam.stats.pages
                times.append(1e3 * seconds / cells)
        print(f"{mapping:9}", *(f"{time:6.2f}" for time in times))
