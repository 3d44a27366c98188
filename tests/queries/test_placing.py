"""A whole read, which places each record at once, against NumPy and against the stream."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import elfs
from elfs import ASCENDING, DESCENDING, QueryWindow
from elfs.extend import CachePolicy
from elfs.sorting.in_memory import SortKey, sorted_rows, sorted_shares
from tests.support import assert_same, flip, streamed

pytestmark = pytest.mark.usefixtures("backend")


@pytest.fixture(scope="module")
def records():
    random = np.random.default_rng(0)
    fields = [("t", "f8"), ("b", "i2"), ("u", "f4"), ("name", "S3"), ("wide", "f4", 150)]
    records = np.zeros(6000, fields)
    records["t"], records["b"] = random.integers(0, 200, 6000), random.integers(0, 12, 6000)
    records["u"] = np.where(random.random(6000) < 0.01, np.nan, random.normal(size=6000))
    records["name"], records["wide"] = random.choice(["a", "bb"], 6000), random.random((6000, 150))
    return records


@pytest.fixture(scope="module")
def path(records, tmp_path_factory):
    path = tmp_path_factory.mktemp("placing") / "file"
    elfs.PLOPFile.from_records(path, records, ["t", "b"]).close()
    return path


@given(
    st.sets(st.sampled_from(["t", "u", "name", "not b"])),
    st.lists(st.sampled_from(["t", "b", "u", "name"]), max_size=2, unique=True),
    st.sampled_from([ASCENDING, DESCENDING]),
    st.sampled_from([(), ("wide",), ("wide", "b")]),
)
def test_a_whole_read_gives_what_the_stream_does(path, records, conditions, keys, order, columns):
    with elfs.open(path, threads=2) as file:
        window, mask = QueryWindow(file).columns(*columns), np.ones(len(records), bool)
        if "t" in conditions:
            window.set("t", 13, 181)
            mask &= (records["t"] >= 13) & (records["t"] <= 181)
        if "u" in conditions:
            window.set("u", -1, None)
            mask &= records["u"] >= -1
        if "name" in conditions:
            window.set("name", "bb")
            mask &= records["name"] == b"bb"
        if "not b" in conditions:
            window.exclude("b", 3)
            mask &= records["b"] != 3
        for key in keys:
            window.sort_by(key, order)
        found = window.read()
        assert found.tobytes() == streamed(window).tobytes()
    assert sorted(found["wide"].tolist()) == sorted(records["wide"][mask].tolist())


def test_a_sort_across_the_layout_reads_each_byte_once_and_in_long_runs(path, records):
    with elfs.open(path, threads=1, cache=0) as file:
        window = QueryWindow(file).sort_by("b").sort_by("u")
        window.read()
        assert window.stats.bytes_read == records.nbytes
        assert window.stats.reads < window.stats.pages / 20


@pytest.mark.parametrize("key", [None, "baseline", "ant2"])
def test_derived_fields_follow_their_records(tmp_path, key):
    elfs.simulate_uvfits(tmp_path / "line.uvfits", 100, channels=16, polarizations=2)
    with elfs.convert(tmp_path / "line.uvfits", tmp_path / "line.plop", threads=2) as file:
        window = QueryWindow(file).set("u", -900, None).columns("vis", "ant2", "ant1")
        found = (window.sort_by(key) if key else window).read()
        baselines = streamed(window.columns("baseline"))["baseline"]
    assert np.array_equal(found["ant1"].astype(int) * 256 + found["ant2"], baselines)


def test_damage_is_named_on_every_way_through_the_pass(path, tmp_path):
    (copy := tmp_path / "copy").write_bytes(path.read_bytes())
    with elfs.open(copy) as file:
        QueryWindow(file).read()
        flip(copy, int(file.store.groups[1].supplies[0].pages.offsets(np.array([40]))[0]))
        for read in (QueryWindow.read, streamed, lambda window: window.sort_by("u").read()):
            with pytest.raises(elfs.CorruptFileError, match="page 40 of records group 1"):
                read(QueryWindow(file))


@pytest.mark.parametrize("is_descending", [False, True])
@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("key", ["spread", "few", "missing"])
def test_threads_share_a_sort_without_changing_it(key, threads, is_descending):
    random = np.random.default_rng(0)
    rows = np.zeros(100_000, [("spread", "f4"), ("few", "i1"), ("missing", "f8"), ("next", "i2")])
    rows["spread"] = random.choice([np.nan, 0.0, -0.0, 1], len(rows)) * random.normal(
        size=len(rows)
    )
    rows["few"], rows["next"] = random.integers(0, 3, (2, len(rows)))
    rows["missing"] = np.nan
    keys = [SortKey(key, is_descending), SortKey("next")]
    shares = sorted_shares(rows, keys, threads)
    assert np.array_equal(np.concatenate(shares), sorted_rows(rows, keys))
    assert (len(shares) > 1) == (key != "missing")


def test_a_change_never_reads_keys_that_it_has_cached_itself(records, tmp_path):
    class KeepingKeys(elfs.PLOPFile, type_name="keeps keys in a test of changes"):
        cache_policy = CachePolicy(keep_keys=True)

    expected = records[["t", "b", "u"]].copy()
    with KeepingKeys.from_records(tmp_path / "file", expected, ["t", "b"], page_size=256) as file:
        file.update(QueryWindow(file).set("u", 0, None), t=lambda rows: rows["t"] // 7)
        expected["t"][expected["u"] >= 0] //= 7
        assert_same(QueryWindow(file).read(), expected.astype(file.dtype))
