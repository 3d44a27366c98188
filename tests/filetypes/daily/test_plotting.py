"""Pictures of visibilities have just the samples selected, where an astronomer expects them."""

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.dates import num2date
from numpy.testing import assert_allclose

import elfs
from elfs import QueryWindow
from tests.filetypes.daily import made_up
from tests.filetypes.daily.made_up import FREQUENCIES

RECORDS = made_up.records()
VIS = RECORDS["vis"]
USABLE = (RECORDS["weight"] > 0) & np.isfinite(RECORDS["weight"]) & np.isfinite(VIS)
METRES = np.hypot(RECORDS["u"], RECORDS["v"])[:, None, None]
DAYS = RECORDS["time"][:, None, None] + 19413  # From 1970 to 2023-02-25.
RED = 0xE3 / 255, 0x1A / 255, 0x1C / 255, 1


def assert_shows(panel, x, y, mask, dots=slice(None)):
    found = np.asarray(panel.collections[0].get_offsets())[dots]
    due = np.stack([np.broadcast_to(one, mask.shape)[mask] for one in (x, y)], 1)
    assert len(found) == len(due) > 0
    assert_allclose(*(one[np.lexsort(one.astype("f4").T)] for one in (found, due)), 1e-6)


def each(mask):
    return mask[:, None, None]


@pytest.mark.parametrize(
    ("kind", "x", "y", "label"),
    [
        ("spectrum", FREQUENCIES / 1e9, abs(VIS), "frequency (GHz)"),
        ("phase-spectrum", FREQUENCIES / 1e9, np.degrees(np.angle(VIS)), "frequency (GHz)"),
        ("real-imag", VIS.real, VIS.imag, "real part"),
        ("amp-uvdist", METRES, abs(VIS), "uv distance (m)"),
        ("amp-uvwave", METRES * FREQUENCIES / 299_792_458e3, abs(VIS), "uv distance (kλ)"),
        ("amp-time", DAYS, abs(VIS), "time (UTC)"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_few_samples_are_dots_of_their_own(file, kind, x, y, label):
    window = QueryWindow(file).set("frequency", "1402MHz", "1407MHz").exclude("pol", "RL")
    (panel,) = elfs.plot(window, kind=kind).axes
    in_band = (FREQUENCIES >= 1402e6) & (FREQUENCIES <= 1407e6)
    assert_shows(panel, x, y, USABLE & in_band & each(RECORDS["pol"] != -3))
    assert panel.get_xlabel() == label
    assert all(word in panel.get_title() for word in ("made-up", "1402MHz", "not pol=RL"))


def test_time_is_labelled_by_the_clock(file):
    figure = elfs.plot(QueryWindow(file), kind="amp-time")
    figure.draw_without_rendering()
    labels = {one.get_text(): one.get_position()[0] for one in figure.axes[0].get_xticklabels()}
    assert num2date(labels["00:10"]).isoformat() == "2023-02-26T00:10:00+00:00"


def test_a_colour_is_the_one_beside_its_name(file):
    figure = elfs.plot(QueryWindow(file), kind="real-imag", color="pol")
    (legend,), (panel,) = figure.legends, figure.axes
    assert [one.get_text() for one in legend.get_texts()] == ["RR", "LL", "RL", "LR"]
    for code, dot in zip((-1, -2, -3, -4), legend.legend_handles, strict=True):
        is_own = (panel.collections[0].get_facecolors()[:, :3] == dot.get_color()).all(1)
        assert_shows(panel, VIS.real, VIS.imag, USABLE & each(RECORDS["pol"] == code), is_own)


def test_a_baseline_is_in_the_panels_of_both_its_antennas(file):
    panels = elfs.plot(QueryWindow(file), kind="real-imag", panels="antenna").axes
    assert [one.get_title() for one in panels] == ["A1", "A2", "A3", "A4"]
    for number, panel in enumerate(panels, 1):
        has_it = (RECORDS["ant1"] == number) | (RECORDS["ant2"] == number)
        assert_shows(panel, VIS.real, VIS.imag, USABLE & each(has_it))


def test_flagged_samples_are_red(file):
    (panel,) = elfs.plot(QueryWindow(file), kind="real-imag", flagged=True).axes
    is_red = np.isclose(panel.collections[0].get_facecolors(), RED).all(1)
    assert_shows(panel, VIS.real, VIS.imag, USABLE, ~is_red)
    assert_shows(panel, VIS.real, VIS.imag, ~USABLE & np.isfinite(VIS), is_red)


def test_a_waterfall_has_a_cell_for_each_time_and_channel(file):
    window = QueryWindow(file).set("scan", 1).set("spw", 1)
    cells = elfs.plot(window, kind="waterfall").axes[0].images[0].get_array()
    amplitudes = np.where(USABLE, abs(VIS), np.nan)[:, 1]
    times = np.unique(RECORDS["time"])[:9]
    assert_allclose(cells, [np.nanmean(amplitudes[RECORDS["time"] == t], 0) for t in times], 1e-5)


def test_a_waterfall_is_red_where_all_is_flagged(file):
    file.flag(QueryWindow(file).set("channel", 2))
    window = QueryWindow(file).set("scan", 1).set("spw", 0)
    means, cover = elfs.plot(window, kind="waterfall", flagged=True).axes[0].images
    assert cover.get_array().tolist() == [[0, 0, 1, 0, 0, 0, 0]] * 9
    assert_allclose(
        means.get_array(), elfs.plot(window, kind="waterfall").axes[0].images[0].get_array()
    )


def test_panels_are_in_the_order_of_a_legend(file):
    panels = elfs.plot(QueryWindow(file), kind="real-imag", panels="pol").axes
    assert [one.get_title() for one in panels] == ["RR", "LL", "RL", "LR"]


def test_a_density_has_only_the_colours_of_its_legend(visibilities):
    figure = elfs.plot(QueryWindow(visibilities), kind="amp-uvdist", color="pol")
    pixels = np.asarray(figure.axes[0].images[0].get_array())
    listed = [one.get_color() for one in figure.legends[0].legend_handles]
    assert_allclose(np.unique(pixels[pixels[..., 3] > 0, :3], axis=0), np.unique(listed, axis=0))


def test_an_outlier_beside_a_density_gets_a_dot(make):
    records = np.zeros(40_000, [("x", "f8"), ("y", "f8")])
    records["x"], records["y"] = np.random.default_rng(0).random((2, len(records)))
    records[0] = 9, 7
    (dots,) = elfs.plot(QueryWindow(make(records, ["x"])), x="x", y="y").axes[0].collections
    assert_allclose(dots.get_offsets(), [[9, 7]], 0.01)


def test_a_density_has_a_bin_for_each_pixel(visibilities):
    (panel, _) = elfs.plot(QueryWindow(visibilities), kind="amp-uvdist").axes
    box = panel.get_window_extent()
    assert panel.images[0].get_array().shape == (int(box.height), int(box.width))


def test_east_is_to_the_left_in_the_uv_plane(file):
    panel = elfs.plot(QueryWindow(file), kind="uvwave").axes[0]
    assert (panel.xaxis_inverted(), panel.yaxis_inverted()) == (True, False)


@pytest.mark.parametrize(("step", "eastern"), [(-0.01, 0), (0.01, 7)])
def test_east_is_to_the_left_on_the_sky(tmp_path, step, eastern):
    image = fits.PrimaryHDU(np.zeros((6, 8), "f4"))
    image.data[:, eastern] = 1
    image.header.update(CTYPE1="RA---SIN", CRVAL1=80.0, CRPIX1=4.0, CDELT1=step)
    image.header.update(CTYPE2="DEC--SIN", CRVAL2=20.0, CRPIX2=3.0, CDELT2=0.01)
    image.writeto(tmp_path / "sky.fits")
    with elfs.convert(tmp_path / "sky.fits", tmp_path / "sky") as sky:
        panel = elfs.plot(QueryWindow(sky)).axes[0]
    (mesh,) = panel.collections
    across = panel.transData.transform(mesh.get_coordinates()[0])[:-1, 0]
    assert mesh.get_array()[0, across.argmin()] == 1
