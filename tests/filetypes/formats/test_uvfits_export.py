"""Windows as UVFITS, read back with astropy and with ELFS."""

import numpy as np
import pytest
from astropy.io import fits

import elfs
from elfs import QueryWindow
from tests.fits_fixtures import antenna_table, axes, frequency_table, uvfits
from tests.support import assert_same, points


@pytest.fixture
def trip(tmp_path):
    """Exports a window, and gives a window on the result converted again."""
    files = []

    def trip(window):
        elfs.export(window, tmp_path / "out.uvfits", overwrite=True)
        files.append(elfs.convert(tmp_path / "out.uvfits", tmp_path / f"{len(files)}.plop"))
        return QueryWindow(files[-1])

    yield trip
    for file in files:
        file.close()


def test_polarizations_are_regrouped_in_time_order(observation, trip, tmp_path):
    with elfs.open(observation, memory="1MiB") as file:
        window = QueryWindow(file).set("antenna", 5).sort_by("u").columns("u")
        again = trip(window)
        assert_same(again.read(), window.columns().read())
    with fits.open(tmp_path / "out.uvfits") as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "AIPS AN", "AIPS FQ", "AIPS SU", "AIPS NX"]
        assert hdus[0].data.data.shape == (200 * 26, 1, 1, 1, 1, 4, 3)
        assert (np.diff(hdus[0].data.par("DATE")) >= 0).all()
        assert hdus["AIPS SU"].data["RAEPO"][0] == 202.7845


def test_missing_polarizations_are_flagged_and_repeats_kept(observation, trip, tmp_path):
    with elfs.convert(observation.with_suffix(".uvfits"), tmp_path / "a") as file:
        window = QueryWindow(file).set("baseline", (1, 2)).set("pol", ["RR", "LL", "LR"])
        file.add_records(window.read()[:1])
        found = trip(window).read()
        assert (len(found), len(window.read())) == (201 * 4, 601)
        assert_same(found[found["weight"].ravel() != 0], window.read())


@pytest.mark.parametrize(
    ("channels", "pixel", "width"), [(17, 9.0, 1e6), (16, 9.0, 1e6), (16, 1.0, -1e6)]
)
def test_trimmed_channels_and_ifs_keep_their_frequencies(trip, tmp_path, channels, pixel, width):
    setups = frequency_table(
        [[0, 1e8, 3e8], [7e9, 8e9, 9e9]], np.full((2, 3), width), int(np.sign(width))
    )
    shape = axes(2, channels, 3, width=width, pixel=pixel)
    rows = [("FREQSEL", [1, 2]), ("ANTENNA1", [1, 300]), ("ANTENNA2", [2, 2]), ("SUBARRAY", [1, 2])]
    uvfits(tmp_path / "in", rows, shape, tables=[setups, antenna_table({1: "A", 2: "B"})])
    with elfs.convert(tmp_path / "in", tmp_path / "a") as file:
        for window in (
            QueryWindow(file),
            QueryWindow(file).set("if", [0, 2]).set("channel", 3, 12).step(3, "channel"),
        ):
            again = trip(window)
            assert_same(again.read(), window.read())
            np.testing.assert_array_equal(
                again.set("freqsel", 2).frequencies, window.set("freqsel", 2).frequencies
            )
        with pytest.raises(elfs.ArgumentError, match="evenly spaced"):
            trip(QueryWindow(file).set("channel", [0, 1, 5]))


def test_joined_observations_export_all_their_antennas(trip, tmp_path):
    first = uvfits(tmp_path / "1", [("UU", 0)], tables=[antenna_table({1: "A", 2: "B"})])
    second = uvfits(tmp_path / "2", [("UU", [0, 1])], tables=[antenna_table({1: "C", 2: "A"})])
    with elfs.convert([first, second], tmp_path / "a") as file:
        assert trip(QueryWindow(file)).set("baseline", "A-C").count_points() == 2


def test_other_records_are_refused(make, tmp_path):
    with pytest.raises(elfs.ArgumentError, match="no converted observation"):
        elfs.export(QueryWindow(make(points(3), ["x"])), tmp_path / "a.uvfits")
    assert not (tmp_path / "a.uvfits").exists()
