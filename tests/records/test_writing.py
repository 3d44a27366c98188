"""The writing methods as users meet them. The conformance suite covers their logic at random."""

import copy
import gc

import numpy as np
import pytest

import elfs
from elfs import GridFile, PLOPFile, QueryWindow
from elfs.storage.slots import SLOT_BYTES
from tests.support import WatchedDevice, assert_same, flip, points


@pytest.fixture
def path(tmp_path):
    PLOPFile.from_records(tmp_path / "a", points(3000), ["x", "y"], header={"a": 1}).close()
    return tmp_path / "a"


def stored(path):
    with elfs.open(path) as file:
        return QueryWindow(file).read()


def test_create_and_add_in_every_form(tmp_path):
    dtype = [("x", "f4"), ("name", "S4"), ("day", "M8[D]")]
    with PLOPFile.create(tmp_path / "a", dtype, axes=["x"]) as file:
        file.add_record((1, "a", "2020-01-01"))
        file.add_record({"x": 2, "NAME": b"b", "day": np.datetime64("NaT")})
        file.add_record(x=3, name="é", day="2020-01-03T00:00")
        other = np.array(
            [("2020-01-04", 4.0, "d")], [("day", "M8[s]"), ("x", ">f8"), ("name", "U9")]
        )
        file.add_records(iter([other, other[:0]]))
        assert len(file) == 4
    found = stored(tmp_path / "a")
    assert found["name"].tolist() == [b"a", b"b", "é".encode(), b"d"]
    assert found["day"].astype(str).tolist() == ["2020-01-01", "NaT", "2020-01-03", "2020-01-04"]


def test_a_with_block_commits_and_an_exception_rolls_back(path):
    size = path.stat().st_size

    def fail():
        with elfs.open(path, "r+") as file:
            file.add_records(points(5000))
            file.delete(QueryWindow(file).set("x", 0, 0.5))
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert_same(stored(path), points(3000))
    assert path.stat().st_size == size
    with elfs.open(path, "r+") as file:
        file.write_header({"b": np.float32(2)}, c=[3])
        del file.header["a"]
        file.write_header()
        with elfs.open(path) as reader:
            assert reader.header == {"a": 1}
    with elfs.open(path) as file:
        assert file.header == {"b": 2, "c": [3]}


def test_dropping_a_handle_warns_and_frees_the_lock(path):
    file = elfs.open(path, "r+")
    file.add_records(points(1))
    with pytest.warns(elfs.ELFSWarning, match="never committed"):  # noqa: PT031
        del file
        gc.collect()
    elfs.open(path, "r+").close()
    assert len(stored(path)) == 3000


def test_a_reader_cannot_write(path):
    with elfs.open(path) as file, pytest.raises(elfs.StateError, match="mode='r\\+'"):
        file.delete(QueryWindow(file))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda f, w: f.add_record(x=1), "lack the fields"),
        (lambda f, w: f.add_record((1, 2)), "one value for each"),
        (lambda f, w: f.add_record(x=1, y=2**31, z=0, id=0), "does not fit"),
        (lambda f, w: f.add_records([points(9), np.zeros(1, [("q", "i4")])]), "no field is named"),
        (lambda f, w: f.update(w, y=0.5), "does not fit"),
        (lambda f, w: f.update(w, y=np.nan), "does not fit"),
        (lambda f, w: f.update(w, z=1e300), "does not fit"),
        (lambda f, w: f.update(w, z=1j), "complex"),
        (lambda f, w: f.update(w, z="3"), "cannot take"),
        (lambda f, w: f.update(w, z=lambda batch: batch["z"][:2]), "cannot take"),
        (lambda f, w: f.update(w, z=lambda batch: 1 / int(batch["x"].max() < 0.9)), "by zero"),
        (lambda f, w: f.update(w), "name the fields"),
        (lambda f, w: f.delete(w.step(2)), "step"),
        (lambda f, w: f.delete("x"), "expected a QueryWindow"),
        (lambda f, w: f.delete(QueryWindow(elfs.open(f.path))), "another handle"),
        (lambda f, w: f.write_header(when=object()), "JSON"),
        (lambda f, w: f.compact(["q"]), "no field is named"),
    ],
)
def test_a_mistake_changes_nothing_and_spares_earlier_work(path, mistake, message):
    with elfs.open(path, "r+", memory="256KiB") as file:
        file.add_records(points(7))
        with pytest.raises((elfs.ELFSError, ZeroDivisionError), match=message):
            mistake(file, QueryWindow(file))
    assert_same(stored(path), np.concatenate([points(3000), points(7)]))


def test_functions_see_the_records_as_they_were(path):
    expected = points(3000)
    expected["x"], expected["z"] = points(3000)["z"], points(3000)["x"]
    with elfs.open(path, "r+", memory="128KiB") as file:
        file.update(QueryWindow(file), x=lambda batch: batch["z"], z=lambda batch: batch["x"])
        assert_same(QueryWindow(file).set("x", None, 0).read(), expected[expected["x"] <= 0])


def test_a_window_part_way_through_notices_a_change(path):
    with elfs.open(path, "r+", memory="64KiB") as file:
        window = QueryWindow(file)
        window.get_records(1)
        file.delete(copy.copy(window).set("x", 0, 0.5))
        with pytest.raises(elfs.StateError, match="changed while"):
            window.get_records(3000)
        assert len(window.read()) == len(file) > 0


def test_a_damaged_slot_does_not_bring_back_older_data(path):
    with elfs.open(path, "r+") as file:
        file.add_records(points(1))
    for slot in (0, 1):
        flip(path, slot * SLOT_BYTES + 20)
        assert len(stored(path)) == 3001
        flip(path, slot * SLOT_BYTES + 20)


@pytest.mark.proof
@pytest.mark.parametrize("file_type", [PLOPFile, GridFile])
def test_a_commit_costs_what_changed(make, file_type):
    costs = []
    for count in (100_000, 1_000_000):
        device = WatchedDevice.open(make(points(count), ["x", "y"], file_type).path, writable=True)
        with elfs.open(device, "r+") as file:
            file.add_record(x=0.5, y=5, z=0, id=-1)
            file.update(QueryWindow(file).set("x", 0.7, 0.7001).set("y", 0, 20), z=1)
        costs.append(device.bytes_read + device.bytes_written)
    assert costs[1] < min(3 * costs[0], 400_000)


@pytest.mark.proof
def test_free_space_is_reused_once_no_reader_needs_it(path):
    def rewrite(times):
        for _ in range(times):
            with elfs.open(path, "r+") as file:
                file.update(QueryWindow(file), z=lambda batch: batch["z"] + 1)
        return path.stat().st_size

    steady = rewrite(10)
    assert rewrite(300) < steady + 60_000, "two copies of the log of free space, at most"
    before = stored(path)
    with elfs.open(path) as reader:
        grown = rewrite(10)
        assert grown > steady + 7 * before.nbytes
        assert_same(QueryWindow(reader).read(), before)
    assert rewrite(10) == grown
    with elfs.open(path, "r+") as file:
        file.compact()
    assert path.stat().st_size < 1.3 * before.nbytes


@pytest.mark.proof
@pytest.mark.parametrize("file_type", [PLOPFile, GridFile])
def test_changes_many_times_the_budget(tmp_path, file_type):
    records = points(120_000)
    with file_type.create(tmp_path / "a", records.dtype, ["x", "y"], memory="1MiB") as file:
        file.add_records(records)
        file.update(QueryWindow(file).set("y", 500, None), x=lambda batch: -batch["x"])
        assert file.delete(QueryWindow(file).set("y", 0, 699)) == (records["y"] < 700).sum()
        file.restore(QueryWindow(file).set("x", None, 0))
        assert file.report_stats()["mean_record_depth"] < 1.5
    records["x"][records["y"] >= 500] *= -1
    assert_same(stored(tmp_path / "a"), records[records["y"] >= 500])


@pytest.fixture
def line(tmp_path):
    elfs.simulate_uvfits(tmp_path / "in", 6, channels=200, polarizations=2, antennas=6)
    with elfs.convert(tmp_path / "in", tmp_path / "out") as file:
        yield file


def test_flagging_channels_of_one_antenna(line):
    expected = QueryWindow(line).read()
    window = QueryWindow(line).set("antenna", "VA02").set("channel", 10, 12)
    assert line.update(window, weight=lambda batch: -abs(batch["weight"])) == 60
    bad = (expected["ant1"] == 2) | (expected["ant2"] == 2)
    expected["weight"][bad, :, 10:13] = -400
    assert_same(QueryWindow(line).read(), expected)
    with pytest.raises(elfs.ArgumentError, match="only whole records"):
        line.delete(window)


def test_derived_and_constant_fields_follow_changes(line):
    window = QueryWindow(line).set("baseline", (1, 2))
    with pytest.raises(elfs.ArgumentError, match="follows from 'baseline'"):
        line.update(window, ant1=9)
    line.update(window, baseline=9 * 256 + 30, inttim=2.5)
    line.compact()
    found = QueryWindow(line).set("antenna", 30).read()
    assert set(found[["ant1", "ant2", "inttim"]].tolist()) == {(9, 30, 2.5)}
    assert QueryWindow(line).set("inttim", 4800).count_points() == len(line) - 12
    assert len(line.side_tables()) == 5
