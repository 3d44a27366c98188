"""Runs the benchmarks, and prints the tables of docs/performance.md."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    arrays,
    boxes,
    conversion,
    daily,
    devices,
    end_to_end,
    remote,
    sets,
    spectra,
    ten_queries,
    values,
    workers,
)
from elfs import kernels

SECTIONS = {
    "spectra": spectra.spectra,
    "daily": daily.daily,
    "continuum": ten_queries.continuum,
    "line": ten_queries.line,
    "boxes": boxes.boxes,
    "cube": arrays.cube,
    "matrix": arrays.matrix,
    "field": values.field,
    "sheet": values.sheet,
    "variants": values.variants,
    "workers": workers.workers,
    "remote": remote.remote,
    "probed": devices.probed,
    "simulator": devices.simulator,
    "pyuvdata": end_to_end.pyuvdata,
    "conversion": conversion.conversion,
    "memory": conversion.memory,
    "sets": sets.sets,
    "set-memory": sets.set_memory,
    "importer": sets.importer,
    "startup": conversion.startup,
}
PACKAGES = ["numpy", "duckdb", "polars", "pyarrow", "tiledb", "pyuvdata", "astropy"]
PACKAGES += ["h5py", "zarr", "tensorstore", "blosc2", "distributed", "mpi4py", "python-casacore"]


def main() -> None:
    """Run the sections that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "data")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such sections: {sorted(unknown)}")
    options.folder.mkdir(parents=True, exist_ok=True)
    print(
        f"{os.cpu_count()} cores, Python {platform.python_version()}, medians of {options.rounds}."
    )
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES))
    print("The C kernels are in use." if kernels.is_native() else "The C kernels are NOT built.")
    for section in options.sections or SECTIONS:
        SECTIONS[section](options.folder, options.rounds)


if __name__ == "__main__":
    main()
