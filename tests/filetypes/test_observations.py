"""Each appended observation keeps its own description, and files without any get theirs."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from filetypes.interferometry.observation import storing
from filetypes.interferometry.observation.description import Observation, Setup, SpectralWindow
from tests.fits_fixtures import on_day
from tests.observations import (
    PADS,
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
from tests.support import real_files


def first_positions(hdus):
    """Of each group's first antenna."""
    antennas = hdus["AIPS AN"].data
    rows = {number: row for row, number in enumerate(antennas["NOSTA"])}
    return antennas["STABXYZ"][[rows[one // 256] for one in hdus[0].data.par("BASELINE")]]


def right_ascensions(hdus):
    """Of each group's source."""
    if "AIPS SU" not in hdus:
        return [hdus[0].header["CRVAL6"]] * len(hdus[0].data)
    known = dict(zip(hdus["AIPS SU"].data["ID. NO."], hdus["AIPS SU"].data["RAEPO"], strict=True))
    return [known[number] for number in hdus[0].data.par("SOURCE")]


@pytest.fixture
def undescribed(tmp_path):
    return lambda name: Path(shutil.copy(Path(__file__).parent / "undescribed" / name, tmp_path))


@pytest.mark.parametrize(
    "change",
    [
        {"RAEPO": [30 + 1e-6]},
        {"DECEPO": [16.0]},
        {"QUAL": [1]},
        {"CALCODE": [b"C"]},
        {"EPOCH": [1950.0]},
        {"FREQOFF": [1e3]},
    ],
    ids=str,
)
@pytest.mark.parametrize("at_once", [False, True])
def test_a_source_that_differs_in_anything_is_another(tmp_path, change, at_once):
    nights = [
        night(tmp_path / str(day), day, [stations(), catalogue(["A"], **own)], more={"SOURCE": 1})
        for day, own in enumerate([{}, change, {"SOURCE": [b"a"], "RAEPO": [30 + 1e-9]}, change])
    ]
    with (
        elfs.convert(nights, tmp_path / "all") if at_once else elfs.open(converted(*nights)) as file
    ):
        found = QueryWindow(file).set("source", "A").sort_by("time").read()["source"]
        assert found.tolist() == np.repeat([1, 2, 1, 2], 12).tolist()
    (row,) = hdus_of(exported(Path(file.path), time=(1, 2)))["AIPS SU"].data
    assert all(
        [row[title]] == np.array(change[title], type(row[title]))
        for title in change.keys() - {"FREQOFF"}
    )


def test_fields_of_one_name_keep_their_positions_and_equinoxes(tmp_path):
    path = converted(night(tmp_path / "a"), night(tmp_path / "b", 1, ra=54.0, EPOCH=1950.0))
    with pytest.warns(elfs.ELFSWarning, match=r"equinoxes \[1950.0, 2000.0\]"):
        out = hdus_of(exported(path))
    assert right_ascensions(out) == [30] * 6 + [54] * 6
    assert out["AIPS SU"].data["EPOCH"].tolist() == [2000, 1950]
    head = hdus_of(exported(path, time=(1, 2)))[0].header
    assert (head["CRVAL6"], head["EPOCH"], head["DATE-OBS"]) == (54, 1950, "2023-02-26")


@pytest.mark.parametrize(("distance", "antennas"), [(0.2, 3), (5, 4)])
def test_each_night_has_its_own_antenna_positions(tmp_path, distance, antennas):
    later = PADS + np.diag([distance, 0, 0])
    places = PADS, later, PADS, later
    path = converted(
        *(night(tmp_path / str(n), n, [stations(one)]) for n, one in enumerate(places))
    )
    for day, own in enumerate(places):
        found = first_positions(hdus_of(exported(path, time=(day, day + 1), antenna="A")))
        np.testing.assert_array_equal(found, own[[0] * 4])
    whole = hdus_of(exported(path, antenna="A"))
    np.testing.assert_allclose(
        first_positions(whole)[::4], [one[0] for one in places], atol=0.21, rtol=0
    )
    assert len(whole["AIPS AN"].data) == antennas


def test_moved_antennas_stay_within_what_a_baseline_holds(tmp_path):
    more = {"BASELINE": [250 * 256 + 251, 250 * 256 + 255, 251 * 256 + 255] * 2}
    tables = [[stations(PADS + day * 9, numbers=(250, 251, 255))] for day in (0, 1)]
    path = converted(*(night(tmp_path / str(n), n, one, more=more) for n, one in enumerate(tables)))
    found = first_positions(hdus_of(exported(path)))
    np.testing.assert_array_equal(found[[0, 2, 6, 8]], [*PADS[:2], *PADS[:2] + 9])


def test_units_must_agree_where_they_are_stated(tmp_path):
    first, other = night(tmp_path / "a"), night(tmp_path / "b", 1, BUNIT="K")
    with pytest.raises(elfs.ArgumentError, match="its unit is 'K', not 'JY'"):
        converted(first, other)
    path = converted(
        first, night(tmp_path / "b", 1, BUNIT="Jy"), night(tmp_path / "c", 2, BUNIT=None)
    )
    assert hdus_of(exported(path, time=(0, 2)))[0].header["BUNIT"] == "JY"
    assert "BUNIT" not in hdus_of(exported(path, time=(2, 3)))[0].header
    with pytest.warns(elfs.ELFSWarning, match="different units"):
        assert hdus_of(exported(path))[0].header["BUNIT"] == "UNCALIB"


def test_subarrays_of_other_frequencies_are_refused(tmp_path):
    nights = [
        night(tmp_path / str(n), n, [stations(), stations(EXTVER=2, FREQ=n * 2e9)]) for n in (1, 2)
    ]
    with pytest.raises(
        elfs.ArgumentError, match=r"subarray 2 is offset by 2\.6e\+09 Hz, not 6e\+08"
    ):
        converted(*nights)


def test_a_subarray_that_comes_with_a_later_night_keeps_its_table(tmp_path):
    tables, more = [stations(), stations(EXTVER=2, FREQ=2e9)], {"BASELINE": 258.01}
    path = converted(night(tmp_path / "a"), night(tmp_path / "b", 1, tables, more=more))
    with pytest.warns(elfs.ELFSWarning, match="frequencies differ"):
        cards = hdus_of(exported(path))["AIPS AN", 2].header
    assert (cards["FRAME"], cards["FREQ"]) == ("ITRF", 2e9)


def test_only_what_the_nights_share_is_said_of_them_all(tmp_path):
    path = converted(
        *(night(tmp_path / name, n, OBSERVER=name, INSTRUME="DiFX") for n, name in enumerate("ab"))
    )
    with elfs.open(path, "r+") as file:
        file.update(QueryWindow(file).set("time", 1.5), time=7.0)
        file.compact()
    head = hdus_of(exported(path))[0].header
    assert ("OBSERVER" in head, head["INSTRUME"]) == (False, "DiFX")
    assert hdus_of(exported(path, time=7))[0].header["OBSERVER"] == "b"


def test_a_description_is_stored_whole():
    windows = SpectralWindow.even(np.nan, 1.0, 2), SpectralWindow(np.array([1.0, 5]), np.ones(2))
    stored = storing.encode(Observation(0.5, (1,), setups=(Setup(4, windows),)))
    newer = stored.replace(b'"@":"Setup"', b'"@":"Setup","later":1')
    assert storing.encode(storing.decode(newer, {})) == stored
    assert storing.decode(stored, {}).setups[0].windows[1].frequencies.tolist() == [1, 5]


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.parametrize("name", real_files())
def test_the_kept_tables_give_the_description_that_was_stored(data, tmp_path, monkeypatch, name):
    sources = [on_day(data / "visibilities" / name, day, tmp_path) for day in (0, 2)]
    described = exported(converted(*sources), if_=0).read_bytes()
    monkeypatch.setattr("filetypes.interferometry.kept.description_name", lambda number: "none")
    assert exported(tmp_path / "all.plop", if_=0).read_bytes() == described


def test_an_undescribed_file_has_its_lower_sidebands_corrected(undescribed, tmp_path):
    path, true = undescribed("sidebands"), [list(range(1600, 1592, -1)), list(range(1600, 1608))]
    assert frequencies(path) == channel_frequencies(hdus_of(exported(path, time=(1, 2))), 0) == true
    assert frequencies(path, frequency=(1593e6, 1594e6)) == [[1594, 1593]]
    third = correlated(tmp_path / "c", sidebands=(-1, 1), offsets=[(0, 0)], day=2)
    with pytest.warns(elfs.ELFSWarning, match="lower sidebands"):
        elfs.convert(third, path, append=True).close()
    assert frequencies(path) == channel_frequencies(hdus_of(exported(path)), 5) == true


def test_an_undescribed_file_has_its_offsets_and_its_object(undescribed):
    assert frequencies(undescribed("offsets"), source="B")[0][0] == 1403
    out = hdus_of(exported(undescribed("lone")))
    assert (out[0].header["OBJECT"], right_ascensions(out)) == ("B", [31] * 6)


def test_what_an_undescribed_file_merged_is_parted_again(undescribed):
    path = undescribed("merged")  # Both nights run past midnight.
    out = hdus_of(exported(path))
    assert right_ascensions(out) == [30] * 6 + [54] * 6
    np.testing.assert_array_equal(first_positions(out)[[0, 3]], PADS[[0, 0]])
    assert sorted(first_positions(out)[6:9, 0]) == sorted([PADS[1, 0], *[PADS[2, 0] + 50] * 2])
    flagged, antennas = out["AIPS FG"].data["ANTS"][0, 0], out["AIPS AN"].data
    assert antennas["STABXYZ"][antennas["NOSTA"] == flagged, 0] == PADS[2, 0] + 50
    np.testing.assert_allclose(out["AIPS FG"].data["TIME RANGE"], [[1.9, 2.1]], atol=1e-5)
    assert right_ascensions(hdus_of(exported(path, time=(1, 1.5)))) == [30] * 3
    assert right_ascensions(hdus_of(exported(path, time=(1.5, 3)))) == [54] * 6
    with pytest.warns(elfs.ELFSWarning, match="one number to sources or antennas that differ"):
        exported(undescribed("one-day"))
