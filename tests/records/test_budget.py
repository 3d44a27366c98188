"""Streaming work on records stays within the budget, in resident memory, whatever their shape."""

import shutil

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest

import elfs
from elfs import QueryWindow
from elfs.testing.budget import peak_memory
from tests.fits_fixtures import on_day
from tests.support import assert_same, points

BUDGET = 32 << 20
EXTRA_FIELDS = {
    "long": [],
    "columns": [(f"c{n}", "f4") for n in range(200)],
    "spectra": [("spectrum", "f4", 4096)],
}


def table(shape, size):
    dtype = np.dtype(points(0).dtype.descr + EXTRA_FIELDS[shape])
    records = np.empty(max(20, size // dtype.itemsize), dtype)
    random, keys = np.random.default_rng(0), points(len(records))
    for name in dtype.names:
        own = name in keys.dtype.names
        records[name] = keys[name] if own else random.random(records[name].shape, "f4")
    return records


@pytest.fixture(scope="module", params=[*EXTRA_FIELDS, "baselines"])
def folder(request, tmp_path_factory):
    """Holds a "small" and a "large" data set, the latter of two or three times the budget."""
    folder = tmp_path_factory.mktemp("budget") / request.param
    folder.mkdir()
    for name, size, antennas in (("small", 1 << 16, 5), ("large", 64 << 20, 400)):
        path = folder / name
        if request.param == "baselines":
            elfs.simulate_uvfits(path, 6, channels=6, polarizations=2, antennas=antennas)
            on_day(path, 1)
            elfs.convert(path, f"{path}.plop", memory=BUDGET).close()
            continue
        records = table(request.param, size)
        with elfs.PLOPFile.from_records(f"{path}.plop", records, ["x", "y"], memory=BUDGET) as file:
            arrow = QueryWindow(file).to_arrow()
        pyarrow.parquet.write_table(arrow, path)
        if request.param == "long":
            pyarrow.feather.write_feather(arrow, f"{path}.arrow", chunksize=1 << 18)
            pyarrow.csv.write_csv(arrow[: len(arrow) // 3], f"{path}.csv")
    yield folder
    shutil.rmtree(folder)


OPEN = "file = elfs.open(f'{path}.plop', memory=memory); window = QueryWindow(file)\n"
CONVERT = "elfs.convert({}, f'{{path}}.out', memory=memory, overwrite=True, {}).close()"
WORK = {
    "long": {
        "from Parquet": CONVERT.format("path", "axes=['x', 'y']"),
        "from Arrow": CONVERT.format("f'{path}.arrow'", "axes=['x', 'y']"),
        "from CSV": CONVERT.format("f'{path}.csv'", "axes=['x', 'y']"),
        "to Parquet": OPEN + "elfs.export(window, f'{path}.pq', overwrite=True)",
        "prefetch": OPEN + "import time\nfor _ in window.prefetch(64): time.sleep(0.01)",
        "plot": OPEN + "elfs.plot(window, f'{path}.png', overwrite=True)",
    },
    "columns": {
        "from Parquet": CONVERT.format("path", "axes=['x', 'y']"),
        "to Parquet": OPEN + "elfs.export(window, f'{path}.pq', overwrite=True)",
        "delete": "with elfs.open(f'{path}.plop', 'r+', memory=memory) as file:\n"
        "    file.delete(QueryWindow(file).set('z', 0, None)); file.rollback()",
    },
    "spectra": {
        "from Parquet": CONVERT.format("path", "axes=['x', 'y'], type='grid'"),
        "to Parquet": OPEN + "elfs.export(window, f'{path}.pq', overwrite=True)",
    },
    "baselines": {
        "to a grid": CONVERT.format("path", "type='grid'"),
        "to cells": CONVERT.format("path", "type=elfs.MultiMapPointFile"),
        "append": "night = path.with_name(f'+1{path.name}')\n"
        "elfs.convert(night, f'{path}.plop', append=True, memory=memory).close()",
    },
}


@pytest.mark.proof
def test_conversions_and_exports_stay_within_the_budget(folder):
    peaks = {
        name: peak_memory(
            f"path = folder / 'large'\n{work}",
            f"path = folder / 'small'\n{work}",
            folder=folder,
            memory=BUDGET,
        )
        for name, work in WORK[folder.name].items()
    }
    if "to Parquet" in peaks:  # The manual puts its footer outside the budget.
        footer = pyarrow.parquet.read_metadata(folder / "large.pq")
        peaks["to Parquet"] -= 2048 * footer.num_columns * footer.num_row_groups
    assert not {name: peak >> 20 for name, peak in peaks.items() if peak > BUDGET}


@pytest.mark.proof
@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
def test_columns_read_a_few_at_a_time_make_the_same_records(tmp_path, write):
    count = 20_000
    columns = {
        "id": np.arange(count),
        "name": ["n" * (1 + n // 3000) for n in range(count)],
        "left out": [{"a": n, "b": [n]} for n in range(count)],
        "pair": pyarrow.array([[n, -n] for n in range(count)], pyarrow.list_(pyarrow.int32(), 2)),
        "vis": [{"real": n / 2, "imag": 1.0} for n in range(count)],
        "count": [n if n < count - 5 else None for n in range(count)],
        "note": ["é" * (1 + n // 7001) for n in range(count)],
    }
    write(pyarrow.table(columns), tmp_path / "in")
    found = []
    for memory in ("256KiB", "512MiB"):
        options = {"axes": ["id"], "exclude": "left out", "memory": memory}
        with elfs.convert(tmp_path / "in", tmp_path / memory, **options) as file:
            found.append(QueryWindow(file).sort_by("id").read())
            assert list(file.nulls) == ["count"]
    assert_same(*found)
    for name in ("name", "pair", "note"):
        assert found[0][name].tolist() == pyarrow.array(columns[name]).to_pylist()


@pytest.mark.proof
def test_a_long_row_of_csv_fits_a_small_budget(tmp_path):
    rows = ["a,b", *(f"{n},x" for n in range(50_000)), f"-1,{'y' * 200_000}", "7,z"]
    (tmp_path / "in").write_text("\n".join(rows))
    options = {"axes": ["a"], "exclude": "b", "memory": "1MiB"}
    with elfs.convert(tmp_path / "in", tmp_path / "out", **options) as file:
        assert sorted(QueryWindow(file).read()["a"]) == sorted([*range(50_000), -1, 7])
