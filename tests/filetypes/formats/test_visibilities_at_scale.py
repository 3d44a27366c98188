"""Measurement Sets and UVH5 with a full disk, a small budget, a cluster, and progress."""

import os
import subprocess
import sys

import pytest

import elfs
from benchmarks.set_workload import Shape, simulated
from elfs import QueryWindow
from elfs.testing.budget import peak_memory
from tests.measurement_sets import LINEAR, PARALLEL, assert_holds, expected_records, simulate_set

_FULL_DISK = """
import resource, signal, sys
from elfs.cli import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
sys.exit(main(sys.argv[2:]))
"""
_STEP = """
def run(source, target):
    if target.suffix == ".plop": elfs.convert(source, target, memory=memory).close()
    else: elfs.export(QueryWindow(elfs.open(source, memory=memory)), target)
run(*small)
"""


@pytest.mark.proof
@pytest.mark.parametrize("room", [20_000, 300_000, 2_000_000])
@pytest.mark.parametrize("suffix", ["ms", "uvh5"])
def test_a_full_disk_gets_one_line_and_leaves_nothing(tmp_path, suffix, room):
    elfs.convert(simulated(tmp_path, Shape(9, 128, 720)), tmp_path / "a").close()
    before, command = os.listdir(tmp_path), ["export", tmp_path / "a", tmp_path / f"out.{suffix}"]
    done = subprocess.run(
        [sys.executable, "-c", _FULL_DISK, str(room), *command], capture_output=True
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert f"out.{suffix}".encode() in done.stderr
    assert os.listdir(tmp_path) == before


@pytest.mark.proof
@pytest.mark.parametrize(
    ("shape", "budget"), [(Shape(27, 128, 351 * 230), 32), (Shape(512, 16384, 960), 48)], ids=str
)
def test_ten_times_the_budget(tmp_path, shape, budget):
    """A page of the widest spectra is 3 MiB, which is too large a part of the least budget."""

    def paths(source, folder):
        folder.mkdir()
        return [source, *(folder / name for name in ("a.plop", "b.uvh5", "c.plop", "d.ms"))]

    small = paths(simulated(tmp_path, Shape(3, 8, 6)), tmp_path / "small")
    large = paths(simulated(tmp_path, shape), tmp_path / "large")
    for step in range(4):
        names = {"small": small[step : step + 2], "large": large[step : step + 2]}
        peak = peak_memory("run(*large)", _STEP, **names, memory=budget << 20)
        assert peak < budget << 20, large[step + 1]
    with elfs.open(large[3]) as file:
        assert len(file) == 4 * shape.rows


def test_weights_and_flags_take_little_room(tmp_path):
    with elfs.convert(simulated(tmp_path, Shape(9, 128, 3600)), tmp_path / "a") as file:
        assert file.stored_size() < 1.1 * 3600 * 128 * 4 * (8 + 1 / 8)


@pytest.mark.proof
def test_conversion_on_a_cluster(tmp_path, client):
    source = simulate_set(tmp_path / "a.ms", [(16, LINEAR), (2, PARALLEL)], shuffled=True)
    with elfs.convert(source, tmp_path / "a", scheduler=client, memory="1MiB") as file:
        assert_holds(QueryWindow(file), expected_records(source))
        elfs.export(QueryWindow(file), tmp_path / "a.uvh5")
    with (
        elfs.convert(tmp_path / "a.uvh5", tmp_path / "b", scheduler=client) as shared,
        elfs.convert(tmp_path / "a.uvh5", tmp_path / "c") as alone,
    ):
        for number in (1, 2):
            ours, due = (QueryWindow(one).set("spw", number).read() for one in (shared, alone))
            assert ours.tobytes() == due.tobytes()


def test_progress_reaches_the_end_of_every_stage(tmp_path):
    source, seen = simulate_set(tmp_path / "a.ms"), {}
    for suffix in ("uvh5", "ms"):
        options = {"progress": lambda stage, *counts: seen.update({stage: counts})}
        with elfs.convert(source, tmp_path / suffix, **options) as file:
            assert {"Reading dates", "Surveying", "Writing"} <= set(seen)
            assert all(done == total for done, total in seen.values())
            seen.clear()
            elfs.export(QueryWindow(file), source := tmp_path / f"out.{suffix}", **options)
            assert seen.pop("Writing") == (len(file), len(file))
