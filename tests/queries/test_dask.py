"""Queries and conversions on a cluster of worker processes."""

import os
import signal
from contextlib import suppress

import numpy as np
import pandas
import pytest

import elfs
from benchmarks.fields import turbulence
from elfs import QueryWindow
from elfs.cli import main
from tests.support import assert_same, points

pytest.importorskip("distributed")


def test_a_frame_sorted_on_an_axis_has_known_divisions(make):
    records = points(20_000)
    for file_type in (elfs.PLOPFile, elfs.GridFile):
        window = (
            QueryWindow(make(records, ["y", "x"], file_type))
            .set("x", 0.2, 0.9)
            .sort_by("y")
            .sort_by("id")
        )
        frame, truth = window.to_dask(4), window.to_pandas()
        assert (frame.npartitions, frame.divisions[0], frame.divisions[-1]) == (4, 0, 999)
        pandas.testing.assert_frame_equal(frame.compute().reset_index(drop=True), truth)
        assert len(frame.loc[250:500]) == truth["y"].between(250, 500).sum()
        assert frame.groupby("y")["z"].count().compute().sum() == len(truth)


def test_divisions_are_unknown_where_they_would_be_false(make):
    records = points(5000)
    records["x"][7] = np.nan
    file = make(records, ["x", "y"])
    for window in (
        QueryWindow(file).sort_by("x"),
        QueryWindow(file).sort_by("y", elfs.DESCENDING),
        QueryWindow(file).set("y", -1).sort_by("y"),
    ):
        frame = window.to_dask(3)
        assert (frame.known_divisions, len(frame)) == (False, window.count_points())


@pytest.mark.proof
def test_spectra_are_an_array(tmp_path, client):
    elfs.simulate_uvfits(tmp_path / "line.uvfits", 12, channels=8)
    with elfs.convert(tmp_path / "line.uvfits", tmp_path / "line.plop") as file:
        window = QueryWindow(file).set("antenna", 3).set("channel", 2, 5).sort_by("time")
        truth, frame = window.read(), window.to_dask(2).compute()
        assert np.array_equal(np.stack(frame["vis"].to_list()), truth["vis"])
        spectra = window.columns("vis").to_dask(3)
        assert spectra.shape == truth["vis"].shape
        assert np.array_equal(spectra.compute(scheduler=client), truth["vis"])


@pytest.mark.proof
@pytest.mark.parametrize("file_type", [elfs.BlockPartitionFile, elfs.MLOCFile])
def test_a_box_is_an_array_and_a_search_a_frame(tmp_path, client, file_type):
    a, b = turbulence(48), turbulence(48, seed=1).astype("f4")
    with file_type.from_array(tmp_path / "file", {"a": a, "b": b}) as file:
        window = QueryWindow(file).set("dim0", 5, 40).step(3, "dim2")
        assert np.array_equal(window.to_dask()["b"].compute(), b[5:41, :, ::3])
        box = window.columns("a").to_dask(4)
        assert box.npartitions >= 3
        assert np.array_equal(box.compute(scheduler=client), a[5:41, :, ::3])
        found = QueryWindow(file).set("a", 1200, None).to_dask(3)["b"].compute(scheduler=client)
        assert np.array_equal(np.sort(found), np.sort(b[a >= 1200]))
        assert window.clear().set("dim1", 99).to_dask().compute().shape == (48, 0, 16)


@pytest.mark.proof
def test_a_class_from_a_script_reaches_the_workers(tmp_path, client):
    class Local(elfs.PLOPFile, type_name="only in this test"):
        def refine(self, selection):
            return super().refine(selection.without("y"))

    with Local.from_records(tmp_path / "file", points(3000), ["x"]) as file:
        assert (
            sum(QueryWindow(file).set("y", 5).map_partitions(len, 3).compute(scheduler=client))
            == 3000
        )
    with elfs.open(tmp_path / "file") as file:
        assert type(file) is Local


@pytest.mark.proof
def test_a_worker_killed_during_a_query_changes_nothing(make, tmp_path, client):
    def die_once(records):
        with suppress(FileExistsError):
            (tmp_path / "died").touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)
        return records

    window = QueryWindow(make(points(20_000), ["x", "y"])).set("y", 0, 700).sort_by("x")
    parts = window.map_partitions(die_once, 6).compute(scheduler=client)
    assert (tmp_path / "died").exists()
    assert np.concatenate(parts).tobytes() == window.read().tobytes()


def contents(path):
    with elfs.open(path) as file:
        stats = file.report_stats() | {
            "conversion_seconds": 0,
            "storage_used": 0,
            "storage_utilization": 0,
        }
        return type(file), QueryWindow(file).read().tobytes(), file.header, stats


@pytest.fixture(params=["plop", "mloc"])
def job(request, tmp_path):
    """Sources, and options that cut them into many tasks."""
    (tmp_path / "out").mkdir()
    if request.param == "mloc":
        np.save(tmp_path / "field.npy", turbulence(64))
        return [tmp_path / "field.npy"], {"type": "mloc", "memory": "1MiB", "threads": 1}
    for seed in range(3):
        elfs.simulate_uvfits(tmp_path / f"{seed}.uvfits", 20 + seed, seed=seed)
    return sorted(tmp_path.glob("*.uvfits")), {
        "axes": ["u", "time"],
        "memory": "2MiB",
        "threads": 1,
    }


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.proof
def test_a_worker_killed_during_a_conversion_changes_nothing(tmp_path, client, job):
    (sources, options), target, killed = job, tmp_path / "out" / "file", []
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())

    def progress(stage, done, total):
        assert not target.exists()
        if stage.startswith(("Partitioning", "Converting")) and total > 8 and not killed:
            killed.append(os.kill(victim, signal.SIGKILL))

    elfs.convert(sources, target, scheduler=client, progress=progress, **options).close()
    elfs.convert(sources, tmp_path / "alone", **options).close()
    assert (len(killed), os.listdir(target.parent)) == (1, ["file"])
    assert contents(target) == contents(tmp_path / "alone")


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.proof
def test_a_failed_conversion_leaves_nothing(tmp_path, client, job):
    def progress(stage, done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        elfs.convert(
            job[0], tmp_path / "out" / "file", scheduler=client, progress=progress, **job[1]
        )
    assert not os.listdir(tmp_path / "out")


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.proof
@pytest.mark.parametrize("job", ["mloc"], indirect=True)
def test_workers_of_the_same_group_may_write_their_parts(tmp_path, client, job):
    def progress(stage, done, total):
        modes.update(one.stat().st_mode & 0o777 for one in tmp_path.glob("out/.*.parts"))

    modes, usual = set(), os.umask(0o007)
    try:
        target = tmp_path / "out" / "file"
        elfs.convert(job[0], target, scheduler=client, progress=progress, **job[1]).close()
    finally:
        os.umask(usual)
    assert modes == {0o770}


@pytest.mark.proof
def test_the_command_takes_an_address(tmp_path, client, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", records := points(400_000))
    flags = ["--axes", "x,y", "--scheduler", client.scheduler.address]
    assert main(["convert", "a.npy", "a.plop", *flags]) == 0
    elfs.convert("a.npy", "alone.plop", axes=["x", "y"]).close()
    assert contents("a.plop") == contents("alone.plop")
    with elfs.open("a.plop") as file:
        assert_same(QueryWindow(file).read(), records)
    assert main(["convert", "a.npy", "a.grid", *flags]) == 1
    assert "not converted on a cluster" in capsys.readouterr().err
    assert main(["convert", "a.npy", "b.plop", "--axes", "x", "--scheduler", "127.0.0.1:abc"]) == 1
    assert "not a Dask scheduler" in capsys.readouterr().err
    with pytest.raises(elfs.ArgumentError, match="must be files"):
        elfs.convert(records, "b.plop", axes=["x"], scheduler=client)
