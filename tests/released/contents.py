"""What the released files hold. `python -m tests.released.contents FOLDER` writes such a set.

A set is written once, when its format version is released, and never again. Values come from
arithmetic, since NumPy does not promise to keep its random streams.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import elfs
from tests.measurement_sets import PARALLEL, simulate_set
from tests.support import small_disk
from tests.uvh5_files import simulate_uvh5, write_uvh5

HEADER = {"title": "Ångström", "units": {"x": "m"}}
DISK = small_disk(zones=[(1000, 40), (1000, 33)], block_size=64)
RECORD_FILES = {
    "plop": (elfs.PLOPFile, {}),
    "grid": (elfs.GridFile, {}),
    "points": (elfs.MultiMapPointFile, {"geometry": DISK}),
}
ARRAY_FILES = {
    "block": (elfs.BlockPartitionFile, {"page_size": 512}),
    "block-zlib": (elfs.BlockPartitionFile, {"page_size": 512, "codec": "zlib"}),
    "block-isobar": (elfs.BlockPartitionFile, {"codec": "isobar"}),
    "multimap": (elfs.MultiMapFile, {"geometry": DISK, "most_waste": 1}),
    "mloc": (elfs.MLOCFile, {"page_size": 128, "bins": 4, "chunk_shape": (4, 8), "levels": 1}),
    "mloc-svm": (
        elfs.MLOCFile,
        {"page_size": 128, "bins": 4, "chunk_shape": (16, 16), "order": "SVM"},
    ),
    "mloc-isabela": (elfs.MLOCFile, {"codec": "isabela"}),
    "mloc-zfp": (elfs.MLOCFile, {"codec": "zfp"}),
    "mloc-subfiles": (elfs.MLOCFile, {"bins": 1, "subfiles": True}),
}
VISIBILITY_FILES = {"continuum": (1, None), "line": (3, None), "ifgrid": (1, "grid")}


def records():
    fields = [
        ("id", "i8"),
        ("x", "f8"),
        ("y", "i2"),
        ("name", "U3"),
        ("when", "M8[s]"),
        ("wide", "f4", 5),
        ("same", "u1"),
    ]
    found, ids = np.ones(150, fields), np.arange(150)
    found["id"], found["x"], found["y"], found["name"], found["when"] = (
        ids,
        ids * 37 % 101 / 8,
        ids * 7 % 23 - 9,
        ids,
        ids * 1000,
    )
    found["wide"], found["x"][::40] = ids[:, None] + np.arange(5), np.nan
    return found


def arrays():
    """Floats of few bits, which a lossy file keeps exactly."""
    y, x = np.indices((24, 30))
    heat = ((y - 9) * (x - 20) + y * x % 3) / 4
    heat[3, 4], heat[20, :3] = np.nan, (np.inf, -np.inf, -0.0)
    return {"heat": heat, "kind": (y * 5 - x).astype("i2")}


def write(folder):
    """Each file has a second commit, and so free space and whatever else changes leave."""
    for name, (file_type, options) in RECORD_FILES.items():
        with file_type.from_records(
            folder / name, records()[:60], ["x", "y"], header=HEADER, page_size=400, **options
        ) as file:
            file.add_records(records()[60:])
            file.delete(elfs.QueryWindow(file).set("id", 140, None))
    for name, (file_type, options) in ARRAY_FILES.items():
        first = {variable: values[:20].copy() for variable, values in arrays().items()}
        first["kind"][5, 5] = 0
        with file_type.from_array(
            folder / name,
            first,
            ["y", "x"],
            coords={"x": np.arange(30) / 2},
            header=HEADER,
            **options,
        ) as file:
            file.append({variable: values[20:] for variable, values in arrays().items()})
            file["kind"][5, 5] = arrays()["kind"][5, 5]
    for name, (channels, file_type) in VISIBILITY_FILES.items():
        elfs.simulate_uvfits(source := folder / "source", 4, channels=channels, antennas=4)
        with elfs.convert(source, folder / name, type=file_type) as file:
            np.save(folder / f"{name}.npy", elfs.QueryWindow(file).read())
        source.unlink()
    _write_visibilities(folder)


def _write_visibilities(folder):
    """Since version 2: sections, encoded weights, and the kept tables of two more formats."""
    with tempfile.TemporaryDirectory() as scratch:
        shapes, columns = [(16, PARALLEL), (1, (9,))], ["DATA", "WEIGHT_SPECTRUM"]
        sources = {
            "set": simulate_set(Path(scratch, "a.ms"), shapes, antennas=2, times=4),
            "set-spectrum": simulate_set(Path(scratch, "b.ms"), shapes[:1], columns, 2, 2),
            "uvh5": write_uvh5(Path(scratch, "a.uvh5"), simulate_uvh5([1] * 8 + [2])),
        }
        for name, source in sources.items():
            elfs.convert(source, folder / name).close()
            with elfs.open(folder / name, "r+") as file:
                window = elfs.QueryWindow(file).set("spw", 1).set("channel", 3)
                file.update(window, weight=lambda records: -abs(records["weight"]))
                file.commit()
                numbers = [row["number"] for row in file.header["setups"]]
                held = {str(n): elfs.QueryWindow(file).set("spw", n).read() for n in numbers}
                np.savez_compressed(folder / f"{name}.npz", **held)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
