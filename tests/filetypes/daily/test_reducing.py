"""Averages, Stokes parameters, statistics and labelled arrays, against plain NumPy."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elfs
from elfs import QueryWindow
from elfs.sorting.external import Sorter
from tests.filetypes.daily import made_up
from tests.filetypes.daily.made_up import FREQUENCIES, assert_close, averaged, in_order, scan_of
from tests.support import points, proofs, streamed

RECORDS = made_up.records()
LAYOUTS = {
    "by time": {},
    "by baseline": {"axes": ["baseline", "time"]},
    "small budget": {"memory": "64KiB", "threads": 2},
    "by u and v": {"axes": ["u", "v"], "file_type": elfs.IFGridFile, "memory": "64KiB"},
}


@pytest.fixture(scope="module", params=LAYOUTS)
def laid_out(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("reducing") / "a"
    with made_up.stored(path, RECORDS, **LAYOUTS[request.param]) as file:
        yield file


def stokes(records, letter):
    """Of circular feeds, row by row."""
    first, second, sign, factor = {
        "I": (-1, -2, 1, 2), "Q": (-3, -4, 1, 2), "U": (-3, -4, -1, 2j), "V": (-1, -2, -1, 2)
    }[letter]  # fmt: skip
    partners = {(one["time"], one["baseline"]): one for one in records[records["pol"] == second]}
    own = records[records["pol"] == first]
    own = own[[key in partners for key in own[["time", "baseline"]].tolist()]]
    others = np.array([partners[key] for key in own[["time", "baseline"]].tolist()])
    with np.errstate(all="ignore"):
        own["vis"], own["pol"] = (
            (own["vis"] + sign * others["vis"]) / factor,
            "IQUV".index(letter) + 1,
        )
        variance = (1 / abs(own["weight"]) + 1 / abs(others["weight"])) / 4
        is_flagged = np.signbit(own["weight"]) | np.signbit(others["weight"])
        variance[np.isinf(own["weight"]) | np.isinf(others["weight"])] = np.inf
        own["weight"] = np.where(is_flagged, -1, 1) / variance
    return own


@settings(max_examples=12)
@given(
    st.sampled_from([None, 10, 25, 30, 1000, np.inf]),
    st.integers(1, 8),
    st.integers(86_290, 86_440),
    st.sampled_from([None, (1402e6, 1407e6)]),
)
@pytest.mark.usefixtures("backend")
def test_averages_are_weighted_means(laid_out, seconds, channels, start, band):
    window = QueryWindow(laid_out).set("time", (start + 0.5) / 86400, None)
    if seconds is None and channels == 1:
        return
    chosen = True if band is None else (band[0] <= FREQUENCIES) & (band[1] >= FREQUENCIES)
    window = window.set("frequency", *band) if band else window
    window.average("scan" if seconds == np.inf else seconds, channels)
    due = averaged(RECORDS[RECORDS["time"] * 86400 > start + 0.5], seconds, channels, chosen)
    assert_close(window.read(), due)
    assert window.count_points() == len(due)


@pytest.mark.parametrize("letters", ["I", "V", "QU"])
def test_stokes_parameters_are_formed_before_any_average(laid_out, letters):
    due = np.concatenate([stokes(RECORDS, letter) for letter in letters])
    window = QueryWindow(laid_out).stokes(*letters)
    assert_close(window.read(), due)
    assert_close(window.average(channels=3).read(), averaged(due, None, 3))
    window = QueryWindow(laid_out).average("scan", "all").stokes(letters)
    assert_close(window.read(), averaged(due, np.inf, 7))


@pytest.mark.parametrize("hands", [-1, -5])
@pytest.mark.parametrize("suffix", [None, "ms", "uvh5"])
def test_a_polarized_source_is_the_same_in_every_format(tmp_path, hands, suffix):
    i, q, u, v = 10, 1, 2, 3
    circular, linear = (
        [i + v, i - v, q + 1j * u, q - 1j * u],
        [i + q, i - q, u + 1j * v, u - 1j * v],
    )
    records = made_up.records(kept=1)
    records["vis"] = np.array(circular if hands == -1 else linear)[-1 - records["pol"], None, None]
    records["pol"] += hands + 1
    header = made_up.HEADER | {"polarizations": list(range(hands, hands - 4, -1))}
    file = elfs.IFPLOPFile.from_records(tmp_path / "a", records, header=header)
    if suffix:
        with file, warnings.catch_warnings(action="ignore"):
            elfs.export(QueryWindow(file), tmp_path / f"a.{suffix}")
            file = elfs.convert(tmp_path / f"a.{suffix}", tmp_path / "b")
    with file:
        found = QueryWindow(file).stokes("IQUV").read()
    assert np.array_equal(
        found["vis"], np.array([0, i, q, u, v])[found["pol"], None, None] + 0 * found["vis"]
    )
    assert len(found) == len(records) * (2 if suffix else 1)


@pytest.mark.parametrize(
    "recipe", [("30s", 2, ""), (None, 4, ""), (None, None, "IV"), ("scan", 1, "I")], ids=str
)
@pytest.mark.parametrize("key", [None, "time", "u"])
@pytest.mark.parametrize("laid_out", ["by time", *proofs("small budget")], indirect=True)
def test_every_way_of_reading_gives_the_same(laid_out, recipe, key):
    window = (
        QueryWindow(laid_out).average(*recipe[:2]).stokes(recipe[2]).columns("u", "time", "vis")
    )
    whole = (window.sort_by(key, elfs.DESCENDING) if key else window).read()
    assert whole.dtype == window.dtype
    if key:
        assert (np.diff(whole[key]) <= 0).all()
    pieces = pickle.loads(pickle.dumps(window.partitions(3)))
    assert max(piece.count_points() for piece in pieces) < 0.75 * len(whole)
    for found in (
        streamed(window),
        np.concatenate([piece.read() for piece in pieces]),
        window.get_records(9999),
    ):
        assert found.tobytes() == whole.tobytes()
    assert window.step(3).limit(9).prefetch().read().tobytes() == whole[::3][:9].tobytes()
    assert window.count_points() == 9


def test_dask_sees_the_average(file):
    window = QueryWindow(file).average("30s", 2).columns("vis")
    np.testing.assert_array_equal(window.to_dask(3).compute(scheduler="sync"), window.read()["vis"])


def test_the_polarizations_of_a_row_agree_to_the_bit(tmp_path):
    records = made_up.records(kept=1)
    with made_up.stored(tmp_path / "a", records, ["pol", "u"], memory="64KiB") as file:
        rows = in_order(QueryWindow(file).average("scan").read())[["time", "u", "v", "w"]]
    assert rows[::4].repeat(4).tolist() == rows.tolist()


def test_a_file_laid_out_by_time_needs_no_sorter(observation, monkeypatch):
    monkeypatch.setattr(Sorter, "sort", None)
    with elfs.open(observation, memory="32MiB") as file:
        window = QueryWindow(file).stokes("I").average(300)
        assert 0 < len(window.read()) < len(file) / 4
        assert window.stats.bytes_read < 0.6 * file.stored_size()


def test_counts_and_scalars_read_no_spectra(file):
    window = QueryWindow(file).average("30s", 2).columns("time", "u")
    window.read()
    assert window.stats.bytes_read < RECORDS["vis"].nbytes / 2


def test_frequencies_are_those_of_the_bins(file):
    window = QueryWindow(file).average(channels=3)
    assert (window.frequencies / 1e6).tolist() == [[1401, 1404, 1406], [1406, 1409, 1411]]
    window.set("frequency", 1402e6, 1407e6).average(channels="all")
    assert (window.frequencies / 1e6).tolist() == [[1404], [1406]]
    assert window.average().dtype == file.dtype


def test_a_set_is_averaged_across_its_shapes(from_set):
    window = QueryWindow(from_set).average("30s", 2)
    with pytest.raises(elfs.ArgumentError, match="set 'spw'"):
        window.read()
    assert {batch["vis"].shape[2] for batch in window} == {4, 2}
    whole = QueryWindow(from_set).average("scan", "all")
    assert (
        np.concatenate([one.read() for one in whole.partitions(5)]).tobytes()
        == whole.read().tobytes()
    )
    records, found = QueryWindow(from_set).set("spw", 1).read(), window.set("spw", 1).read()
    due = averaged(records, 30, 2, scans=records["scan_number"])
    assert_close(found, due, ["time", "time_centroid", "u", "inttim", "vis", "weight", "state_id"])
    records["vis"] = records["corrected_data"]
    due["corrected_data"] = averaged(records, 30, 2, scans=records["scan_number"])["vis"]
    assert_close(found, due, ["corrected_data"])
    assert (found["exposure"] == found["inttim"]).all()
    used = found["row_weight"] > 0
    np.testing.assert_allclose(found["sigma"][used], found["row_weight"][used] ** -0.5, 1e-6)


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.parametrize("suffix", ["plop", "ms", "uvh5", "uvfits"])
@pytest.mark.parametrize("source", ["file", "from_set"])
@pytest.mark.parametrize("letters", ["", "IQ"])
def test_an_average_goes_out_and_comes_back(request, tmp_path, source, suffix, letters):
    file = request.getfixturevalue(source)
    window = QueryWindow(file).set("spw", 1).set("channel", 1, 6).average("30s", 2).stokes(letters)
    if suffix != "plop":
        elfs.export(window, tmp_path / f"out.{suffix}")
    due = window.read()
    with elfs.convert(
        window if suffix == "plop" else tmp_path / f"out.{suffix}", tmp_path / "b"
    ) as again:
        found = QueryWindow(again).read()
        found, due = (one[(one["weight"] > 0).any((1, 2))] for one in (found, due))
        np.testing.assert_allclose(QueryWindow(again).frequencies, window.frequencies, 1e-12)
        assert again.header["setups"][0]["channel_width"] == [2e6]
        if suffix in ("plop", "ms"):
            assert again.scans()["scan"].tolist() == file.scans()["scan"].tolist()
        found["time"] += again.header["reference_jd"] - file.header["reference_jd"]
    for name in ("time", "weight", "inttim", "pol"):
        np.testing.assert_allclose(np.sort(found[name], None), np.sort(due[name], None), 1e-6)
    np.testing.assert_allclose(
        np.sort(abs(found["vis"]), None), np.sort(abs(due["vis"]), None), 1e-6
    )


def test_a_converted_window_is_an_observation_like_any_other(from_set, tmp_path):
    window = QueryWindow(from_set).set("intent", "target").average("scan", 3)
    with elfs.convert(window, tmp_path / "b") as new:
        assert QueryWindow(new).set("intent", "target").set("spw", "band 3").count_points() == 20
        assert (QueryWindow(new).set("spw", 1).frequencies / 1e6).tolist() == [[2001, 2004, 2006.5]]
        elfs.export(QueryWindow(new), tmp_path / "b.ms")
        with elfs.convert(tmp_path / "b.ms", tmp_path / "c") as again:
            assert again.internals.tunings.setups.keys() == new.internals.tunings.setups.keys()
            assert_close(
                *(QueryWindow(one).set("spw", 1).read() for one in (again, new)), ["vis", "weight"]
            )
    with pytest.raises(elfs.ArgumentError, match="both the source and the target"):
        elfs.convert(window, from_set.path, overwrite=True)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda w: w.average("3 GHz"), "time must be seconds"),
        (lambda w: w.average(-1), "time must be seconds"),
        (lambda w: w.average(channels=2.5), "whole number"),
        (lambda w: w.stokes("RR"), "are I, Q, U and V"),
        (
            lambda w: w.set("pol", "RR").stokes("I").read(),
            "needs RR and LL, or XX and YY, but the window has RR",
        ),
        (lambda w: w.file.flag(w.average(30)), "averaged over 30 s cannot be used to change"),
        (lambda w: w.file.update(w.stokes("I"), u=0), "in Stokes I cannot be used to change"),
        (lambda w: elfs.export(w.average(channels=3), w.file.path + ".uvfits"), "7 in bins of 3"),
        (lambda w: w.statistics("amp", by="vis"), "makes no groups"),
    ],
)
def test_mistakes_are_named(file, call, said):
    with pytest.raises(elfs.ArgumentError, match=said):
        call(QueryWindow(file))


def test_a_window_without_records_gives_nothing(file):
    window = QueryWindow(file).set("source", 9).stokes("I").average(30, 2)
    assert (window.read().shape, window.count_points(), list(window)) == ((0,), 0, [])
    assert [len(piece.read()) for piece in window.partitions(2)] == [0, 0]
    assert (window.statistics("amp")["count"], len(window.statistics("amp", by="scan"))) == (0, 0)
    assert window.to_xarray()["vis"].size == 0


def assert_figures(row, values, selected, usable):
    used = np.broadcast_to(values, selected.shape)[selected & usable].astype(float)
    assert (row["count"], row["flagged"]) == (len(used), selected.sum() - len(used))
    due = used.mean(), used.std(), used.min(), used.max()
    np.testing.assert_allclose(row[["mean", "deviation", "least", "greatest"]].tolist(), due, 1e-9)


def by_record(column):
    return column[:, None, None]


@pytest.mark.parametrize(
    ("by", "members"),
    [
        ("antenna", lambda n: by_record((RECORDS["ant1"] == n) | (RECORDS["ant2"] == n))),
        ("scan", lambda n: by_record(scan_of(RECORDS) == n)),
        ("spw", lambda n: np.c_[[0, 1]] == n),
        ("frequency", lambda hz: hz == FREQUENCIES),
        (("channel", "pol"), lambda n, pol: (np.arange(7) == n) & by_record(RECORDS["pol"] == pol)),
        ((), lambda: True),
    ],
)
@pytest.mark.usefixtures("backend")
def test_statistics_take_just_the_samples_selected(tmp_path, by, members):
    with made_up.stored(tmp_path / "a", RECORDS, memory="256KiB") as file:
        table = np.atleast_1d(
            QueryWindow(file).set("frequency", 1402e6, 1407e6).statistics("amp", by)
        )
    chosen = (FREQUENCIES >= 1402e6) & (FREQUENCIES <= 1407e6) & np.ones(RECORDS["vis"].shape, bool)
    usable = (RECORDS["weight"] > 0) & np.isfinite(RECORDS["weight"]) & np.isfinite(RECORDS["vis"])
    for row in table:
        selected = chosen & members(*(row[name] for name in np.atleast_1d(by)))
        assert_figures(row, abs(RECORDS["vis"]), selected, usable)
    assert (table["count"] + table["flagged"]).sum() >= chosen.sum()
    if by == "antenna":
        assert table["name"].tolist() == ["A1", "A2", "A3", "A4"]


def test_statistics_of_an_average_and_of_any_table(file, make):
    window, due = QueryWindow(file).average("scan", 7), averaged(RECORDS, np.inf, 7)
    assert window.statistics("real")["mean"] == pytest.approx(due["vis"].real.mean(), abs=1e-6)
    table = points(5000)
    table["z"][::9], table["y"] = np.nan, table["y"] % 3
    for row in QueryWindow(make(table, ["x"])).statistics("z", by="y"):
        assert_figures(row, table["z"], table["y"] == row["y"], np.isfinite(table["z"]))


def test_labelled_arrays_have_each_sample_in_its_place(file):
    found = QueryWindow(file).set("frequency", 1402e6, 1407e6).to_xarray()
    assert (found["vis"].dims, found["vis"].shape) == (
        ("time", "baseline", "frequency", "pol"),
        (27, 10, 8, 4),
    )
    assert found["spw"].values.tolist() == [0] * 5 + [1] * 3
    assert str(found["time"].values[0]).startswith("2023-02-25T23:58:20.000")
    own = in_order(RECORDS[(RECORDS["baseline"] == 259) & (RECORDS["pol"] == -3)])
    series = found.sel(baseline="A1-A3", pol="RL").isel(frequency=6)
    is_there = np.isin(np.unique(RECORDS["time"]), own["time"])
    assert series["frequency"] == 1406e6
    for name in ("vis", "weight"):
        np.testing.assert_array_equal(series[name][is_there], own[name][:, 1, 1])
    assert np.isnan(series["vis"][~is_there]).all()
    assert np.signbit(series["weight"][~is_there]).all()
    file.add_records(RECORDS[:1])
    with pytest.raises(elfs.ArgumentError, match="some records share a time"):
        QueryWindow(file).to_xarray()


def test_labelled_arrays_join_windows_of_several_shapes(from_set):
    found = QueryWindow(from_set).average("scan").to_xarray()
    assert dict(found.sizes) == {"time": 2, "baseline": 10, "frequency": 19, "pol": 4}
    assert found["source"].values.tolist() == ["3C286", "target"]
    assert (
        np.isnan(found["vis"].sel(pol="XY")).any(["time", "baseline"]).values.tolist()
        == [False] * 16 + [True] * 3
    )


def test_a_bin_across_a_gap_warns(file):
    window = QueryWindow(file).exclude("channel", 2, 3)
    for size in (2, "all"):
        window.average(channels=size).read()
    with pytest.warns(elfs.ELFSWarning, match="joins 1 and 4"):
        window.average(channels=3).read()
