"""The keys and types of visibility files, and the simulator that feeds them."""

import datetime

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.time import Time

import elfs
from elfs import QueryWindow
from tests.fits_fixtures import antenna_table, uvfits
from tests.support import assert_same


@pytest.fixture(scope="module")
def records(observation):
    with elfs.open(observation) as file:
        return QueryWindow(file).read()


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    elfs.simulate_uvfits(folder / "in", 8, channels=1024, polarizations=2, antennas=12)
    elfs.convert(folder / "in", folder / "out").close()
    return folder / "out"


def on(records, first, second):
    return (records["ant1"] == first) & (records["ant2"] == second)


@pytest.mark.parametrize(
    ("conditions", "mask"),
    [
        ([("baseline", (9, 3))], lambda r: on(r, 3, 9)),
        ([("baseline", "3-9")], lambda r: on(r, 3, 9)),
        ([("baseline", ("VA03", "va09"))], lambda r: on(r, 3, 9)),
        (
            [("baseline", [(3, 9), "VA01-VA02", 259])],
            lambda r: on(r, 3, 9) | on(r, 1, 2) | on(r, 1, 3),
        ),
        ([("baseline", ("1-2", "3-9"))], lambda r: on(r, 3, 9) | on(r, 1, 2)),
        ([("baseline", (3, 99))], lambda r: on(r, 3, 99)),
        ([("antenna", "VA07")], lambda r: (r["ant1"] == 7) | (r["ant2"] == 7)),
        ([("antenna", [26, 27])], lambda r: r["ant2"] >= 26),
        ([("antenna", 7), ("ant1", 2, 4)], lambda r: (r["ant2"] == 7) & (abs(r["ant1"] - 3) <= 1)),
        ([("antenna", 7), ("baseline", "3-9")], lambda r: on(r, 0, 0)),
        ([("Polarization", "rr"), ("pol", -4)], lambda r: np.isin(r["pol"], [-1, -4])),
        ([("pol", "RR", "LL"), ("time", "2024-03-20")], lambda r: r["pol"] >= -2),
        ([("source", "3C286"), ("subarray", 1)], lambda r: r["source"] == 1),
    ],
)
def test_keys(visibilities, records, conditions, mask):
    window = QueryWindow(visibilities)
    for condition in conditions:
        window.set(*condition)
    assert_same(window.read(), records[mask(records)])


def test_a_scalar_polarization_with_a_list_of_times(visibilities, records):
    times = np.unique(records["time"])[[3, 90]]
    window = QueryWindow(visibilities).set("pol", "LL").set("time", list(times))
    assert_same(window.read(), records[np.isin(records["time"], times) & (records["pol"] == -2)])


@pytest.mark.parametrize(
    "six",
    [
        "2024-03-20T06:00:00",
        "2024-03-20 06:00",
        "2024-03-20T08:00:00+02:00",
        datetime.datetime(2024, 3, 20, 6),
        np.datetime64("2024-03-20T06:00"),
        Time("2024-03-20T06:00:00"),
    ],
)
def test_calendar_times(visibilities, records, six):
    window = QueryWindow(visibilities).set("time", six, datetime.date(2024, 3, 21))
    assert window.count_points() == (records["time"] >= 0.25).sum()


def test_a_calendar_instant_finds_its_integration(visibilities, records):
    instant = Time(visibilities.header["reference_jd"], records["time"][0], format="jd").isot
    assert QueryWindow(visibilities).set("time", instant).count_points() == 351 * 4


def test_times_with_a_scale_are_converted_to_the_files(tmp_path):
    rows = [("DATE", np.array([0, 37]) / 86400, 1.0, 2460389.5)]
    uvfits(tmp_path / "in", rows, tables=[antenna_table({1: "A"}, [("TIMSYS", "IAT")])])
    with elfs.convert(tmp_path / "in", tmp_path / "out") as file:
        seconds = [
            round(QueryWindow(file).set("time", time).read()["time"].item() * 86400)
            for time in ("2024-03-20T00:00", Time("2024-03-20", scale="tt") + 32.184 * units.s)
        ]
    assert seconds == [0, 0]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("source", "3C268", "did you mean '3C286'"),
        ("antenna", "EA01", "did you mean 'VA01'"),
        ("pol", "RX", "no polarization is named"),
        ("baseline", "39", "not a baseline"),
        ("time", "noon", "not a time"),
        ("time", 2460389.7, "Julian date"),
        ("baseline", [3, 9], "an antenna, not a baseline"),
        ("u", 1 * units.s, "cannot be given in 'm'"),
        ("subarray", 1 * units.km, "without units"),
        ("frequency", 1 * units.km, "not a frequency"),
    ],
)
def test_unknown_values(visibilities, key, value, message):
    with pytest.raises(elfs.ArgumentError, match=message):
        QueryWindow(visibilities).set(key, value)


def test_one_baseline_reads_little_else(visibilities):
    window = QueryWindow(visibilities).set("baseline", (3, 9)).set("pol", "RR").sort_by("time")
    assert len(window.read()) == 200
    assert window.stats.useful_bytes == 200 * 39
    assert window.stats.bytes_read < visibilities.container.size / 100


def test_space_taken(visibilities, observation, line, tmp_path):
    assert observation.stat().st_size / len(visibilities) <= 40
    assert line.stat().st_size <= 1.1 * line.with_name("in").stat().st_size
    source, axes = observation.with_suffix(".uvfits"), ["time", "source", "baseline", "pol"]
    with elfs.PLOPFile.create_from_fits(source, tmp_path / "related", axes) as related:
        assert type(related) is elfs.IFContPLOPFile
        assert related.report_stats()["storage_utilization"] >= 0.97


@pytest.mark.usefixtures("backend")
def test_trimming_channels_reads_only_their_blocks(line):
    with elfs.open(line) as file:
        window = QueryWindow(file)
        whole, everything, frequencies = window.read(), window.stats.bytes_read, window.frequencies
        window.set("channel", 60, 70).set("channel", 1023)
        kept = [*range(60, 71), 1023]
        np.testing.assert_array_equal(window.read()["vis"], whole["vis"][:, :, kept])
        assert window.stats.bytes_read < everything / 4
        window.clear().set("frequency", 1.41 * units.GHz, 1.42e9).step(4, "channel")
        kept = np.flatnonzero((frequencies >= 1.41e9) & (frequencies <= 1.42e9))[::4]
        np.testing.assert_array_equal(window.read()["weight"], whole["weight"][:, :, kept])
        np.testing.assert_array_equal(window.frequencies, frequencies[:, kept])
        window.columns("u", "v", "w").read()
        assert window.stats.bytes_read == 25 * len(file)
        with pytest.warns(elfs.ELFSWarning, match="keeps no samples"):
            assert window.columns().set("if", 5).read()["vis"].shape == (len(file), 0, 0)


def test_line_files_keep_their_keys_and_continuum_files_do_not(line, visibilities):
    with elfs.open(line) as file:
        for one, cached in ((file, True), (visibilities, False)):
            counts = [(window := QueryWindow(one).set("u", 0, 500)).count_points() for _ in "12"]
            assert counts[0] == counts[1] > 0
            assert (window.stats.bytes_read == 0) == cached


def test_records_can_be_written_again_even_if_they_break_a_rule(make, records):
    changed = records[:2000].copy()
    changed["ant1"][5] = 99
    file = make(changed, None, elfs.IFPLOPFile)
    assert type(file) is elfs.IFContPLOPFile
    assert_same(QueryWindow(file).read(), changed)
    assert_same(QueryWindow(file).set("ant1", 99).read(), changed[5:6])


def test_a_plain_subclass_converts_too(observation, records, tmp_path):
    class Plain(elfs.PLOPFile):
        pass

    with Plain.create_from_fits(observation.with_suffix(".uvfits"), tmp_path / "a") as file:
        assert type(file) is Plain
        assert_same(QueryWindow(file).read(), records)


def test_the_simulation_is_physical(observation, records):
    with fits.open(observation.with_suffix(".uvfits")) as hdus:
        positions = hdus["AIPS AN"].data["STABXYZ"]
        assert hdus[0].data.data.shape == (200 * 351, 1, 1, 1, 1, 4, 3)
    lengths = np.linalg.norm(
        positions[records["ant1"] - 1] - positions[records["ant2"] - 1], axis=1
    )
    np.testing.assert_allclose(np.linalg.norm([records[k] for k in "uvw"], axis=0), lengths, 1e-5)
    track = records[on(records, 1, 27) & (records["source"] == 3)]
    assert np.ptp(track["u"]) > 500, "the earth turns"
    calibrator = records[records["source"] == 1]
    assert calibrator["vis"][calibrator["pol"] == -1].mean() == pytest.approx(15, abs=0.01)
    assert calibrator["vis"][calibrator["pol"] == -3].mean() == pytest.approx(0, abs=0.01)
