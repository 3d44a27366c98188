"""Spectra of several shapes in one file, and weights in few bytes."""

import itertools

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.devices import LocalDevice
from elfs.storage.slots import current_slot
from tests.fits_fixtures import MIDNIGHT, antenna_table, axes, frequency_table, on_day, uvfits
from tests.observations import exported, hdus_of
from tests.support import ROOT, WatchedDevice, assert_same, flip, streamed

SCALARS = "time", "baseline", "pol", "freqsel", "u"


def observed(path, channels, start, rows=300, pols=2, offset=0.0):
    random = np.random.default_rng(channels)
    parameters = [
        ("DATE", start + np.arange(rows) // 3 / 256, 1.0, MIDNIGHT),
        ("UU", random.random(rows)),
    ]
    parameters.append(("BASELINE", np.resize([258, 259, 515], rows)))
    tables = [antenna_table({1: "A", 2: "B", 3: "C"}), frequency_table([[offset]], [[1e6]])]
    return uvfits(path, parameters, axes(pols, channels), tables=tables)


@pytest.fixture
def sources(tmp_path):
    shapes = (16, 0.1, 2), (3, 0.2, 1), (16, 0.3, 2), (9, 0.15, 2)
    return [
        observed(tmp_path / str(n), channels, start, pols=pols, offset=n * 1e8)
        for n, (channels, start, pols) in enumerate(shapes)
    ]


@pytest.fixture
def parts(sources, tmp_path):
    """The records of each setup."""
    found = {}
    for number, source in enumerate(sources, 1):
        with elfs.convert(source, tmp_path / "part", overwrite=True) as file:
            found[number] = QueryWindow(file).read()
        found[number]["freqsel"] = number
    return found


@pytest.fixture(params=["appended", "at once", "grid"])
def path(request, sources, tmp_path):
    first = sources if request.param == "at once" else sources[:1]
    kind = "grid" if request.param == "grid" else None
    elfs.convert(first, tmp_path / "all", type=kind, page_size=1024).close()
    for source in sources[len(first) :]:
        elfs.convert(source, tmp_path / "all", append=True).close()
    return tmp_path / "all"


def assert_holds(file, parts):
    assert len(file) == QueryWindow(file).count_points() == sum(map(len, parts.values()))
    for number, records in parts.items():
        if len(records):
            assert_same(QueryWindow(file).set("freqsel", number).read(), records)


def test_each_shape_is_read_on_its_own_and_scalars_across_them(path, parts):
    with elfs.open(path) as file:
        assert_holds(file, parts)
        assert file.verify() == path.stat().st_size
        expected = np.concatenate([records[list(SCALARS)] for records in parts.values()])
        found = QueryWindow(file).columns(*SCALARS).set("antenna", "C").sort_by("u").read()
        assert sorted(found.tolist()) == sorted(expected[expected["baseline"] != 258].tolist())
        assert (np.diff(found["u"]) >= 0).all()
        pieces = QueryWindow(file).columns(*SCALARS).partitions(5)
        assert sorted(np.concatenate([one.read() for one in pieces]).tolist()) == sorted(
            expected.tolist()
        )
        assert QueryWindow(file).set("freqsel", 2).frequencies.tolist() == [
            [1500e6, 1501e6, 1502e6]
        ]
        assert (file.report_stats()["shapes"], file.describe()["freqsel 4"][:17]) == (
            3,
            "1 IF x 9 channels",
        )


def test_a_window_of_several_shapes_names_the_choices(path):
    with elfs.open(path) as file:
        choices = r"set 'freqsel' to one of 1, 3 \(1 x 16\); 2 \(1 x 3\); 4 \(1 x 9\)"
        for use in (QueryWindow.read, QueryWindow.frequencies.fget, lambda one: one.get_records(1)):
            with pytest.raises(elfs.ArgumentError, match=choices):
                use(QueryWindow(file))
        with pytest.raises(elfs.ArgumentError, match=choices):
            exported(path)
        shapes = {
            (1, 16): QueryWindow(file).set("time", 0.65, None),
            (1, 2): QueryWindow(file).set("channel", 1, 2),
            (1, 6): QueryWindow(file).set("channel", 10, 20),
            (1, 4): QueryWindow(file).set("frequency", 1702e6, 1705e6),
        }
        assert {shape: window.read()["vis"].shape[1:] for shape, window in shapes.items()} == {
            s: s for s in shapes
        }
        assert [window.count_points() for window in shapes.values()][1:] == [2100, 1200, 600]
    assert hdus_of(exported(path, freqsel=4, channel=(2, 4)))[0].header["CRVAL4"] == 1702e6


@pytest.mark.parametrize("keys", [(), ("time",), ("baseline", "u")])
@pytest.mark.parametrize(("step", "limit"), [(1, None), (7, 150)])
def test_iteration_gives_batches_of_one_shape_in_the_windows_order(path, parts, keys, step, limit):
    with elfs.open(path, memory="1MiB") as file:
        window = QueryWindow(file).set("antenna", "A").step(step).limit(limit).prefetch()
        for key in keys:
            window.sort_by(key, order=elfs.DESCENDING)
        batches = list(window.columns("vis", "freqsel", "pol"))
        assert window.explain().pages >= window.stats.pages > 0
        assert window.stats.records == sum(map(len, batches)) == window.count_points()
        scalars = window.columns("freqsel", "pol").read()
    assert (
        np.concatenate([batch[["freqsel", "pol"]] for batch in batches]).tolist()
        == scalars.tolist()
    )
    known = {one.tobytes() for records in parts.values() for one in records["vis"]}
    assert all(one.tobytes() in known for batch in batches for one in batch["vis"])


def test_changes_reach_every_shape_in_one_commit(path, parts):
    with elfs.open(path, "r+") as file:
        window = QueryWindow(file).set("baseline", "A-C")

        def change():
            assert file.update(window.set("channel", 2, 4), weight=lambda r: -r["weight"]) == 700
            assert file.update(window.clear("channel"), time=lambda r: r["time"] + 1) == 700
            assert file.delete(QueryWindow(file).set("antenna", "B").set("pol", "LL")) == 600
            assert file.restore(QueryWindow(file).set("freqsel", 4)) == 200
            file.add_records(list(QueryWindow(file).set("baseline", "A-B").set("pol", "RR")))
            file.add_record(parts[2][0])

        change()
        file.rollback()
        assert_holds(file, parts)
        with pytest.raises(elfs.ArgumentError):
            file.update(window, weight=np.ones((1, 16)))
        assert_holds(file, parts)
        change()
        extra = parts[2][:1].copy()
        for number, records in parts.items():
            records["weight"][records["baseline"] == 259, :, 2:5] *= -1
            records["time"][records["baseline"] == 259] += 1
            is_kept = (records["baseline"] == 259) | (records["pol"] == -1) | (number == 4)
            again = records[(records["baseline"] == 258) & (records["pol"] == -1)]
            parts[number] = np.concatenate([records[is_kept], again, *[extra] * (number == 2)])
    for last in (elfs.RecordFile.verify, elfs.RecordFile.compact):
        with elfs.open(path, "r+") as file:
            last(file)
            assert_holds(file, parts)


def test_damage_to_one_shape_spares_the_others(path, parts, tmp_path):
    with elfs.open(path) as file:
        store = file.internals.sections[1].store
        page = np.flatnonzero(store.counts.read())[:1]
        flip(path, int(store.groups[0].supplies[0].pages.offsets(page)[0]))
        with pytest.raises(elfs.CorruptFileError, match="section 1 records group 0"):
            file.verify()
        lost = int(store.counts.take(page)[0])
    assert elfs.salvage(path, tmp_path / "saved").lost == lost
    with elfs.open(tmp_path / "saved") as file:
        assert_same(QueryWindow(file).set("freqsel", 4).read(), parts[4])


def test_plots_take_every_shape(path, tmp_path):
    with elfs.open(path) as file:
        for kind in ("amp-time", "uv", "layout"):
            assert elfs.plot(QueryWindow(file), kind=kind).axes


def version_of(path):
    with LocalDevice.open(path) as device:
        return current_slot(device).version


def test_a_file_of_version_1_stays_so_until_it_needs_more(tmp_path):
    (path := tmp_path / "old").write_bytes(
        (ROOT / "tests/filetypes/undescribed/offsets").read_bytes()
    )
    with elfs.open(path, "r+") as file:
        file.update(QueryWindow(file).set("channel", 1), weight=-1)
        records = QueryWindow(file).read()
    assert version_of(path) == 1
    with elfs.open(path, "r+") as file:
        file.compact()
        assert_same(QueryWindow(file).read(), records)
    assert version_of(path) == 2


@pytest.fixture
def spectra(tmp_path):
    elfs.simulate_uvfits(tmp_path / "source", 40, channels=256, antennas=9)
    elfs.convert(tmp_path / "source", tmp_path / "spectra").close()
    return tmp_path / "spectra"


def test_weights_and_flags_take_little_room_whatever_is_flagged(spectra):
    random = np.random.default_rng(0)
    with elfs.open(spectra, "r+") as file:
        signs = np.float32([-1, 1])
        file.update(
            QueryWindow(file),
            weight=lambda r: random.choice(signs, r["weight"].shape) * r["u"][:, None, None],
        )
        records = QueryWindow(file).read()
        file.compact()
        assert_same(QueryWindow(file).read(), records)
        assert file.verify() < 1.07 * records["vis"].size * 8.125
        assert 0.95 < file.report_stats()["storage_utilization"] < 1


@pytest.mark.parametrize("is_even", [True, False])
def test_a_change_of_flags_writes_about_the_flags(spectra, is_even):
    with elfs.open(spectra, "r+") as file:
        if not is_even:
            file.update(QueryWindow(file), weight=lambda r: abs(r["vis"]))
        expected = QueryWindow(file).read()
    with elfs.open(device := WatchedDevice.open(spectra, writable=True), "r+") as file:
        file.update(QueryWindow(file).set("channel", 10, 13), weight=lambda r: -abs(r["weight"]))
        file.commit()
        assert device.bytes_written < 1.3 * expected["weight"].size / 8
        expected["weight"][..., 10:14] = -abs(expected["weight"][..., 10:14])
        assert_same(QueryWindow(file).read(), expected)


@pytest.mark.parametrize("shape", [(1, 8), (3, 13), (2, 200), (40, 9)])
def test_any_weights_come_back_bit_for_bit(tmp_path, backend, shape):
    random = np.random.default_rng(0)
    fields = [
        ("time", "f8"),
        ("baseline", "i4"),
        ("pol", "i1"),
        ("spw", "i2"),
        ("vis", "c8", shape),
        ("weight", "f4", shape),
    ]
    records = np.zeros(600, fields)
    records["time"], bits = np.arange(600), records["weight"].view("u4")
    sizes = (1, 1, 1), (100, 1, 1), (100, shape[0], 1), (100, *shape)
    for own, size in zip(np.split(bits, 6), itertools.cycle(sizes), strict=False):
        own[:] = random.integers(0, 2**31, size)
    bits[150:450] |= np.uint32(2**31) * (
        random.random((300, *shape)) < np.linspace(0, 1.2, 300)[:, None, None]
    )
    with elfs.IFPLOPFile.from_records(tmp_path / "a", records[::2], page_size=4096) as file:
        assert file.store.layout.encodings
        file.add_records(records[1::2])
        file.delete(QueryWindow(file).set("time", 100, 320))
        file.restore(QueryWindow(file))
        found = streamed(QueryWindow(file).sort_by("time").columns("weight"))
        assert found.tobytes() == np.ascontiguousarray(records["weight"]).tobytes()
        trimmed = QueryWindow(file).set("time", 200, 201).set("channel", 7).sort_by("time").read()
        assert (
            trimmed["weight"].tobytes()
            == np.ascontiguousarray(records["weight"][200:202, :, 7]).tobytes()
        )
        file.verify()


def test_a_second_night_adds_its_weights_encoded(spectra, tmp_path):
    size = spectra.stat().st_size
    elfs.convert(on_day(tmp_path / "source", 1), spectra, append=True).close()
    assert spectra.stat().st_size < 2.1 * size
