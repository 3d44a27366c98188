"""Sorted windows, by every route: within tasks, in memory and through the disk."""

import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import elfs
from elfs import ASCENDING, DESCENDING, QueryWindow
from elfs.devices import LocalDevice
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey
from elfs.support.resources import Resources
from tests.support import assert_same, points, streamed


def awkward(count):
    records = points(count)
    records["x"] = np.round(records["x"] - 0.5, 2)
    records["x"][::17], records["x"][1::91], records["z"][::13] = np.nan, -np.inf, np.nan
    records["y"] %= 5
    return records


def in_order(records, keys):
    columns = [-records[name] if order is DESCENDING else records[name] for name, order in keys]
    return records[np.lexsort(columns[::-1])]


@pytest.fixture
def spills(monkeypatch):
    made, temporary = [], LocalDevice.temporary
    monkeypatch.setattr(
        LocalDevice, "temporary", lambda folder=None: made.append(folder) or temporary(folder)
    )
    return made


@pytest.mark.proof
@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("memory", ["128KiB", "2MiB", "512MiB"])
@pytest.mark.parametrize(
    "keys",
    [
        [("x", ASCENDING)],
        [("x", DESCENDING)],
        [("y", DESCENDING)],
        [("z", ASCENDING)],
        [("z", DESCENDING)],
        [("y", ASCENDING), ("z", DESCENDING)],
        [("x", DESCENDING), ("y", ASCENDING), ("id", DESCENDING)],
    ],
    ids=lambda keys: "-".join(name + order.value[0] for name, order in keys),
)
def test_order_is_the_same_at_any_budget(make, keys, memory):
    records = awkward(60_000)
    with elfs.open(make(records, ["x", "y"]).path, memory=memory, threads=2) as file:
        window = QueryWindow(file).set("y", 1, 4)
        expected = in_order(window.read(), keys)
        assert_same(expected, records[records["y"] >= 1])
        for name, order in keys:
            window.sort_by(name, order=order)
        assert window.read().tobytes() == expected.tobytes()
        assert streamed(window).tobytes() == expected.tobytes()


def test_priority_comes_before_call_order(make):
    records = awkward(2000)
    window = (
        QueryWindow(make(records, ["x"])).sortBy("id").sortBy("x", 2, DESCENDING).sortBy("y", 1)
    )
    expected = in_order(records, [("y", ASCENDING), ("x", DESCENDING), ("id", ASCENDING)])
    assert window.read().tobytes() == expected.tobytes()


def test_the_sort_key_need_not_be_returned(make):
    records = points(5000)
    found = QueryWindow(make(records, ["x"])).sort_by("z").columns("id").read()
    assert found.dtype.names == ("id",)
    np.testing.assert_array_equal(found["id"], records["z"].argsort(kind="stable"))


@pytest.mark.parametrize("axis", ["key", "id"])
@pytest.mark.parametrize(
    ("values", "descending"),
    [
        (np.array(["b", "", "ab", "é"]), [3, 0, 2, 1]),
        (np.array(["2020", "NaT", "2022", "2021"], "M8[Y]"), [2, 3, 0, 1]),
        (np.array([1, np.nan, -1, 2], "f2"), [3, 0, 2, 1]),
        (np.array([False, True, False, True]), [1, 3, 0, 2]),
    ],
)
def test_other_kinds_of_key(make, axis, values, descending):
    records = np.rec.fromarrays([np.arange(4), values], names="id,key")
    window = QueryWindow(make(records, [axis], page_size=1)).sort_by("key", order=DESCENDING)
    assert window.read()["id"].tolist() == descending


def test_an_axis_sort_streams_without_spilling(make, spills):
    with elfs.open(make(points(400_000), ["x", "y"]).path, memory="8MiB", threads=2) as file:
        spills.clear()
        window = QueryWindow(file).sort_by("y")
        assert window.explain().sort == "slice by slice"
        window.get_records(10)
        assert window.stats.bytes_read < 400_000 * 24 / 5
        assert (np.diff(streamed(window)["y"]) >= 0).all()
        assert not spills


def test_another_sort_spills_and_leaves_nothing(make, spills, tmp_path, monkeypatch):
    (tmp_path / "spill").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spill"))
    with elfs.open(make(points(100_000), ["x"]).path, memory="1MiB") as file:
        spills.clear()
        window = QueryWindow(file).sort_by("z")
        assert window.explain().sort.startswith("spills")
        assert max(batch.nbytes for batch in window) < 2**20 / 4
    assert len(spills) == 1
    assert not list((tmp_path / "spill").iterdir())


@given(st.integers(0, 6000), st.integers(1, 300), st.booleans(), st.sampled_from([2000, 40_000]))
def test_merging_is_stable_over_many_runs(count, distinct, presorted, memory):
    records = points(count)
    records["y"] = (np.sort(records["y"]) if presorted else records["y"]) % distinct
    sorter = Sorter(records.dtype, [SortKey("y")], Resources(memory, 1, 0))
    found = np.concatenate([records[:0], *sorter.sort(np.array_split(records, 7), count)])
    assert found.tobytes() == records[records["y"].argsort(kind="stable")].tobytes()


@given(st.integers(0, 400), st.integers(0, 400))
def test_records_that_wait_in_the_sorters_room_come_first(held, more):
    records = points(held + more)
    records["y"] %= 5
    sorter = Sorter(records.dtype, [SortKey("y")], Resources(20_000, 1, 0))
    assert sorter.capacity < 400  # So more than a load can wait.
    sorter.room(len(records))[:held] = records[:held]
    found = np.concatenate([records[:0], *sorter.sort([records[held:]], len(records), held)])
    assert found.tobytes() == records[records["y"].argsort(kind="stable")].tobytes()
