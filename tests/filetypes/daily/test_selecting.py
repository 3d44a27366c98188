"""Selecting visibilities in an astronomer's words."""

import datetime

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import elfs
from elfs import QueryWindow
from elfs.selecting.conditions import parse_condition
from tests.filetypes.daily import made_up
from tests.filetypes.daily.made_up import FREQUENCIES, scan_of
from tests.measurement_sets import opened, simulate_set
from tests.observations import LIGHT, converted, night
from tests.support import assert_same
from tests.uvh5_files import simulate_uvh5

RECORDS = made_up.records()
SECONDS, METRES = (RECORDS["time"] * 86400).round(3), np.hypot(RECORDS["u"], RECORDS["v"])
WAVELENGTHS = METRES * (FREQUENCIES.min() + FREQUENCIES.max()) / 2 / LIGHT
LATE = (SECONDS > 86345) & (SECONDS < 86415)


@pytest.mark.parametrize(
    ("arguments", "mask"),
    [
        (("scan", 2), scan_of(RECORDS) == 2),
        (("scan", 2, None), scan_of(RECORDS) > 1),
        (("auto", False), RECORDS["ant1"] != RECORDS["ant2"]),
        (("antenna", "A2"), (RECORDS["ant1"] == 2) | (RECORDS["ant2"] == 2)),
        (("uvdist", 100, 600), (METRES >= 100) & (METRES <= 600)),
        (("uvdist", 0, "0.5km", "right"), (METRES > 0) & (METRES <= 500)),
        (("uvdist", "2klambda", None), WAVELENGTHS >= 2000),
        (("uvdist", 100 * units.m, "3 kλ"), (METRES >= 100) & (WAVELENGTHS <= 3000)),
        (("u", "-0.1km", "20m"), (RECORDS["u"] >= -100) & (RECORDS["u"] <= 20)),
        (("time", "23:59:05", "00:00:15"), LATE),
        (("time", datetime.time(23, 59, 5), "2023-02-26T00:00:15"), LATE),
        (("time", "2023/02/25/23:59:05", "00:00:15"), LATE),
        (("time", "00:10", None), SECONDS > 87000),
        (("time", None, "23:59:05"), SECONDS < 86345),
        (("time", "23:59:50"), SECONDS == 86390),
        (("time", "00:00"), SECONDS // 60 == 1440),
        (("time", "MJD 60000.99936", "60001.00017 mjd"), LATE),
        (("mjd", 60000.99936, 60001.00017), LATE),
        (("mjd", 60001), SECONDS >= 86400),
    ],
)
def test_set_and_exclude_part_the_records(file, arguments, mask):
    assert 0 < mask.sum() < len(mask)
    assert_same(QueryWindow(file).set(*arguments).read(), RECORDS[mask])
    assert_same(QueryWindow(file).exclude(*arguments).read(), RECORDS[~mask])


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("time=23:59:05..00:00:15", ("time", "23:59:05", "00:00:15")),
        ("time=23:59:05:00:00:15", ("time", "23:59:05", "00:00:15")),
        ("time=23:59~00:01", ("time", "23:59", "00:01")),
        ("time=23:59:50", ("time", "23:59:50")),
        ("time=0.5:2", ("time", 0.5, 2)),
        ("frequency=1.401:1.403GHz", ("frequency", "1.401GHz", "1.403GHz")),
        ("uvdist=1e2:1e3", ("uvdist", 100, 1000)),
        ("uvdist=1~2klambda", ("uvdist", "1klambda", "2klambda")),
        ("auto=false", ("auto", False)),
    ],
)
def test_conditions_as_text(file, text, arguments):
    assert parse_condition(file.key, text) == [arguments]


def test_frequencies_with_units_keep_both_ends(file):
    window = QueryWindow(file).set("spw", 0).set("frequency", "1.401GHz", "1403 mhz")
    assert window.frequencies.tolist() == [[1401e6, 1402e6, 1403e6]]
    window = (
        QueryWindow(file)
        .set("spw", 0)
        .exclude("frequency", "1.401GHz", "1.405GHz")
        .exclude("channel", 0)
    )
    assert window.frequencies.tolist() == [[1406e6]]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("antenna", "A1", "A4"), r"range of 4 antennas.*\['A1', 'A4'\]"),
        (("ant2", "A3", "A1"), "range of 3 antennas"),
        (("pol", "RR", "RL"), "range of 3 polarizations"),
        (("channel", (1, 5)), "two values of 'channel'"),
        (("scan", (1, 3)), "two values of 'scan'"),
        (("time", 60000.5, 60001), "use the key 'mjd'"),
    ],
)
def test_likely_slips_warn(file, arguments, said):
    with pytest.warns(elfs.ELFSWarning, match=said):
        QueryWindow(file).set(*arguments)


def test_a_clock_that_was_a_range_of_days_stays_one(file):
    with pytest.warns(elfs.ELFSWarning, match="days 0 to 30.*00:30:00"):
        assert parse_condition(file.key, "time=00:30") == [("time", 0, 30)]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("uvdist", "3 GHz", None), "not a uv distance"),
        (("frequency", "21cm"), "not a frequency"),
        (("time", 0.5, "23:00"), "one end is a time of day"),
        (("time", "25:00:00"), "not a time"),
        (("intent", "TARGET"), "has no intents"),
        (("spw", "wide"), "no spectral window is named"),
    ],
)
def test_what_cannot_be_meant_is_refused(file, arguments, said):
    with pytest.raises(elfs.ArgumentError, match=said):
        QueryWindow(file).set(*arguments)


def test_a_field_keeps_its_name(tmp_path):
    with elfs.open(converted(night(tmp_path / "a", more={"SCAN": [7, 7, 7, 7, 9, 9]}))) as file:
        assert QueryWindow(file).set("scan", 7).count_points() == 8
        assert QueryWindow(file).exclude("scan", 7).count_points() == 4


@pytest.mark.parametrize("setter", ["set", "exclude"])
def test_scans_and_clocks_pass_over_pages_without_a_survey(visibilities, setter, monkeypatch):
    monkeypatch.setattr(type(visibilities.internals), "batches", lambda *_: 1 / 0)
    everything = QueryWindow(visibilities).explain().pages
    ranges = {"set": [(3, 3), ("08:00", "08:30")], "exclude": [(2, 26), ("04:40", "12:10")]}[setter]
    for key, ends in zip(("scan", "time"), ranges, strict=True):
        window = getattr(QueryWindow(visibilities), setter)(key, *ends)
        assert window.count_points()
        assert window.explain().pages < everything / 3


def test_uv_distances_pass_over_the_pages_of_a_grid(observation, tmp_path):
    source = observation.with_suffix(".uvfits")
    with elfs.convert(source, tmp_path / "a.grid", axes=["u", "v"]) as file:
        records, pages = QueryWindow(file).read(), QueryWindow(file).explain().pages
        metres = np.hypot(records["u"], records["v"])
        low, high = np.quantile(metres, [0.9, 0.1]).tolist()
        for ends, mask in ((low, None), metres >= low), ((None, high), metres <= high):
            window = QueryWindow(file).set("uvdist", *ends)
            assert_same(window.read(), records[mask])
            assert window.explain().pages < pages / 2
        assert 0 < QueryWindow(file).set("uvdist", None, "0.5klambda").explain().pages < pages / 2


def test_a_set_has_scans_intents_and_named_windows(from_set):
    def found(setter, *arguments):
        window = getattr(QueryWindow(from_set).columns("scan_number", "spw"), setter)(*arguments)
        return set(window.read().tolist()), window.explain().pages

    third, fourth = ({(scan, spw) for spw in (1, 2, 3)} for scan in (3, 4))
    everything = QueryWindow(from_set).explain().pages
    for arguments in ("scan", 4), ("intent", "target"), ("intent", "OBSERVE_*"):
        for setter, due in ("set", fourth), ("exclude", third):
            rows, pages = found(setter, *arguments)
            assert (rows, pages < 0.8 * everything) == (due, True)
    assert found("set", "spw", "BAND 2")[0] == {(3, 2), (4, 2)}
    with pytest.raises(elfs.ArgumentError, match="the file has CALIBRATE_PHASE, OBSERVE_TARGET"):
        found("set", "intent", "bandpass")
    scans = from_set.scans()[["scan", "name", "intent", "records"]].tolist()
    assert scans == [(3, "3C286", "CALIBRATE_PHASE", 600), (4, "target", "OBSERVE_TARGET", 600)]


def test_an_edited_set_goes_by_its_fields(from_set):
    count = from_set.update(
        QueryWindow(from_set).set("scan", 3).set("ant1", 0), scan_number=4, state_id=1
    )
    for change in (from_set.commit, from_set.compact):
        change()
        for arguments in ("scan", 4), ("intent", "target"):
            assert QueryWindow(from_set).set(*arguments).count_points() == 600 + count


def test_intents_are_those_of_each_appended_set(tmp_path):
    first, second = (simulate_set(tmp_path / f"{day}.ms", day=day) for day in (0, 1))
    with opened(second, "STATE", True) as states:
        states.putcol("OBS_MODE", ["OBSERVE_TARGET#ON", "CALIBRATE_FLUX#ON,CALIBRATE_PHASE#ON"])
    with elfs.convert([first, second], tmp_path / "a") as file:
        found = QueryWindow(file).set("intent", "phase").read()
        assert set(zip(found["time"] // 1, found["state_id"], strict=True)) == {(0, 0), (1, 1)}
        assert file.scans()["scan"].tolist() == [3, 4, 3, 4]
        assert len(np.unique(QueryWindow(file).average("scan").read()["time"])) == 4


def test_scans_keep_their_numbers_through_changes_and_exports(tmp_path):
    with elfs.open(converted(night(tmp_path / "a"), night(tmp_path / "b", 1)), "r+") as file:
        assert file.scans()[["scan", "start"]].tolist() == [
            (1, 0.25),
            (2, 0.5),
            (3, 1.25),
            (4, 1.5),
        ]
        late = QueryWindow(file).set("scan", 2).read()
        late["time"] = 0.75
        file.add_records(late)
        file.delete(QueryWindow(file).set("scan", 1))
        file.compact()
        assert file.scans()["scan"].tolist() == [2, 5, 3, 4]
        assert_same(QueryWindow(file).set("scan", 5).read(), late)
        elfs.export(QueryWindow(file).set("scan", 3, 4), tmp_path / "out.ms")
    with opened(tmp_path / "out.ms") as main:
        assert set(main.getcol("SCAN_NUMBER")) == {3, 4}


def test_uvh5_may_number_its_scans(tmp_path):
    datasets = simulate_uvh5(centres=1) | {"Header/scan_number_array": np.tile([7, 7, 9, 9, 9], 6)}
    with h5py.File(tmp_path / "a.uvh5", "w") as source:
        source.update(datasets)
    with elfs.convert(tmp_path / "a.uvh5", tmp_path / "a") as file:
        assert file.scans()[["scan", "records"]].tolist() == [(7, 24), (9, 36)]


@pytest.mark.parametrize("name", ["vlba_mojave", "vlba_3c279_aips", "vlba_j1033_8if"])
def test_scans_are_the_rows_of_the_index_table(data, tmp_path, name):
    source = data / "visibilities" / f"{name}.uvfits"
    index = fits.getdata(source, "AIPS NX")
    with elfs.convert(source, tmp_path / "a") as file:
        counts = [QueryWindow(file).set("scan", n + 1).count_points() for n in range(len(index))]
        assert counts == file.scans()["records"].tolist()
    assert counts == (4 * (index["END VIS"] - index["START VIS"] + 1)).tolist()


def test_two_bands_of_one_night_share_their_scans(tmp_path):
    elfs.simulate_uvfits(tmp_path / "a.uvfits", 40, channels=4, antennas=4)
    bands = [tmp_path / "low.uvfits", tmp_path / "high.uvfits"]
    with elfs.convert(tmp_path / "a.uvfits", tmp_path / "a") as file:
        due = file.scans()
        for first, band in zip((0, 2), bands, strict=True):
            elfs.export(QueryWindow(file).set("channel", first, first + 1), band)
    with elfs.convert(bands, tmp_path / "both") as file:
        assert file.scans()["scan"].tolist() == due["scan"].tolist()
        assert QueryWindow(file).set("scan", 2).count_points() == 2 * due["records"][1]


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (("antenna", "a*"), ("antenna", 1, 4)),
        (("baseline", "A1&A3"), ("baseline", (1, 3))),
        (("time", "MJD 60001"), ("mjd", 60001)),
        (("frequency", "1405.4MHz"), ("frequency", 1405e6)),
    ],
)
def test_other_ways_to_say_it(file, given, same):
    found, due = (QueryWindow(file).set(*one).read() for one in (given, same))
    assert found["vis"].size
    assert found.tobytes() == due.tobytes()


def test_casas_negation_points_to_ours(file):
    with pytest.raises(elfs.ArgumentError, match="exclude"):
        QueryWindow(file).set("antenna", "!A1")
