"""Layouts that are fitted to typical reads: the same records, in fewer bytes and requests."""

import shlex

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.cli import main
from tests.support import assert_same, points


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("fitting") / "line.uvfits"
    elfs.simulate_uvfits(path, 24, channels=128, polarizations=2)
    return path


@pytest.fixture(scope="module")
def records(source):
    with elfs.convert(source, source.with_suffix(".plop")) as file:
        return QueryWindow(file).read()


def waste(path, conditions):
    """The bytes read over those wanted."""
    with elfs.open(path, cache=0) as file:
        window = QueryWindow(file).columns("vis")
        for key, value in conditions.items():
            window.set(key, value)
        found = window.read()
        return window.stats.bytes_read / found.nbytes


def reads_of(records):
    time, baseline = np.unique(records["time"])[11], int(np.unique(records["baseline"])[99])
    return {"time": time, "baseline": baseline, "channel": 77, "pol": -1}


@pytest.mark.parametrize(
    ("key", "most"), [("time", 1), ("baseline", 1), ("channel", 8), ("pol", 1)]
)
def test_a_file_laid_out_for_one_read_wastes_little_on_it(source, records, tmp_path, key, most):
    with elfs.convert(source, tmp_path / "file", access=[{key: 1}]) as file:
        assert_same(QueryWindow(file).read(), records)
    conditions = {key: reads_of(records)[key]}
    assert waste(tmp_path / "file", conditions) <= most
    assert waste(tmp_path / "file", conditions) <= waste(source.with_suffix(".plop"), conditions)


def test_the_usual_layout_gives_no_read_up(source, records):
    found = [waste(source.with_suffix(".plop"), dict([one])) for one in reads_of(records).items()]
    assert max(found) <= 33
    assert np.prod(found) <= 600


def test_the_usual_slices_of_a_long_observation_are_thin(tmp_path):
    elfs.simulate_uvfits(tmp_path / "source", 180, channels=31, polarizations=2)
    with elfs.convert(tmp_path / "source", tmp_path / "file") as file:
        time = QueryWindow(file).columns("time").step(50_000).read()["time"][1]
    assert waste(tmp_path / "file", {"time": time}) < 11


def test_compaction_keeps_the_access_unless_given_another(source, records, tmp_path):
    path, reads = tmp_path / "file", reads_of(records)
    with elfs.convert(source, path, access=[{"channel": 1}]) as file:
        layout = file.store.layout
        file.compact()
        assert file.store.layout == layout
    assert main(["compact", str(path), "--access", "time=1"]) == 0
    assert waste(path, {"time": reads["time"]}) == 1 < waste(path, {"channel": 77}) / 30
    with elfs.open(path, "r+") as file:
        file.compact(["baseline"])
        assert_same(QueryWindow(file).read(), records)


def test_a_fitted_file_takes_changes(source, records, tmp_path):
    later = records[::3].copy()
    later["time"] += 1
    with elfs.convert(source, tmp_path / "file", access=[{"channel": 1}]) as file:
        file.add_records(later)
        file.update(QueryWindow(file).set("channel", 5).set("pol", -1), vis=2j)
        both = np.concatenate([records, later])
        both["vis"][both["pol"] == -1, :, 5] = 2j
        assert_same(QueryWindow(file).read(), both)


def test_a_page_size_holds_beside_the_access(source, tmp_path):
    with elfs.convert(source, tmp_path / "file", access=[{"time": 1}], page_size="32KiB") as file:
        stats = file.report_stats()
    assert (stats["page_size"], stats["slices"]["time"], stats["extent_pages"]) == (32768, 24, 0)


def test_any_records_can_be_fitted_by_shares_of_their_axes(tmp_path):
    read = {}
    for name, access in ("plain", []), ("fitted", [{"x": 0.001}]):
        with elfs.convert(points(200_000), tmp_path / name, axes=["x", "y"], access=access) as file:
            window = QueryWindow(file).set("x", 0.5, 0.501)
            read[name] = len(window.read()), window.stats.bytes_read
    assert read["fitted"][0] == read["plain"][0]
    assert read["fitted"][1] < read["plain"][1] / 3


def test_the_advised_command_reads_what_it_predicts(source, records, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    queries = [{"channel": slice(40, 43)}, {"antenna": 7, "channel": 9}]
    advice = elfs.advise(source, queries)
    assert advice.access == [{"channel": 4}, {"antenna": 1, "channel": 1}]
    assert main(shlex.split(advice.command)[1:]) == 0
    with elfs.open("line.plop", cache=0) as file:
        window = QueryWindow(file).set("channel", 40, 43)
        window.read()
        assert window.stats.bytes_read == pytest.approx(
            advice.predicted_bytes[str(queries[0])], 0.2
        )
        assert window.stats.bytes_read < records["vis"].nbytes / 6
        assert file.stored_size() == pytest.approx(advice.total_bytes, 0.1)


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
def test_real_ifs_and_windows_are_advised_on(data):
    several_ifs = data / "visibilities" / "vlba_j1033_8if.uvfits"
    windows = data / "measurement_sets" / "alma_mixed_windows.ms.tar.gz"
    for path, key in (several_ifs, "if"), (windows, "channel"):
        advice = elfs.advise(path, [f"{key}=1"])
        assert (advice.type, advice.access) == ("plop", [{key: 1}])


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.parametrize("access", [None, [], [{}], [{"time": 1}]])
def test_access_leaves_uvh5_as_visibilities(data, tmp_path, access):
    with elfs.convert(
        data / "uvh5" / "hera_v01_drift.uvh5", tmp_path / "file", access=access
    ) as file:
        assert isinstance(file, elfs.IFPLOPFile)


def test_the_command_shows_the_access_and_undoes_it(source, tmp_path, capsys):
    path = str(tmp_path / "file")
    assert main(["convert", str(source), path, "--access", "baseline=1 & channel=4"]) == 0
    for is_shown in (True, False):
        assert main(["info", "--layout", path]) == 0
        assert ("baseline 1, channel 4" in capsys.readouterr().out) == is_shown
        assert main(["compact", path, "--access", "none"]) == 0


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"access": [{"chanel": 1}]}, "channel"),
        ({"access": [{"u": 1}]}, "axis or dimension"),
        ({"access": [{"time": 0}]}, "number of values"),
        ({"access": [{"time": 1.5}]}, "number of values"),
        ({"access": [{"time": "30s"}]}, "number of values"),
        ({"access": ["time"]}, "must list reads"),
        ({"access": [{"time": 1}], "type": "grid"}, "only a PLOP file"),
    ],
)
def test_a_wrong_access_is_named(source, tmp_path, options, said):
    with pytest.raises(elfs.ELFSError, match=said):
        elfs.convert(source, tmp_path / "file", **options)
    assert not list(tmp_path.iterdir())
