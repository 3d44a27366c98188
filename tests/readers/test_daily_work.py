"""Averages, Stokes parameters, flags, statistics and scans are those of outside programs.

Where a rule differs, a test says how.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import elfs
from elfs import QueryWindow
from tests.measurement_sets import unpacked
from tests.readers.judging import assert_same_samples, samples_of

pytestmark = [pytest.mark.proof, pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")]

ALMA = "measurement_sets/alma_mixed_windows.ms.tar.gz"
EVLA = "measurement_sets/evla_day2.ms.tar.gz"
LOFAR = "measurement_sets/lofar_corrected.ms.tar.gz"
LWA = "measurement_sets/lwasv_lsl.ms.tar.gz"
PAPER = "measurement_sets/paper_casa.ms.tar.gz"
HERA = "visibilities/hera_casa_export.uvfits"
MOJAVE = "visibilities/vlba_mojave.uvfits"
VLBA = "visibilities/vlba_3c279_aips.uvfits"
ATA = "uvh5/ata_3c286.uvh5"
DRIFT = "uvh5/hera_v01_drift.uvh5"


@pytest.fixture
def source(data, name, tmp_path):
    return unpacked(data / name, tmp_path / "in") if name.endswith(".gz") else data / name


@pytest.fixture
def file(source, tmp_path):
    elfs.convert(source, tmp_path / "a").close()
    with elfs.open(tmp_path / "a", "r+") as file:
        yield file


@pytest.fixture
def export(tmp_path):
    def export(window, suffix="ms"):
        elfs.export(window, out := tmp_path / f"out.{suffix}", overwrite=True)
        return out

    return export


def in_order(samples):
    """By time last, since the programs may disagree on it."""
    keys = samples["frequency"].round(-1), samples["pol"], *samples["antennas"].T
    return samples[np.lexsort([samples["time"], *keys])]


def unflagged_alike(ours, theirs, count, names=("width", "weight")):
    """The `count` unflagged samples of each, in pairs whose values are the same."""
    ours, theirs = in_order(ours), in_order(theirs)
    for name in ("antennas", "pol", "flag"):
        assert_array_equal(ours[name], theirs[name], name)
    assert_allclose(ours["frequency"], theirs["frequency"], 1e-14)
    ours, theirs = ours[~ours["flag"]], theirs[~theirs["flag"]]
    assert len(ours) == count
    # Others add up in single precision, and the terms may cancel.
    assert_allclose(ours["vis"], theirs["vis"], 1e-6, 1e-6 * abs(theirs["vis"]).mean())
    for name in names:
        assert_allclose(ours[name], theirs[name], 1e-6, err_msg=name)
    return ours, theirs


def mstransform(time, channels):
    """Its bins do not cross scans either."""
    settings = {"timebin": f"{2000 if time == 'scan' else time}s"} if time else {}
    return settings | ({"chanbin": channels} if channels else {})


@pytest.mark.parametrize(
    ("name", "time", "channels", "suffix", "count", "whole"),
    [
        (LOFAR, 30, None, "ms", 1008, 888),
        (LOFAR, 30, 4, "uvfits", 336, 296),
        (LOFAR, None, 4, "ms", 928, 928),
        (EVLA, None, 16, "ms", 21760, 21760),
        (EVLA, "scan", 8, "ms", 4896, None),
        (HERA, 42.9, 32, "ms", 384, 384),
    ],
)
def test_averages_by_casa(read, source, file, export, time, channels, suffix, count, whole):
    """`whole` counts the samples whose rows weigh the same and are none of them all flagged."""
    file.flag(QueryWindow(file).set("channel", 1, 2))
    out = export(QueryWindow(file).average(time=time, channels=channels), suffix)
    ours = read("casa", out, timed=True)
    flags = [{"mode": "manual", "spw": "0:1~2"}]
    theirs = read("casa", source, flags=flags, average=mstransform(time, channels), timed=True)
    # Of a bin that is all flagged, CASA keeps the average.
    assert not any(ours[name][ours["flag"]].any() for name in ("vis", "weight"))
    ours, theirs = unflagged_alike(ours, theirs, count)
    if whole:  # See the next test for the others.
        is_whole = np.isclose(ours["exposure"], theirs["exposure"], 1e-7, 0)
        assert is_whole.sum() == whole
        theirs["time"] = theirs["centroid"]
        assert_same_samples(ours[is_whole], theirs[is_whole], ["time", "uvw"])


@pytest.mark.parametrize("name", [MOJAVE])
def test_casa_weighs_times_and_uvw_and_leaves_out_flagged_rows(read, source, file, export):
    ours, theirs = unflagged_alike(
        read("casa", export(QueryWindow(file).average(time="scan")), timed=True),
        read("casa", source, average=mstransform("scan", None), timed=True),
        3112,
    )
    given = read("casa", source, timed=True).reshape(-1, 4)  # It has one channel in each window.
    given["weight"] = (given["weight"] * ~given["flag"]).sum(1, keepdims=True)
    given = in_order(given.ravel())
    is_first = abs(np.diff(given["time"], prepend=0)) > 1000
    bins = np.split(given, np.flatnonzero(is_first)[1:])
    assert len(bins) == len(ours)
    for rows, our, their in zip(bins, ours, theirs, strict=True):
        used = rows[rows["weight"] > 0]
        ends = rows[0], used[-1]
        centroid, uvw = (np.average(used[n], 0, used["weight"]) for n in ("time", "uvw"))
        seconds = [
            our["time"] - rows["time"].mean(),
            our["exposure"] - rows["exposure"].sum(),
            our["interval"] - rows["interval"].sum(),
            their["centroid"] - centroid,
            their["time"] - (ends[0]["time"] + ends[1]["time"]) / 2,
            their["exposure"] - used["exposure"].sum(),
            their["interval"]
            - (ends[1]["time"] - ends[0]["time"])
            - (ends[0]["interval"] + ends[1]["interval"]) / 2,
        ]
        assert np.abs(seconds).max() < 1e-4, seconds
        metres = [our["uvw"] - rows["uvw"].mean(0), their["uvw"] - uvw]
        assert np.abs(metres).max() < 2e-7 * np.linalg.norm(uvw)


@pytest.mark.parametrize("name", [LOFAR])
def test_casa_begins_each_bin_at_a_row_and_drops_a_short_one_of_channels(read, source, file):
    """It has six integrations of 10.01 s, and eight channels."""
    window = QueryWindow(file).set("baseline", (0, 1)).set("pol", "XX")
    ours = window.average(time=25, channels=3).read()
    assert (ours["inttim"].round().tolist(), ours["vis"].shape[-1]) == ([30, 20, 10], 3)
    theirs = read("casa", source, average=mstransform(25, 3) | {"antenna": "0&1"}, timed=True)
    theirs = theirs[theirs["pol"] == -5].reshape(2, 2)
    assert (theirs["exposure"].round() == 30).all()
    assert_allclose(ours["vis"][0, 0, :2], theirs["vis"][0], 1e-6)


@pytest.mark.parametrize(
    ("name", "times", "channels", "count", "metres"),
    [(DRIFT, 3, 5, 3744, 1e-6), (LOFAR, 3, 3, 504, 0.1)],
)
def test_averages_by_pyuvdata(read, source, file, export, times, channels, count, metres):
    """It keeps short last bins too. It computes uvw anew, from the places of the antennas."""
    given = read("pyuvdata", source, is_checked=True, timed=True)[0]
    window = QueryWindow(file).average(time=times * given["exposure"], channels=channels)
    calls = [
        ("downsample_in_time", {"n_times_to_avg": times, "allow_drift": True}),
        ("frequency_average", {"n_chan_to_avg": channels}),
    ]
    theirs = read("pyuvdata", source, is_checked=True, timed=True, calls=calls)
    # Its nsample is the mean over the bin, and our weight the sum.
    theirs["weight"] *= theirs["exposure"] / given["exposure"] * theirs["width"] / given["width"]
    ours = read("pyuvdata", export(window, "uvh5"), is_checked=True, timed=True)
    ours, theirs = unflagged_alike(ours, theirs, count, ["width", "weight", "exposure"])
    assert_allclose(ours["time"], theirs["time"], 0, 1e-4)
    assert_allclose(ours["uvw"], theirs["uvw"], 0, metres)


@pytest.mark.parametrize(("name", "count"), [(LOFAR, 3712), (ATA, 25984), (VLBA, 8324)])
def test_stokes_parameters_by_casa(read, file, export, count):
    """The feeds are linear, linear with conjugate visibilities, and circular."""
    theirs = read("casa", export(QueryWindow(file)), task="stokes")
    ours = read("casa", export(QueryWindow(file).stokes("IQUV")))
    ours, _ = unflagged_alike(ours, theirs, count, ["uvw"])
    for pol in (3, 4):  # Another sign would show.
        assert abs(ours["vis"][ours["pol"] == pol]).mean() > 1e-3 * abs(ours["vis"]).mean()


@pytest.mark.parametrize("name", [VLBA])
def test_stokes_parameters_with_weights_and_flags_by_ehtim(read, file, export):
    changed = file.flag(QueryWindow(file).set("antenna", "FD").set("pol", "RL"))
    assert changed > 100
    theirs = read("ehtim", export(QueryWindow(file), "uvfits"), as_stokes=True)
    ours = samples_of(QueryWindow(file).stokes("IQUV"))
    unflagged_alike(ours, theirs, 8324 - 2 * changed, ["weight"])


def summary_of(file):
    """As CASA gives it."""
    keys = {"source": "field", "pol": "correlation"}
    return {
        keys.get(key, key): {
            str(row["spw" if key == "spw" else "name"]): [row["samples"], row["flagged"]]
            for row in table
        }
        for key, table in file.flag_summary().items()
    }


@pytest.mark.parametrize("name", [ALMA])
def test_flags_by_casa(read, source, file, export):
    before = json.loads(read("casa", source, task="flag_summary").item())
    assert summary_of(file) == before
    assert before["scan"] == {"1": [41860, 41860], "3": [95680, 5982]}
    windows = [
        QueryWindow(file).set("antenna", "DV10"),
        QueryWindow(file).set("spw", 1).set("channel", 10, 20),
        QueryWindow(file).set("time", "2014-09-20T10:37:40", "2014-09-20T10:37:47"),
    ]
    selections = [
        {"antenna": "DV10"},
        {"spw": "1:10~20"},
        {"timerange": "2014/09/20/10:37:40~2014/09/20/10:37:47"},
    ]
    changed = [file.flag(window) for window in windows]
    flags = [{"mode": "manual"} | selection for selection in selections]
    theirs = read("casa", source, flags=flags)
    assert_same_samples(read("casa", export(QueryWindow(file))), theirs)
    assert min(changed) > 5000
    assert sum(changed) == theirs["flag"].sum() - 41860 - 5982 < 50000
    after = read("casa", source, task="flag_summary", flags=flags)
    assert summary_of(file) == json.loads(after.item())


@pytest.mark.parametrize("name", [LWA])
def test_casa_flags_an_autocorrelation_only_if_asked(read, source, file):
    for antenna, window in [
        ("LWA002", QueryWindow(file).set("auto", False)),
        ("LWA002&&*", QueryWindow(file)),
    ]:
        assert file.flag(window.set("antenna", "LWA002"))
        flags = [{"mode": "manual", "antenna": antenna}]
        theirs = read("casa", source, task="flag_summary", flags=flags)
        assert summary_of(file) == json.loads(theirs.item())


@pytest.mark.parametrize("name", [LOFAR])
def test_statistics_by_casa(read, source, file):
    quantities = "phase", "amp", "real", "imag"
    by_antenna = QueryWindow(file).statistics("amp", by="antenna")
    by_antenna = by_antenna[by_antenna["count"] > 0]
    ours = [*(QueryWindow(file).statistics(one) for one in quantities), *by_antenna]
    questions = [(one.replace("imag", "imaginary"), {}) for one in quantities]
    questions += [("amp", {"baseline": name}) for name in by_antenna["name"]]
    theirs = read("casa", source, task="statistics", questions=questions)
    assert (len(theirs), theirs[0, 0]) == (11, 3712)
    theirs[0, 1:] = np.degrees(theirs[0, 1:])
    theirs[:, 2] *= np.sqrt(1 - 1 / theirs[:, 0])  # It divides by one less than the count.
    names = "count", "mean", "deviation", "least", "greatest"
    assert_allclose([[one[name] for name in names] for one in ours], theirs, 1e-6)


@pytest.mark.parametrize("name", [ALMA, PAPER])
def test_scans_by_casa(read, source, file):
    """The scans of the PAPER set are interleaved."""
    theirs = json.loads(read("casa", source, task="scans").item())
    ours, midnight = np.sort(file.scans(), order="scan"), file.header["reference_jd"] - 2400000.5
    assert len(theirs) > 1
    for our, (number, start, stop, fields, intents) in zip(ours, theirs, strict=True):
        assert (our["scan"], [our["name"]]) == (number, fields)
        assert sorted(filter(None, our["intent"].split(","))) == intents
        ends = midnight * 86400 + np.array([our["start"], our["stop"]]) * 86400
        assert_allclose(ends, [start, stop], 0, 1e-5)
