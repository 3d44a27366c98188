"""Cut-outs of FITS images, whose pixels astropy must find where they were."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import Cutout2D
from astropy.wcs import WCS, DistortionLookupTable

import elfs
from elfs import QueryWindow
from elfs.cli import main
from filetypes.formats.fits import regridding

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.001, "CRVAL2": 30.0}
TAN |= {"CRPIX1": 20.0, "CRPIX2": 15.0, "CDELT1": -1e-3, "CDELT2": 1e-3}
SIP = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
SIP |= {"A_2_0": 1e-3, "A_1_1": 2e-3, "B_0_2": -3e-3, "B_2_0": 1e-3}
PLATE = {"PLTRAH": 10, "PLTRAM": 0, "PLTRAS": 0.0, "PLTDECSN": "+", "PLTDECD": 30, "PLTDECM": 0}
PLATE |= {"PLTDECS": 0.0, "PLTSCALE": 67.2, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0, "EQUINOX": 2000.0}
PLATE |= {"CNPIX1": 6000, "CNPIX2": 7500} | {
    f"PPO{n}": 177000.0 * (n % 3 == 0) for n in range(1, 7)
}
PLATE |= {f"AMD{side}{n}": {1: 67.2, 4: 1e-4}.get(n, 0.0) for side in "XY" for n in range(1, 21)}
SPECTRUM = {"CTYPE3": "FREQ", "CRVAL3": 1.4e9, "CDELT3": 1e5, "CRPIX3": 4.0, "RESTFRQ": 1.42e9}
HEADERS = {
    "rotated": TAN | {"CROTA2": 25.0},
    "old matrix": TAN | {"PC001001": 0.8, "PC001002": 0.6, "PC002001": -0.6, "PC002002": 0.8},
    "no reference pixel": {"CTYPE1": "X", "CDELT1": 2.0, "CDELT2": 3.0},
    "SIP": SIP,
    "rotated SIN": TAN | {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "PV2_1": 0.1, "CROTA2": 20.0},
    "TPV": TAN | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1, "PV2_1": 1, "PV1_4": 2.0},
    "plate": PLATE,
    "cube": TAN
    | SPECTRUM
    | {"PC1_2": 0.3, "CTYPE3V": "VOPT-F2W", "CDELT3V": -2e4, "RESTFRQV": 1.42e9},
}


def image(cards):
    shape = (8, 30, 40) if "CTYPE3" in cards else (30, 40)
    values = np.arange(np.prod(shape), dtype="f4").reshape(shape)
    return fits.HDUList([fits.PrimaryHDU(values, fits.Header(cards))])


def with_lookups():
    wcs, random = WCS(fits.Header(SIP)), np.random.default_rng(0)
    for name in "cpdis1", "cpdis2", "det2im1", "det2im2":
        shifts = random.normal(size=(4, 5)).astype("f4")
        setattr(wcs, name, DistortionLookupTable(shifts, (1, 1), (1, 1), (10, 10)))
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = image(SIP)[0].data
    return hdus


def with_a_table_of_wavelengths():
    cards = {"CTYPE3": "WAVE-TAB", "PS3_0": "WCS-TAB", "PS3_1": "WAVES", "CRPIX3": 1, "CRVAL3": 1}
    waves = fits.Column("WAVES", "8D", "m", dim="(1,8)", array=[np.geomspace(1, 9, 8)[:, None]])
    hdus = image(TAN | cards | {"CUNIT3": "m"})
    hdus.append(fits.BinTableHDU.from_columns([waves], name="WCS-TAB"))
    return hdus


@pytest.fixture
def convert(convert, tmp_path):
    def from_hdus(hdus):
        hdus.writeto(tmp_path / "whole.fits", overwrite=True)
        return convert(tmp_path / "whole.fits", hdu=0)

    return from_hdus


def cut_out(file, path, steps):
    window = QueryWindow(file)
    for dim, step in zip(file.dims, steps, strict=False):
        window.set(dim, 3, 28).step(step, dim)
    elfs.export(window, path)
    return path


@pytest.mark.parametrize("steps", [(1, 1, 1), (2, 3, 4)])
@pytest.mark.parametrize("name", [*HEADERS, "lookups", "table"])
def test_every_pixel_stays_where_it_was(convert, tmp_path, name, steps):
    makers = {"lookups": with_lookups, "table": with_a_table_of_wavelengths}
    file = convert(makers[name]() if name in makers else image(HEADERS[name]))
    path = cut_out(file, tmp_path / "cut.fits", steps)
    with fits.open(tmp_path / "whole.fits") as whole, fits.open(path) as cut:
        pixels = np.indices(cut[0].shape).reshape(file.ndim, -1)[::-1].T
        before = np.column_stack(
            np.unravel_index(cut[0].data.astype(int).ravel(), file.shape)[::-1]
        )
        for key in " V" if name == "cube" else " ":
            expected = WCS(whole[0].header, whole, key=key).all_pix2world(before, 0)
            found = WCS(cut[0].header, cut, key=key).all_pix2world(pixels, 0)
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


def test_the_conventions_of_aips_and_iraf_follow(convert, tmp_path):
    cards = TAN | SPECTRUM | {"ALTRPIX": 6.0, "ALTRVAL": 2e4, "LTV1": -100.0}
    header = fits.getheader(cut_out(convert(image(cards)), tmp_path / "cut.fits", (2, 1, 4)))
    assert header["ALTRPIX"] == 2  # Planes 4, 6 and 8 are left.
    assert (1 - header["LTV1"]) / header["LTM1_1"] == 104


def test_a_cube_with_distortions_has_its_frequencies(convert, capfd):
    file = convert(image(SIP | SPECTRUM))
    assert (file.coords["freq"][3], list(file.coords), capfd.readouterr().out) == (
        1.4e9,
        ["freq"],
        "",
    )


def test_a_wcs_that_would_be_wrong_is_refused(convert, tmp_path, monkeypatch):
    file = convert(image(PLATE))
    monkeypatch.setattr(regridding, "_move_conventions", lambda *given: None)
    with pytest.raises(elfs.ArgumentError, match="would put its pixels elsewhere"):
        cut_out(file, tmp_path / "cut.fits", (1, 1))
    assert not (tmp_path / "cut.fits").exists()


def test_distortions_that_are_not_in_the_file_are_named(convert, tmp_path):
    file = convert(with_lookups()[:1])
    with pytest.warns(elfs.ELFSWarning, match="goes out without them"):
        path = cut_out(file, tmp_path / "cut.fits", (1, 1))
    assert WCS(fits.getheader(path)).sip is not None


@pytest.mark.parametrize("in_a_column", [False, True])
def test_zblank_marks_undefined_pixels(tmp_path, in_a_column):
    pixels = np.int16([[1, -999], [3, 4]])
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels)]).writeto(tmp_path / "a")
    with fits.open(tmp_path / "a", disable_image_compression=True) as hdus:
        if in_a_column:
            tiles = [np.array(one) for one in hdus[1].data["COMPRESSED_DATA"]]
            columns = [fits.Column("COMPRESSED_DATA", "1PB()", array=tiles)]
            columns.append(fits.Column("ZBLANK", "J", array=[-999, 7]))
            hdus[1] = fits.BinTableHDU.from_columns(columns, hdus[1].header)
        else:
            hdus[1].header["ZBLANK"] = -999
        hdus.writeto(tmp_path / "b")
    with elfs.convert(tmp_path / "b", tmp_path / "c") as file:
        np.testing.assert_array_equal(file, [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("name", ["rotated", "SIP", "cube"])
def test_a_position_and_a_size_select_what_astropy_cuts_out(convert, name):
    hdus = image(HEADERS[name])
    file, wcs = convert(hdus), WCS(hdus[0].header).celestial
    plane = hdus[0].data.reshape(-1, 30, 40)[0]
    for ra, dec in (359.995, 30.002), (0.02, 29.99):
        position = SkyCoord(ra, dec, unit="deg")
        expected = Cutout2D(plane, position, [18, 36] * units.arcsec, wcs).data
        for given in (ra, dec, 0.01, "18arcsec"), (position.galactic, 36 * units.arcsec, 0.005):
            found = QueryWindow(file).set("sky", given).read_array()
            np.testing.assert_array_equal(found.reshape(-1, *found.shape[-2:])[0], expected)


def test_the_sky_on_the_command_line_and_its_mistakes(convert, capsys):
    file = convert(image(TAN))
    for given in "0,30,36arcsec", "0d,30d,0.01deg", "0h00m00s,30d00m00s,0.6'":
        assert main(["query", file.path, "--set", f"sky={given}", "--count"]) == 0
        assert capsys.readouterr().out.strip() == "100"
    assert QueryWindow(file).exclude("sky", (0, 30, 0.01)).count_points() == 1100
    with pytest.warns(elfs.ELFSWarning, match="off the image"):
        assert not QueryWindow(file).set("sky", (180, -30, 0.01)).count_points()
    for wrong in (0, 30), (0, 91, 1), (0, 30, -1), "here":
        with pytest.raises(elfs.ArgumentError, match="takes"):
            QueryWindow(file).set("sky", wrong)
    with pytest.raises(elfs.ArgumentError, match="one 'sky' position"):
        QueryWindow(file).set("sky", (0, 30, 0.01)).set("sky", (0, 30, 0.02)).read()
    with pytest.raises(elfs.ArgumentError, match="no two axes on the sky"):
        QueryWindow(convert(image({}))).set("sky", (0, 30, 1))
