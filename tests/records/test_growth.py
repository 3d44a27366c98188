"""Files stay healthy as they grow."""

import numpy as np
import pytest

import elfs
import elfs.extend
from elfs import GridFile, PLOPFile, QueryWindow
from elfs.devices import LocalDevice
from tests.fits_fixtures import on_day
from tests.support import assert_same, points


@pytest.mark.proof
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


@pytest.mark.proof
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
        for table in (file.store.buckets, file.store.counts):
            table.read()
        file.store.groups[0].load_tables(np.arange(len(file.store.counts)))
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


@pytest.fixture
def written(monkeypatch):
    """Gives the bytes written since it was last called, to any file: spills count."""
    sizes, write = [], LocalDevice.write
    monkeypatch.setattr(
        LocalDevice,
        "write",
        lambda self, at, data: sizes.append(len(data)) or write(self, at, data),
    )

    def since():
        total, sizes[:] = sum(sizes), []
        return total

    return since


def bytes_for(file, key, values):
    return sum(QueryWindow(file).set(key, *one).explain().bytes_read for one in values)


@pytest.mark.proof
@pytest.mark.parametrize("kind", ["plop", "grid"])
@pytest.mark.parametrize(
    ("times", "channels", "memory"), [(120, 1, "512MiB"), (120, 1, "2MiB"), (24, 48, "3MiB")]
)
def test_each_night_is_written_once(tmp_path, written, kind, times, channels, memory):
    elfs.simulate_uvfits(tmp_path / "0", times, channels=channels, antennas=14)
    days = [0, 1, -1, 5, 3, 6, 7, 8, 9, 10]  # Later, earlier, and between.
    nights = [tmp_path / "0", *(on_day(tmp_path / "0", day) for day in days[1:])]
    with elfs.convert(nights[0], tmp_path / "all", type=kind, memory=memory) as file:
        data = file.report_stats()["storage_required"]
        baselines = [(one,) for one in file.internals.values_of("baseline").tolist()]
        hours = [(start, start + 0.03) for start in np.linspace(0.25, 0.5, 9)]
        alone = bytes_for(file, "baseline", baselines), bytes_for(file, "time", hours)
    for night in nights[1:]:
        written()
        elfs.convert(night, tmp_path / "all", append=True, memory=memory).close()
        assert written() < (1.2 if kind == "plop" else 2) * data
    with elfs.open(tmp_path / "all") as file, elfs.convert(nights, tmp_path / "one") as whole:
        assert_same(QueryWindow(file).read(), QueryWindow(whole).read())
        assert file.verify() < 1.1 * whole.verify()
        assert bytes_for(file, "baseline", baselines) < 1.3 * len(days) * alone[0]
        for day in (-1, 3, 10):
            assert bytes_for(file, "time", np.add(hours, day)) < 1.5 * alone[1]


@pytest.mark.proof
@pytest.mark.parametrize("file_type", [PLOPFile, GridFile])
@pytest.mark.parametrize("order", ["ascending", "descending"])
@pytest.mark.parametrize("how", ["convert", "add_records"])
def test_a_large_table_is_added_without_a_spill(make, written, file_type, order, how):
    records = points(300_000)
    records["x"].sort()
    old, new = np.split(records, 2)
    new = new[::-1] if order == "descending" else new
    file = make(old, ["x", "y"], file_type, memory="8MiB")
    reader, _ = elfs.open(file.path), written()
    if how == "convert":
        file = elfs.convert(new, file.path, append=True, memory="8MiB")
    else:
        file.add_records(new)
        file.commit()
    with file, reader:
        assert written() < (1.1 if file_type is PLOPFile else 2) * new.nbytes
        assert_same(QueryWindow(reader).read(), old)
        found = QueryWindow(file).set("x", 0.4, 0.7).set("y", 100, 150).read()
        x, y = records["x"], records["y"]
        assert_same(found, records[(x >= 0.4) & (x <= 0.7) & (y >= 100) & (y <= 150)])


@pytest.mark.parametrize("file_type", [PLOPFile, GridFile])
def test_overlapping_records_displace_the_old_only_once(make, written, file_type):
    records = points(200_000)
    file = make(records[::2], ["x", "y"], file_type)
    written()
    file.add_records(records[1::2])
    file.commit()
    assert written() < 1.1 * records.nbytes
    assert file.report_stats()["mean_record_depth"] < 1.02
    assert_same(QueryWindow(file).read(), records)


@pytest.mark.proof
def test_other_axes_keep_pace_with_many_large_additions(make):
    records = points(600_000)
    records["x"].sort()
    file = make(records[:0], ["x", "y"])
    for batch in np.split(records, 150):
        file.add_records(batch)
    file.commit()  # Arrays of this size are placed at once.
    bulk, strips = make(records, ["x", "y"]), [(y, y + 5) for y in range(0, 1000, 37)]
    assert bytes_for(file, "y", strips) < 2 * bytes_for(bulk, "y", strips)
    assert file.report_stats()["storage_utilization"] > 0.7


@pytest.mark.parametrize(("file_type", "depth"), [(Chained, 236), (Shallow, 1)])
def test_a_large_addition_honours_the_split_policy(make, file_type, depth):
    records = points(40_000)
    file = make(records[:0], ["x", "y"], file_type)
    for half in np.split(records, 2):
        file.add_records(half)
    assert file.report_stats()["max_bucket_depth"] == depth
    assert_same(QueryWindow(file).read(), records)


@pytest.mark.parametrize("file_type", [PLOPFile, GridFile, elfs.MultiMapPointFile])
def test_a_mistake_at_the_end_of_a_large_addition_changes_nothing(make, written, file_type):
    file = make(points(5000), ["x", "y"], file_type, memory="1MiB")
    file.add_records(points(3))
    wide = points(50_000).astype([("x", "f8"), ("y", "i8"), ("z", "f4"), ("id", "i8")])
    wide["y"][-1] = 2**40
    written()
    with pytest.raises(elfs.ArgumentError, match="does not fit"):
        file.add_records(wide)
    assert not written()
    file.add_records(wide[:-1])
    expected = np.concatenate([points(5000), points(3), points(50_000)[:-1]])
    assert_same(QueryWindow(file).read(), expected)


class Log(elfs.extend.Placement):
    """Each call to `admit` starts a bucket, so its answers cannot be had again."""

    def __init__(self, count=1):
        self.bucket_count = count

    @classmethod
    def fit(cls, survey, capacity):
        return cls()

    def buckets_of(self, records):
        return np.zeros(len(records), int)

    def admit(self, records):
        assert records.dtype.names == ("x", "y", "z", "id")
        self.bucket_count += 1
        return np.full(len(records), self.bucket_count - 1)

    def plan(self, selection):
        return elfs.extend.Plan.of(np.arange(self.bucket_count))

    def save(self, writer):
        writer.state["logged"] = self.bucket_count

    @classmethod
    def load(cls, container, dtype):
        return cls(container.state["logged"])


class LogFile(elfs.RecordFile):
    placement_type = Log


def test_any_placement_is_asked_once_and_its_records_written_once(make, written):
    records = points(200_000)
    file = make(records[:10], ["x"], LogFile, memory="2MiB")
    written()
    file.add_records(records[10:])
    file.commit()
    assert written() < 1.25 * records.nbytes
    assert QueryWindow(file).read().tobytes() == records.tobytes()
    assert file.report_stats()["empty_pages"] == 0
