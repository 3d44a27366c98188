"""Ways of taking records from a window, and the I/O that each causes."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.support import WatchedDevice, assert_same, points, prefetch_threads, streamed, wait_for


@pytest.fixture(scope="module")
def records():
    return points(200_000)


@pytest.fixture(scope="module")
def path(records, tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "points.plop"
    elfs.PLOPFile.from_records(path, records, ["x", "y"]).close()
    return path


@pytest.fixture
def device(path):
    return WatchedDevice.open(path)


@pytest.fixture
def file(device):
    with elfs.open(device, memory="4MiB", threads=2) as file:
        yield file


def test_get_records_continues_ends_and_rewinds(file):
    window = QueryWindow(file).set("x", 0.2, 0.6)
    everything = window.read()
    pieces = [window.get_records(n) for n in (1, 0, 30_000, 10**9, 5)]
    assert [len(piece) for piece in pieces] == [1, 0, 30_000, len(everything) - 30_001, 0]
    assert np.concatenate(pieces).tobytes() == everything.tobytes()
    assert window.rewind().get_records(3).tobytes() == everything[:3].tobytes()
    assert window.set("y", 5).get_records(10**6).tobytes() == window.read().tobytes()


def test_the_caller_owns_every_result(file):
    window = QueryWindow(file).set("x", 0.2, 0.3).sort_by("x").reuse()
    expected = window.read().tobytes()
    for result in (window.read(), window.get_records(10), next(iter(window))):
        assert result.flags.owndata
        result["id"] = -1
    assert window.read().tobytes() == expected


@pytest.mark.parametrize("n", [2, 7, 50_000])
def test_step_takes_every_nth_in_order(file, records, n):
    window = QueryWindow(file).sort_by("x").step(n)
    expected = np.sort(records, order="x")[::n]
    assert window.read().tobytes() == streamed(window).tobytes() == expected.tobytes()
    assert window.count_points() == len(expected)


def test_columns_come_in_the_order_asked(file, records):
    window = QueryWindow(file).set("y", 7).sort_by("id").columns("Z", "id")
    assert window.read().dtype == np.dtype([("z", "f4"), ("id", "i8")])
    assert window.read().tolist() == records[records["y"] == 7][["z", "id"]].tolist()
    assert window.columns().read().dtype == file.dtype


def test_stats_and_explain_agree_with_the_device(file, device):
    window = QueryWindow(file).set("x", 0.2, 0.4).set("y", 100, 300)
    predicted = window.explain()
    before = device.bytes_read
    assert before < predicted.bytes_read / 2, "explain reads only tables"
    found = window.read()
    stats = window.stats
    assert stats.bytes_read == device.bytes_read - before == predicted.bytes_read
    assert (stats.pages, stats.reads) == (predicted.pages, predicted.reads)
    assert (stats.records, stats.useful_bytes) == (len(found), found.nbytes)
    assert found.nbytes < stats.bytes_read < 1.5 * found.nbytes
    assert len(found) <= predicted.records


def test_neighbouring_pages_are_read_together(path):
    with elfs.open(path, threads=1) as file:
        window = QueryWindow(file).set("x", 0.3, 0.4)
        window.read()
        assert window.stats.pages > 200
        assert window.stats.reads == 1


def test_inner_pages_are_neither_filtered_nor_read_to_count(file):
    window = QueryWindow(file).set("x", 0.1, 0.9)
    count, predicted = len(window.read()), window.explain()
    assert 0 < predicted.filtered_pages < predicted.pages / 10
    assert window.count_points() == count
    assert window.stats.pages == predicted.filtered_pages
    assert 0 < window.stats.bytes_read < count / 10 * file.dtype.itemsize
    assert (window.clear().count_points(), window.stats.bytes_read) == (200_000, 0)


def test_two_of_300_columns_cost_two(make):
    wide = np.random.default_rng(0).random((4000, 300)).view([(f"c{n}", "f8") for n in range(300)])
    window = QueryWindow(make(wide, ["c0"])).columns("c17", "c250")
    assert sorted(window.read().tolist()) == sorted(wide.ravel()[["c17", "c250"]].tolist())
    assert window.stats.bytes_read == 4000 * 16


def test_wide_fields_are_read_only_for_pages_with_a_match(make):
    records = np.zeros(5000, [("x", "i4"), ("tag", "i4"), ("spectrum", "f4", 100)])
    records["x"], records["tag"][1234] = np.arange(5000), 1
    records["spectrum"] = np.arange(5000)[:, None]
    window = QueryWindow(make(records, ["x"])).set("tag", 1)
    assert_same(window.read(), records[1234:1235])
    assert window.stats.bytes_read < 5000 * 8 + 20 * 400


@pytest.mark.usefixtures("backend")
def test_only_reuse_fills_the_cache(file):
    window = QueryWindow(file).set("x", 0.5, 0.6)
    expected = window.read()
    window.reuse().read()
    assert (window.stats.cache_hits, window.stats.bytes_read > 0) == (0, True)
    other = QueryWindow(file).set("x", 0.5, 0.6)
    assert other.read().tobytes() == expected.tobytes()
    assert (other.stats.cache_hits, other.stats.bytes_read) == (other.stats.pages, 0)


def test_a_window_larger_than_the_cache_keeps_its_start(file, records):
    window = QueryWindow(file).reuse()
    window.read()
    assert_same(window.read(), records)
    assert 0.8 * 2**20 < records.nbytes - window.stats.bytes_read <= 2**20


def test_what_is_kept_does_not_depend_on_which_task_runs_first(file, records, monkeypatch):
    window = QueryWindow(file).reuse()
    window.read()

    def backwards(perform, tasks, threads):
        return [perform(task) for task in tasks[::-1]]

    monkeypatch.setattr("elfs.records.reading.placing.map_all", backwards)
    assert_same(window.read(), records)
    assert window.stats.cache_hits


def test_threads_share_a_file_and_a_churning_cache(file, records):
    def check(seed):
        low = np.random.default_rng(seed).random()
        window = QueryWindow(file).set("x", low, low + 0.1).reuse()
        assert_same(window.read(), records[(records["x"] >= low) & (records["x"] <= low + 0.1)])
        return window.stats.cache_hits

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(check, range(60))) > 0


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_query(file):
    QueryWindow(file).read()
    if not (child := os.fork()):
        os._exit(0 if len(QueryWindow(file).read()) == len(file) else 1)
    assert os.waitpid(child, 0)[1] == 0


def test_prefetch_reads_ahead_only_as_far_as_asked(path, records):
    with elfs.open(path, memory="2MiB", threads=1) as file:
        window = QueryWindow(file)
        sizes = [batch.nbytes for batch in window]
        batches = iter(window)
        next(batches)
        assert window.stats.bytes_read == sizes[0]
        batches = iter(window.prefetch(3))
        first = next(batches)
        wait_for(lambda: window.stats.bytes_read >= sum(sizes[:4]))
        assert window.stats.bytes_read == sum(sizes[:4])
        assert_same(np.concatenate([first, *batches]), records)


@pytest.mark.parametrize("stop", ["break", "rewind", "drop"])
def test_prefetch_stops_when_the_caller_does(file, device, records, stop):
    window = QueryWindow(file).prefetch()
    if stop == "break":
        for _ in window:
            assert prefetch_threads()
            break
    else:
        window.get_records(1)
        assert prefetch_threads()
        window = window.rewind() if stop == "rewind" else None
    wait_for(lambda: not prefetch_threads())
    assert device.bytes_read < records.nbytes / 2


@pytest.mark.parametrize("depth", [0, 2])
def test_a_failure_reaches_the_caller_and_never_looks_like_the_end(file, device, depth):
    window = QueryWindow(file).prefetch(depth)
    window.get_records(1)
    device.failure = elfs.DeviceError(5, "Input/output error")
    with pytest.raises(elfs.DeviceError, match="Input/output"):
        window.get_records(10**6)
    with pytest.raises(elfs.StateError, match="rewind"):
        window.get_records(10**6)
    wait_for(lambda: not prefetch_threads())


def test_a_closed_file_says_so(file):
    window = QueryWindow(file).prefetch()
    batches = iter(window)
    next(batches)
    file.close()
    for call in (window.read, window.count_points, file.verify, lambda: list(batches)):
        with pytest.raises(elfs.ClosedFileError):
            call()


def test_arrow_and_pandas(make):
    pyarrow = pytest.importorskip("pyarrow")
    dtype = [("id", "i4"), ("name", "U3"), ("day", "M8[D]"), ("vis", "c8", (1, 2)), ("ok", "?")]
    records = np.array([(1, "é", "2020-01-02", [[1 + 2j, 3]], True), (2, "", "NaT", 0, 0)], dtype)
    window = QueryWindow(make(records, ["id"]))
    table = window.to_arrow()
    assert table["vis"][0].as_py() == [[{"real": 1, "imag": 2}, {"real": 3, "imag": 0}]]
    assert table["name"].to_pylist() == ["é", ""]
    assert [str(day) for day in table["day"].to_pylist()] == ["2020-01-02", "None"]
    assert pyarrow.table(window) == table
    frame = window.to_pandas()
    assert frame["ok"].tolist() == [True, False]
    np.testing.assert_array_equal(frame["vis"][0], records["vis"][0])
    assert window.set("id", 9).to_arrow().schema == table.schema


def test_a_missing_extra_gives_its_install_command(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(elfs.MissingExtraError, match=r"pip install 'elfs-files\[arrow\]'"):
        QueryWindow(file).to_arrow()
