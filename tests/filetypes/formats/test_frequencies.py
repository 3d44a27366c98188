"""Sidebands and offsets, as windows give them and as exports carry them."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.fits_fixtures import frequency_table, table
from tests.observations import (
    LIGHT,
    catalogue,
    channel_frequencies,
    converted,
    correlated,
    exported,
    frequencies,
    hdus_of,
    night,
    stations,
)

OVERLOOKED = "CASA and pyuvdata overlook"


def band(first, step=1):
    return [first + step * channel for channel in range(8)]


def doppler(times, offsets, title="DOPOFF", **more):
    ones = np.ones(len(times), "i4")
    columns = {"TIME": times, "TIME INTERVAL": np.float32(0.1 * ones), "SOURCE ID": 0 * ones}
    columns |= {"ANTENNA NO.": ones, "SUBARRAY": ones, "FREQ ID": ones, **more}
    return table("AIPS FO", columns | {title: np.float32(offsets)})


@pytest.mark.parametrize(("pixel", "inset"), [(1.0, 0), (0.5, 0.5)])
def test_sidebands_that_share_an_edge_mirror_each_other(tmp_path, pixel, inset):
    path = converted(correlated(tmp_path / "a", sidebands=(-1, 1), offsets=[(0, 0)], pixel=pixel))
    both = [band(1600 - inset, -1), band(1600 + inset)]
    assert frequencies(path) == both
    out = hdus_of(exported(path))
    assert channel_frequencies(out, 0) == both
    assert out["AIPS FQ"].data["SIDEBAND"].tolist() == [[-1, 1]]


@pytest.mark.parametrize(("tones", "first"), [([1594e6, 1599e6], 1600), ([1601e6, np.nan], 1607)])
def test_phase_cal_tones_tell_on_which_side_a_lower_band_lies(tmp_path, tones, first):
    cal = table("PHASE-CAL", {"FREQID": [1], "PC_FREQ_1": [[*tones, 1609e6, 1614e6]]})
    path = converted(correlated(tmp_path / "a", cal, sidebands=(-1, 1)))
    assert frequencies(path) == [band(first, -1), band(1608)]


def test_each_source_has_its_offsets(tmp_path):
    sources = catalogue(["A", "B", "UNUSED"], 2, FREQOFF=[[0, np.nan], [3e6, -2e6], [9e6, 9e6]])
    path = converted(
        night(tmp_path / "a", 0, [stations(), sources], ifs=2, more={"SOURCE": [1, 1, 1, 2, 2, 2]})
    )
    own = [band(1403), band(1498)]
    assert frequencies(path, source="B") == frequencies(path, time=0.5) == own
    assert frequencies(path, source=["A", "UNUSED"]) == [band(1400), band(1500)]
    with pytest.raises(elfs.ArgumentError, match="set 'source' to choose"):
        frequencies(path)
    with elfs.open(path) as file:
        assert set(QueryWindow(file).set("frequency", 1408e6, 1450e6).read()["source"]) == {2}
    with pytest.warns(elfs.ELFSWarning, match=OVERLOOKED):
        assert channel_frequencies(hdus_of(exported(path)), 5) == own
    alone = hdus_of(exported(path, source="B"))
    assert (channel_frequencies(alone, 0), alone[0].header["CRVAL4"]) == (own, 1403e6)
    assert not alone["AIPS SU"].data["FREQOFF"].any()


def test_each_subarray_has_its_frequency(tmp_path):
    tables = [stations(), stations(EXTVER=2, FREQ=1.65e9)]
    more = {"BASELINE": [258, 259, 515, 258.01, 259.01, 515.01]}
    path = converted(night(tmp_path / "a", 0, tables, more=more))
    assert [frequencies(path, subarray=n) for n in (1, 2)] == [[band(1400)], [band(1650)]]
    with pytest.warns(elfs.ELFSWarning, match=OVERLOOKED):
        out = hdus_of(exported(path, channel=(0, 7)))
    assert [channel_frequencies(out, row) for row in (0, 3)] == [[band(1400)], [band(1650)]]
    alone = exported(path, subarray=2)
    assert hdus_of(alone)[0].header["CRVAL4"] == 1650e6
    assert frequencies(converted(alone)) == [band(1650)]


def test_fits_idi_has_offsets_for_each_source_and_setup(tmp_path):
    rows = {"SOURCE_ID": [1, 1, 2, 2], "SOURCE": [b"A", b"A", b"B", b"B"], "FREQID": [1, 2, 1, 2]}
    sources = table("SOURCE", rows | {"FREQOFF": [[0.0, 0], [2e6, 2e6], [4e6, 4e6], [0, 0]]})
    setups, used = [(0, 8e6), (1e8, 108e6)], {"SOURCE_ID": [1, 2], "FREQID": [2, 1]}
    nights = [correlated(tmp_path / "a", sources, offsets=setups, **used)]
    nights += [
        correlated(tmp_path / "b", sources, offsets=setups, day=1, SOURCE_ID=[1, 2], FREQID=[1, 2])
    ]
    path = converted(*nights)
    firsts = [frequencies(path, time=time)[0][0] for time in (0.25, 0.5, 1.25, 1.5)]
    assert firsts == [1702, 1604, 1600, 1700]
    with elfs.open(path) as file:
        found = QueryWindow(file).set("frequency", [1600e6, 1700e6]).set("pol", "RR").read()
        assert sorted(found["time"]) == [1.25, 1.5]
    with pytest.warns(elfs.ELFSWarning, match=OVERLOOKED):
        out = hdus_of(exported(path))
    assert [channel_frequencies(out, row)[0][0] for row in range(4)] == firsts


@pytest.mark.parametrize("title", ["DOPOFF", "DOPPOFF"])
def test_a_steady_doppler_offset_goes_into_the_channels(tmp_path, title):
    shifts = doppler([0.25, 0.5], [[5e5, 0]] * 2, title)
    path = converted(night(tmp_path / "a", 0, [stations(), shifts], ifs=2))
    out = hdus_of(exported(path))
    assert frequencies(path) == channel_frequencies(out, 0) == [band(1400.5), band(1500)]
    assert "AIPS FO" not in out


def test_doppler_offsets_follow_the_time_and_the_source(tmp_path):
    shifts = doppler([1.25, 1.5, 1.5], [250e3, 500e3, 9e6], **{"SOURCE ID": np.int32([1, 1, 2])})
    tables = [stations(), catalogue(["A", "B"]), shifts]
    more = {"SOURCE": 1, "DATE": np.repeat([1.25, 1.5], 3)}
    path = converted(night(tmp_path / "a", 0, tables, more=more))
    assert [frequencies(path, time=t) for t in (0.25, 0.5)] == [[band(1400.25)], [band(1400.5)]]
    with pytest.warns(elfs.ELFSWarning, match="drift by 250,000 Hz"):
        assert frequencies(path) == [band(1400.375)]
    with pytest.warns(elfs.ELFSWarning, match=OVERLOOKED):
        out = hdus_of(exported(path))
    assert [channel_frequencies(out, row) for row in (0, 3)] == [[band(1400.25)], [band(1400.5)]]
    assert hdus_of(exported(path, time=0.5))[0].header["CRVAL4"] == 1400.5e6


def test_a_night_without_doppler_offsets_takes_none_from_another(tmp_path):
    first = night(tmp_path / "a", 0, [stations(), doppler([0.25], [5e5])])
    path = converted(first, night(tmp_path / "b", 1))
    assert frequencies(path, time=(1, 2)) == [band(1400)]
    with pytest.warns(elfs.ELFSWarning, match=OVERLOOKED):
        out = hdus_of(exported(path))
    assert [channel_frequencies(out, row)[0][0] for row in (0, 5, 6, 11)] == [1400.5] * 2 + [
        1400
    ] * 2


def test_setups_are_numbered_by_their_rows(tmp_path):
    setups = frequency_table([[0], [1e9], [2e9]], [[1e6]] * 3)
    path = converted(night(tmp_path / "a", 0, [stations(), setups], more={"FREQSEL": [2, 3] * 3}))
    out = hdus_of(exported(path, freqsel=3))
    assert (out["AIPS FQ"].data["FRQSEL"].tolist(), channel_frequencies(out, 0)) == (
        [1],
        [band(3400)],
    )


@pytest.mark.parametrize("keys", [{"channel": (3, 7)}, {"if_": 1}, {"channel": [1, 4, 7]}])
def test_the_velocity_of_a_frequency_survives_trimming(tmp_path, keys):
    line = {"ALTRPIX": 5.0, "ALTRVAL": 1000.0, "VELREF": 257, "RESTFREQ": 1.42e9}
    sources = catalogue(["M1"], 2, [("VELTYP", "LSR")], LSRVEL=[[7e3, 8e3]])
    path = converted(night(tmp_path / "a", 0, [stations(), sources], ifs=2, pixel=2.0, **line))
    out = hdus_of(exported(path, **keys))
    head, is_second = out[0].header, "if_" in keys
    anchor = head["CRVAL4"] + (head["ALTRPIX"] - head["CRPIX4"]) * head["CDELT4"]
    assert head["ALTRVAL"] - (1403e6 - anchor) / 1.42e9 * LIGHT == pytest.approx(1000, abs=0.01)
    assert (head["VELREF"], head["RESTFREQ"], out["AIPS SU"].header["VELTYP"]) == (
        257,
        1.42e9,
        "LSR",
    )
    at_reference = head["CRVAL4"], np.ravel(out["AIPS SU"].data["LSRVEL"])[0]
    assert at_reference == pytest.approx((1500e6, 8e3) if is_second else (1400e6, 7e3), rel=1e-14)


def test_nights_with_other_velocities_share_no_reference(tmp_path):
    line = {"ALTRPIX": 5.0, "VELREF": 257, "RESTFREQ": 1.42e9}
    nights = [night(tmp_path / str(day), day, ALTRVAL=900.0 * day, **line) for day in (1, 2)]
    path = converted(*nights)
    assert hdus_of(exported(path, time=(1, 2)))[0].header["ALTRVAL"] == 1800
    with pytest.warns(elfs.ELFSWarning, match="different velocity references"):
        assert "ALTRVAL" not in hdus_of(exported(path))[0].header


def test_corrections_to_the_header_count(tmp_path):
    path = converted(night(tmp_path / "a"))
    with elfs.open(path, "r+") as file:
        file.header["setups"][0]["first_channel"] = [5e9]
        file.header["sources"][0] |= {"name": "Crab", "position": [83.6, 22.0]}
        file.header["antennas"][1]["name"] = "Effelsberg"
        file.header["fits"] |= {"EPOCH": 1950.0, "OBSERVER": "B. Bell"}
        file.write_header(reference_jd=2460010.5)
    out = hdus_of(exported(path))
    assert frequencies(path) == channel_frequencies(out, 0) == [band(5000)]
    found = [out[0].header[key] for key in ("OBJECT", "CRVAL6", "EPOCH", "OBSERVER", "DATE-OBS")]
    assert found == ["Crab", 83.6, 1950, "B. Bell", "2023-03-07"]
    assert list(out["AIPS AN"].data["ANNAME"]) == ["A", "Effelsberg", "C"]


def test_records_under_a_copied_header_export(tmp_path):
    with elfs.open(converted(night(tmp_path / "a", EPOCH=1950.0))) as file:
        records, header = QueryWindow(file).read(), file.header
    elfs.IFPLOPFile.from_records(tmp_path / "copy", records, header=header).close()
    out = hdus_of(exported(tmp_path / "copy"))
    assert channel_frequencies(out, 0) == [band(1400)]
    assert out["AIPS SU"].data["EPOCH"].tolist() == [1950]
    assert (list(out["AIPS AN"].data["ANNAME"]), out[0].header["BUNIT"]) == (["A", "B", "C"], "JY")
