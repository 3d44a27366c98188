"""Files stay healthy as they grow."""

import numpy as np
import pytest

import elfs
from elfs import GridFile, PLOPFile, QueryWindow
from tests.support import assert_same, points


def test_a_million_records_in_time_order(tmp_path, make):
    records = points(1_000_000)
    records["x"].sort()
    with PLOPFile.create(tmp_path / "grown", records.dtype, ["x", "y"]) as grown:
        for batch in np.split(records, 1000):
            grown.add_records(batch)
            grown.commit()
        stats = grown.report_stats()
        assert stats["storage_used"] == (tmp_path / "grown").stat().st_size
        assert stats["storage_utilization"] >= 0.70
        assert stats["mean_record_depth"] <= 1.5
        bulk = make(records, ["x", "y"])
        for x_share, y_share in ((0.01, 1), (1, 0.01), (0.1, 0.1)):
            read = {grown: 0, bulk: 0}
            for at in np.linspace(0, 1, 9):
                x, y = at * (1 - x_share), at * (1 - y_share) * 1000
                found = []
                for file in read:
                    window = QueryWindow(file).set("x", x, x + x_share)
                    found.append(window.set("y", y, y + 1000 * y_share, "left").read())
                    read[file] += window.stats.bytes_read
                assert_same(*found)
            assert read[grown] <= 2 * read[bulk]


class Never(elfs.SplitPolicy):
    def crowded(self, load, depth):
        return np.zeros(len(load), bool)


class Chained(PLOPFile):
    split_policy = Never()


class Shallow(PLOPFile):
    split_policy = elfs.SplitByDepth(1)


@pytest.mark.parametrize(
    ("file_type", "depths"), [(Chained, [118]), (Shallow, [1]), (PLOPFile, [1, 2])]
)
def test_the_split_policy_can_be_replaced(tmp_path, file_type, depths):
    records = points(20_000)
    with file_type.create(tmp_path / "a", records.dtype, ["x", "y"]) as file:
        for batch in np.split(records, 40):
            file.add_records(batch)
            file.commit()
        assert file.report_stats()["max_bucket_depth"] in depths
        assert_same(QueryWindow(file).set("y", 7).read(), records[records["y"] == 7])


def cloud(shape, count):
    random = np.random.default_rng(0)
    values = random.random((count, 3))
    if shape == "diagonal":
        values = values[:, :1] + 1e-6 * values
    elif shape == "clustered":
        values = random.random((12, 3))[random.integers(0, 12, count)] + 0.01 * values**3
    elif shape == "ordered":
        values[:, 0].sort()
    return values.view([("x", "f8"), ("y", "f8"), ("z", "f8")]).ravel()


@pytest.mark.parametrize("shape", ["uniform", "diagonal", "clustered", "ordered"])
@pytest.mark.parametrize("how", ["bulk", "grown"])
def test_a_grid_point_query_reads_two_pages(tmp_path, shape, how):
    records = cloud(shape, 400_000 if how == "bulk" else 60_000)
    with GridFile.from_records(
        tmp_path / "a", records[: (how == "bulk") * 10**6], list("xyz")
    ) as file:
        for batch in np.split(records, 30) if how == "grown" else ():
            file.add_records(batch)
            file.commit()
        stats = file.report_stats()
    assert stats["max_bucket_depth"] == 1
    assert stats["primary_pages"] <= stats["directory_cells"] < 16 * stats["primary_pages"]
    assert stats["records"] / stats["primary_pages"] > 0.5 * stats["records_per_page"]
    device = elfs.devices.LocalDevice.open(tmp_path / "a")
    with elfs.open(device) as file:
        # The root and the address tables are in memory, as they are after the first few queries.
        assert file.placement.bucket_count
        for table in (file.store.buckets, file.store.counts, file.store.groups[0]._pointers):
            table.read()
        file.placement._pages._index.read()
        reads, read_ranges = [], device.read_ranges
        device.read_ranges = lambda ranges, into: (
            reads.append(len(ranges) // 3) or read_ranges(ranges, into)
        )
        for record in records[:: len(records) // 50]:
            reads.clear()
            window = QueryWindow(file)
            for axis in "xyz":
                window.set(axis, record[axis])
            assert window.read().tolist() == [record.tolist()]
            assert 1 <= sum(reads) <= 2


def test_a_grid_takes_more_equal_keys_than_a_bucket_holds(make):
    records = points(9000)
    records["x"][:6000], records["y"][:6000] = 0.5, 7
    file = make(records[::2], ["x", "y"], GridFile)
    file.add_records(records[1::2])
    window = QueryWindow(file).set("x", 0.5).set("y", 7)
    assert_same(window.read(), records[:6000])
    assert window.stats.bytes_read == window.stats.useful_bytes
    assert file.report_stats()["buckets_deeper_than_2"] == 1


def test_grid_splits_are_local_and_deletions_merge(make):
    records = points(100_000)
    file = make(records, ["x", "y"], GridFile)
    far = QueryWindow(file).set("x", 0.5, 1)
    before, pages = file.report_stats(), far.explain().pages
    crowd = points(3000, seed=1)
    crowd["x"] /= 100
    file.add_records(crowd)
    assert file.report_stats()["primary_pages"] > before["primary_pages"] + 10
    assert far.explain().pages == pages
    file.delete(QueryWindow(file).set("id", 1000, None))
    after = file.report_stats()
    assert after["directory_pages"] == 1 < before["directory_pages"]
    assert after["primary_pages"] < 30
    assert_same(QueryWindow(file).read(), np.concatenate([records[:1000], crowd[:1000]]))


@pytest.mark.parametrize("file_type", [PLOPFile, GridFile])
@pytest.mark.parametrize(
    "values",
    [
        np.array([f"{'é' * (n % 7)}{n}" for n in range(600)]),
        np.array([b"a long shared prefix %d" % n for n in range(600)]),
        np.arange(-300, 300).astype("M8[s]"),
        np.arange(600, dtype="u8") << np.uint64(54),
        np.arange(600) % 2 == 0,
        np.arange(-300, 300).astype("f2"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_other_kinds_of_axis(make, file_type, values):
    records = np.rec.fromarrays([values, np.arange(600)], names="key,id").view(np.ndarray)
    if values.dtype.kind == "M":
        records["key"][::50] = "NaT"
    file = make(records[:30], ["key"], file_type, page_size=400)
    file.add_records(records[30:])
    low, high = np.sort(records["key"])[[100, 400]]
    found = QueryWindow(file).set("key", low, high).read()["id"]
    assert (
        sorted(found) == np.flatnonzero((records["key"] >= low) & (records["key"] <= high)).tolist()
    )
