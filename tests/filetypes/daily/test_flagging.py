"""Changes touch just the samples selected, and flags can be brought back."""

import numpy as np
import pandas as pd
import pytest

import elfs
from elfs import QueryWindow
from tests.filetypes.daily import made_up
from tests.filetypes.daily.made_up import FREQUENCIES, in_order, scan_of
from tests.filetypes.formats.test_carried_tables import flags, observed
from tests.observations import catalogue, converted, night, stations
from tests.support import WatchedDevice, assert_same, points

RECORDS = in_order(made_up.records())
IN_BAND = (FREQUENCIES >= 1402e6) & (FREQUENCIES <= 1407e6)


def held(file):
    return in_order(QueryWindow(file).read())


def signs(file):
    batches = sorted(QueryWindow(file), key=lambda batch: batch.dtype.itemsize)
    keys = [key for key in ("time", "baseline", "pol", "spw") if key in file.dtype.names]
    return {
        key: np.signbit(weights).tobytes()
        for batch in batches
        for key, weights in zip(batch[keys].tolist(), batch["weight"], strict=True)
    }


def with_shape(shape, kind, is_constant=False):
    records = np.zeros(
        len(RECORDS), [*RECORDS.dtype.descr[:-2], ("vis", "c8", shape), ("weight", kind, shape)]
    )
    records[list(RECORDS.dtype.names[:-2])] = RECORDS[list(RECORDS.dtype.names[:-2])]
    weights = np.random.default_rng(0).choice([-2, 0, 1, np.nan], records["weight"].shape)
    records["weight"] = 1 if is_constant else weights
    return records


@pytest.mark.parametrize(
    "form",
    [((1, 1), "f4"), ((2, 7), "f8"), ((3, 45), "f4"), ((1, 300), "f4"), ((2, 20), "f4", True)],
    ids=str,
)
def test_only_the_signs_of_the_selection_change(tmp_path, form):
    records = with_shape(*form)
    selected = np.zeros(records["weight"].shape, bool)
    selected[(scan_of(records) == 2) & (records["ant1"] != 1), -1, ::3] = True
    with elfs.IFPLOPFile.from_records(
        tmp_path / "a", records, page_size=2048, memory="1MiB"
    ) as file:
        window = (
            QueryWindow(file)
            .set("scan", 2)
            .exclude("ant1", 1)
            .set("if", form[0][0] - 1)
            .step(3, "channel")
        )
        for change, sign in (file.unflag, 1), (file.flag, -1), (file.flag, -1), (file.unflag, 1):
            count = np.count_nonzero(np.signbit(records["weight"][selected]) != (sign < 0))
            assert change(window, dry_run=True) == change(window) == count
            records["weight"][selected] = np.copysign(records["weight"][selected], sign)
            file.commit()
            assert held(file).tobytes() == records.tobytes()
        file.verify()


@pytest.mark.parametrize(
    ("change", "due"),
    [
        (lambda f, w: f.flag(w), -abs(RECORDS["weight"])),
        (lambda f, w: f.update(w, weight=7), 7),
        (lambda f, w: f.update(w, weight=lambda r: r["weight"] * 2), RECORDS["weight"] * 2),
        (lambda f, w: f.update(w, weight=7, time=lambda r: r["time"]), 7),
    ],
)
@pytest.mark.parametrize("setter", ["set", "exclude"])
def test_a_range_of_frequencies_spares_the_samples_beside_it(file, change, due, setter):
    change(file, getattr(QueryWindow(file), setter)("frequency", 1402e6, 1407e6))
    expected = RECORDS.copy()
    expected["weight"] = np.where(IN_BAND ^ (setter == "exclude"), due, RECORDS["weight"])
    assert_same(held(file), expected)


def test_each_source_is_changed_at_its_own_frequencies(tmp_path):
    tables = [stations(), catalogue(["P", "Q"], FREQOFF=[0.0, 3e6])]
    with elfs.open(
        converted(night(tmp_path / "a", 0, tables, more={"SOURCE": [1, 2] * 3})), "r+"
    ) as file:
        file.update(QueryWindow(file), weight=1)
        window = QueryWindow(file).set("frequency", "1404MHz", "1405MHz")
        assert file.flag(window) == 24
        found = held(file)
        for source, channels in (1, [4, 5]), (2, [1, 2]):
            assert (found["weight"][found["source"] == source, 0] < 0).all(0).nonzero()[
                0
            ].tolist() == channels
        assert window.statistics("frequency")["flagged"] == 24


def test_flagging_spectra_writes_only_their_signs(tmp_path):
    elfs.simulate_uvfits(tmp_path / "a.uvfits", 8, channels=256, antennas=12)
    elfs.convert(tmp_path / "a.uvfits", tmp_path / "a").close()
    with elfs.open(device := WatchedDevice.open(tmp_path / "a", writable=True), "r+") as file:
        file.flag(QueryWindow(file).set("channel", 40, 43))
        file.commit()
        assert max(device.bytes_read, device.bytes_written) < file.stored_size() / 20


def test_a_reader_may_only_try(file):
    with elfs.open(file.path) as reader:
        assert (
            reader.flag(QueryWindow(reader), dry_run=True) == (~np.signbit(RECORDS["weight"])).sum()
        )
        with pytest.raises(elfs.StateError, match="open for reading"):
            reader.flag(QueryWindow(reader))
        with pytest.raises(elfs.ArgumentError, match="another handle"):
            file.flag(QueryWindow(reader))


@pytest.mark.parametrize("source", ["file", "from_set"])
@pytest.mark.parametrize("axes", [None, ["u", "pol"]])
def test_a_saved_version_comes_back_after_any_rearranging(request, source, axes):
    file = request.getfixturevalue(source)
    before = signs(file)
    file.save_flags("as observed")
    changed = file.flag(QueryWindow(file).set("antenna", 2)) + file.unflag(
        QueryWindow(file).exclude("antenna", 2)
    )
    file.save_flags("../later")
    later = signs(file)
    file.compact(axes) if axes else file.commit()
    with elfs.open(file.path, memory="64KiB") as reader:
        assert reader.flag_versions == ["as observed", "../later"]
        assert reader.restore_flags("as observed", dry_run=True) == changed
    assert (file.restore_flags("as observed"), signs(file)) == (changed, before)
    assert (file.restore_flags("../later"), signs(file)) == (changed, later)


def test_records_that_came_or_went_since_are_left_alone(tmp_path):
    old, new = np.concatenate([RECORDS[:400], RECORDS[:3]]), RECORDS[400:].copy()
    old["weight"][-3:] *= -1
    with made_up.stored(tmp_path / "a", old, memory="64KiB") as file:
        file.save_flags("old")
        file.add_records(new)
        file.delete(QueryWindow(file).set("baseline", (2, 3)))
        file.flag(QueryWindow(file))
        file.restore_flags("old")
        new["weight"] = -abs(new["weight"])
        due = np.concatenate([old, new])
        assert_same(QueryWindow(file).read(), due[due["baseline"] != 515])


def test_versions_are_replaced_only_on_request(file):
    file.save_flags("one")
    with pytest.raises(elfs.ArgumentError, match="'one' already"):
        file.save_flags("one")
    with pytest.raises(elfs.ArgumentError, match="did you mean 'one'"):
        file.restore_flags("ones")
    file.commit()
    file.flag(QueryWindow(file))
    file.save_flags("one", overwrite=True)
    assert file.restore_flags("one") == 0
    file.rollback()
    assert (file.restore_flags("one"), held(file).tobytes()) == (0, RECORDS.tobytes())
    for _ in range(5):
        size = file.stored_size()
        file.save_flags("one", overwrite=True)
        file.commit()
    file.forget_flags("one")
    file.commit()
    assert (file.flag_versions, file.verify() <= size + 4096) == ([], True)


def test_the_summary_counts_by_each_key(file):
    summary, is_flagged = (
        file.flag_summary(QueryWindow(file).set("frequency", 1402e6, 1407e6)),
        ~(RECORDS["weight"] > 0),
    )
    members = {
        "antenna": lambda n: ((RECORDS["ant1"] == n) | (RECORDS["ant2"] == n))[:, None, None],
        "spw": lambda n: np.c_[[0, 1]] == n,
        "scan": lambda n: (scan_of(RECORDS) == n)[:, None, None],
        "source": lambda n: (RECORDS["source"] == n)[:, None, None],
        "pol": lambda n: (RECORDS["pol"] == n)[:, None, None],
    }
    assert [len(table) for table in summary.values()] == [4, 2, 3, 2, 4]
    for key, table in summary.items():
        for label, _, samples, flagged in table.tolist():
            selected = np.broadcast_to(members[key](label) & IN_BAND, is_flagged.shape)
            assert (samples, flagged) == (selected.sum(), is_flagged[selected].sum())


@pytest.mark.parametrize(
    ("command", "selected"),
    [
        ({"CHANS": [3, 6], "IFS": [2, 0]}, lambda r, band, n: (band == 1) & (n >= 2) & (n <= 5)),
        ({"ANTS": [3, 0]}, lambda r, *_: r["ant2"] == 3),
        ({"ANTS": [2, 1], "SOURCE": 2}, lambda r, *_: (r["baseline"] == 258) & (r["source"] == 2)),
        (
            {"TIME RANGE": [0.2, 0.25], "PFLAGS": 0b01010000},
            lambda r, *_: (r["time"] == 0.25) & (r["pol"] % 2 == 0),
        ),
        ({"SUBARRAY": 2}, lambda r, *_: r["time"] < 0),
    ],
)
def test_the_commands_of_a_flag_table_apply(tmp_path, command, selected):
    tables = flags({"IFS": [1, 1]}), flags(command, {"TIME RANGE": [5, 6]}, version=2)
    with elfs.open(converted(observed(tmp_path / "a", *tables)), "r+") as file:
        file.update(QueryWindow(file), weight=1)
        due = np.broadcast_to(
            selected(held(file)[:, None, None], np.c_[[0, 1]], np.arange(8)), (24, 2, 8)
        )
        assert file.apply_flag_table(1, dry_run=True) == 24 * 8
        assert file.apply_flag_table() == due.sum()
        np.testing.assert_array_equal(held(file)["weight"] < 0, due)
        with pytest.raises(elfs.ArgumentError, match="no flag table of version 3, but has 1, 2"):
            file.apply_flag_table(3)


def test_a_flag_table_is_for_its_own_night_and_numbers(tmp_path):
    second = observed(tmp_path / "b", flags({"ANTS": [1, 0], "CHANS": [4, 5]}), day=1, names="CBA")
    with elfs.open(converted(observed(tmp_path / "a"), second), "r+") as file:
        file.update(QueryWindow(file), weight=1)
        with elfs.convert(
            QueryWindow(file).set("time", 1, 2).set("channel", 2, 7), tmp_path / "c"
        ) as part:
            for one, channels in (file, [3, 4]), (part, [1, 2]):
                one.apply_flag_table()
                found = held(one)
                is_own = (found["time"] > 1) & ((found["ant1"] == 3) | (found["ant2"] == 3))
                due = is_own[:, None] & np.isin(np.arange(found["weight"].shape[2]), channels)
                np.testing.assert_array_equal(found["weight"][:, 0] < 0, due)


def test_changes_take_names(file):
    window = QueryWindow(file).set("baseline", "A1-A2").set("pol", "RL")
    count = file.update(window, source="q", pol="XY", baseline="A4-A1", time="2023-02-27T12:00")
    moved = QueryWindow(file).set("pol", "XY").read()
    assert moved[["source", "ant1", "ant2", "time"]].tolist() == [(2, 4, 1, 2.5)] * count
    file.update(QueryWindow(file).set("pol", "XY"), source=lambda r: np.where(r["u"] > 0, "P", "Q"))
    moved = QueryWindow(file).set("pol", "XY").read()
    assert ((moved["source"] == 1) == (moved["u"] > 0)).all()
    with pytest.raises(elfs.ArgumentError, match="no source is named 'R'"):
        file.update(window, source="R")


def test_a_data_frame_is_added_as_it_came_out(file, make):
    file.add_records(QueryWindow(file).to_pandas().set_index("time"))
    assert_same(QueryWindow(file).read(), np.concatenate([RECORDS, RECORDS]))
    dtype = [("x", "f8"), ("n", "i2"), ("name", "U4"), ("day", "M8[s]")]
    table = make(np.zeros(0, dtype), ["x"], header={"nulls": {"n": -1}})
    days = pd.to_datetime(["2020-01-01T01:00+01:00", None])
    frame = pd.DataFrame(
        {"X": [1, None], "n": pd.array([None, 7]), "name": ["ab", None], "day": days}
    )
    table.add_records(frame)
    due = np.array([(1, -1, "ab", "2020-01-01"), (np.nan, 7, "", "NaT")], dtype)
    assert_same(QueryWindow(table).read(), due)
    with pytest.raises(elfs.ArgumentError, match="does not fit"):
        table.add_records(frame.assign(n=70000))
    with pytest.raises(elfs.ArgumentError, match="cannot hold nulls"):
        make(points(1), ["x"]).add_records(
            pd.DataFrame({"x": [1], "y": [None], "z": [1], "id": [1]})
        )
    assert len(table) == 2
