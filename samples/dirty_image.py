"""Grid one source's visibilities while the next batches are read, and make a dirty image.

python samples/dirty_image.py [image.png]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import elfs
from elfs.extend import Array

SPEED_OF_LIGHT = 299_792_458.0


def dirty_image(window: elfs.QueryWindow, pixel: float, size: int = 256) -> Array:
    """With natural weights, in the visibilities' unit. `pixel` is in radians.

    Rows go north, and columns east.
    """
    cells_per_metre = window.frequencies / SPEED_OF_LIGHT * pixel * size
    grid, total = np.zeros((size, size), complex), 0.0
    for batch in window.columns("u", "v", "vis", "weight").prefetch(2):
        u, v = (np.rint(batch[name][:, None, None] * cells_per_metre).astype(int) for name in "uv")
        is_good = (batch["weight"] > 0) & np.isfinite(batch["vis"])
        is_good &= np.maximum(abs(u), abs(v)) < size // 2
        weights, vis = batch["weight"][is_good], batch["vis"][is_good]
        vis = vis.conj() if window.file.header["convention"] == "fits-idi" else vis
        np.add.at(grid, (v[is_good], u[is_good]), weights * vis)
        total += weights.sum()
    return np.asarray(np.fft.fftshift(np.fft.fft2(grid).real) / total)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        elfs.simulate_uvfits(Path(folder, "obs.uvfits"))
        with elfs.convert(Path(folder, "obs.uvfits"), Path(folder, "obs.plop")) as file:
            window = elfs.QueryWindow(file).set("source", 3).set("pol", ["RR", "LL"])
            image = dirty_image(window, np.radians(4 / 3600))
    y, x = np.subtract(np.unravel_index(image.argmax(), image.shape), len(image) // 2)
    print(
        f'{window.stats.records:,} visibilities; peak of {image.max():.2f} Jy at {4 * x}", {4 * y}"'
    )
    if sys.argv[1:]:
        from matplotlib.figure import Figure

        panel, edges = (figure := Figure()).subplots(), (-514, 510)
        figure.colorbar(panel.imshow(image, origin="lower", extent=edges * 2), label="Jy / beam")
        panel.set(xlim=edges[::-1], xlabel="east (arcsec)", ylabel="north (arcsec)")
        figure.savefig(sys.argv[1])
