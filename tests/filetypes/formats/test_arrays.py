"""Arrays in and out, against astropy and xarray."""

import gzip
import pickle
import shlex
import warnings

import h5py
import numpy as np
import pytest
import xarray
import zarr
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

import elfs
from elfs import QueryWindow
from elfs.cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore::astropy.utils.exceptions.AstropyWarning", "ignore:numpy.ndarray size changed"
)
IMAGES = ["grs_13co_cube.fits", "ngc1316_rice_int16.fits", "parkes_1904-66_nan.fits"]


def assert_cut_out(file, header, tmp_path):
    """Every pixel of a strided cut-out has the world coordinates that it had before."""
    window = QueryWindow(file)
    for step, dim in enumerate(file.dims, 1):
        window.set(dim, 2, 9 * step).step(step, dim)
    elfs.export(window, tmp_path / "cut.fits")
    values, cut = fits.getdata(tmp_path / "cut.fits", header=True)
    np.testing.assert_array_equal(values, window.read_array())
    pixels = np.indices(values.shape).reshape(file.ndim, -1)
    before = 2 + pixels * np.c_[1 : file.ndim + 1]
    expected = WCS(header).wcs_pix2world(before[::-1].T, 0)
    np.testing.assert_allclose(WCS(cut).wcs_pix2world(pixels[::-1].T, 0), expected, rtol=1e-11)


@pytest.mark.parametrize("name", IMAGES)
def test_real_images(data, convert, tmp_path, name):
    file = convert(data / "images" / name, memory="256KiB")
    expected, header = fits.getdata(data / "images" / name, header=True)
    np.testing.assert_array_equal(file, expected)
    assert file.dtype == expected.dtype.newbyteorder("=")
    assert_cut_out(file, header, tmp_path)


def test_a_cube_by_velocity(data, convert):
    file = convert(data / "images" / IMAGES[0])
    cube, header = fits.getdata(data / "images" / IMAGES[0], header=True)
    speeds = WCS(header).sub([3]).wcs_pix2world(np.arange(424), 0)[0]
    found = QueryWindow(file).set("vopt.coord", 2e4, 3e4).read_array()
    assert (file.dims, len(found) > 10) == (("vopt", "glat", "glon"), True)
    np.testing.assert_array_equal(found, cube[(speeds >= 2e4) & (speeds <= 3e4)])


@pytest.mark.parametrize("matrix", ["CD", "PC"])
def test_a_rotated_wcs(convert, tmp_path, matrix):
    header = fits.Header(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 40.0}
    )
    header.update({"CRPIX1": 5.5, "CRPIX2": 7.0, f"{matrix}1_2": 0.01, f"{matrix}2_1": -0.02})
    header.update(
        {"CD1_1": 0.03, "CD2_2": 0.04} if matrix == "CD" else {"CDELT1": 0.1, "CDELT2": 0.2}
    )
    fits.writeto(tmp_path / "a", np.arange(900, dtype="u2").reshape(30, 30), header)
    assert_cut_out(convert(tmp_path / "a"), header, tmp_path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_with_blanks(convert, tmp_path, kind):
    image = kind(np.int16([[1, -999], [3, 4]]))
    image.header.update({"BSCALE": 0.5, "BZERO": 10.0, "BLANK": -999})
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(tmp_path / "a")
    np.testing.assert_array_equal(
        convert(tmp_path / "a"), np.float32([[10.5, np.nan], [11.5, 12]]), strict=True
    )


@pytest.mark.parametrize("name", ["echam5_3d.nc", "pop_ocean.nc"])
def test_real_fields_and_the_xarray_backend(data, convert, name):
    file = convert(data / "fields" / name, codec="zstd")
    with (
        xarray.open_dataset(data / "fields" / name) as expected,
        xarray.open_dataset(file.path, engine="elfs") as found,
    ):
        assert set(expected.data_vars) <= set(found.data_vars)
        for variable in expected.data_vars:
            xarray.testing.assert_equal(found[variable], expected[variable])
            assert found[variable].attrs == expected[variable].attrs


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "zarr", "gzip", "memory"])
def test_scale_fill_and_coordinates(convert, tmp_path, form):
    values = np.arange(24.0).reshape(2, 3, 4) / 2
    values[0, 1] = np.nan
    coords = {"time": np.array(["2020", "2021"], "M8[ns]"), "lat": [30.0, 0, -30]}
    source = dataset = xarray.Dataset(
        {"t": (("time", "lat", "lon"), values, {"units": "K"}), "n": ("lat", [1, 2, 3])}, coords
    )
    encoding = {"t": {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -99}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if form == "zarr":
            dataset.to_zarr(source := tmp_path / "a", encoding=encoding, consolidated=False)
        elif form != "memory":
            dataset.to_netcdf(
                source := tmp_path / "a", format=form.replace("gzip", "NETCDF4"), encoding=encoding
            )
    if form == "gzip":
        source.write_bytes(gzip.compress(source.read_bytes()))
    with pytest.warns(elfs.ELFSWarning, match="n .on other dimensions"):
        file = convert(source)
    window = QueryWindow(file).set("time.coord", "2019", "2020-06").set("lat.coord", None, 10)
    np.testing.assert_array_equal(window.read_array(), values[:1, 1:])
    assert (file.units["t"], convert(source, variable="n")[...].tolist()) == ("K", [1, 2, 3])


def test_plain_hdf5_zarr_and_npy_in_and_out(convert, tmp_path):
    cube = np.arange(50.0 * 40 * 30).reshape(50, 40, 30)
    with h5py.File(tmp_path / "h", "w") as source:
        source.create_dataset("group/cube", data=cube, chunks=(7, 7, 7), compression="gzip")
    zarr.create_array(tmp_path / "z", data=cube, chunks=(50, 1, 30))
    np.save(tmp_path / "c.npy", cube.astype(">f8"))
    np.save(tmp_path / "f.npy", np.asfortranarray(cube))
    for name in ("h", "z", "c.npy", "f.npy"):
        np.testing.assert_array_equal(file := convert(tmp_path / name, memory="256KiB"), cube)
    elfs.export(QueryWindow(file).set("dim1", 3, 30), tmp_path / "box.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "box.npy"), cube[:, 3:31])
    elfs.export(QueryWindow(file).set("value", 31), tmp_path / "hits.npy")
    assert np.load(tmp_path / "hits.npy").tolist() == [(0, 1, 1, 31)]


@pytest.mark.parametrize("name", ["fields/pop_ocean.nc", "images/ngc1316_rice_int16.fits"])
def test_a_source_cut_short_is_refused(data, tmp_path, name):
    (tmp_path / "a").write_bytes((data / name).read_bytes()[:60_000])
    with pytest.raises(elfs.CorruptFileError, match="cut short"):
        elfs.convert(tmp_path / "a", tmp_path / "b")


def test_the_backend_is_lazy_and_pickles(convert, monkeypatch):
    cube, boxes = np.random.default_rng(0).random((30, 40, 50)), []
    file, read_box = convert(cube), elfs.BlockPartitionFile.read_box
    monkeypatch.setattr(
        elfs.BlockPartitionFile, "read_box", lambda *a: boxes.append(a[2]) or read_box(*a)
    )
    with xarray.open_dataset(file.path) as dataset, pickle.loads(pickle.dumps(dataset)) as twin:
        part = twin["value"].isel(dim0=3, dim1=[7, 2, 7], dim2=slice(None, None, -9))
        assert not boxes
        np.testing.assert_array_equal(part, cube[3, [7, 2, 7], ::-9])
    assert [[len(indices) for indices in box] for box in boxes] == [[1, 2, 6]]


def test_the_commands_work_on_arrays(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([str(argument) for argument in arguments]) == 0
        return capsys.readouterr().out

    advice = run("advise", data / "images" / IMAGES[0], "--set", "glon=3 & glat=4").splitlines()
    assert "(424," in advice[0]
    assert "vopt 424 x glat 10" in run(*shlex.split(advice[-1])[1:], "--codec", "zstd")
    name = "grs_13co_cube.block"
    assert "vopt.coord" in run("info", name)
    cube = fits.getdata(data / "images" / IMAGES[0])
    assert (
        int(run("query", name, "--set", "value=1:", "--step", "glon=2", "--count"))
        == (cube[..., ::2] >= 1).sum()
    )
    assert run("query", name, "--limit", 1).split()[:4] == ["vopt", "glat", "glon", "value"]
    assert "intact" in run("verify", name)
    assert "from" in run("compact", name)
    run("plot", name, "layout", "--set", "glon=1")
    with elfs.open(name) as file:
        image = elfs.plot(QueryWindow(file).set("vopt", 100, 199)).axes[0].collections[0]
        mean = np.ma.masked_invalid(cube[100:200].astype(float)).mean(0)
        np.testing.assert_allclose(image.get_array().filled(np.nan), mean.filled(np.nan))
        spectrum = elfs.plot(QueryWindow(file).set("glon", 3).set("glat", 4)).axes[0].lines[0]
        np.testing.assert_array_equal(spectrum.get_ydata(), cube[:, 4, 3])


def test_quantities_and_xarray_objects_keep_their_labels(tmp_path):
    make = elfs.BlockPartitionFile.from_array
    with make(
        tmp_path / "a", [1, 2, 3] * units.K, "f", coords={"f": [1, 2, 3] * units.GHz}
    ) as file:
        window = QueryWindow(file).set("f.coord", 1500 * units.MHz, None)
        assert window.set("value", None, 2500 * units.mK).read().tolist() == [(1, 2.0)]
    latitude = ("lat", [60.0, 0, -50], {"units": "degrees_north"})
    with make(tmp_path / "b", xarray.DataArray([4, 5, 6], [latitude], name="t")) as file:
        window = QueryWindow(file).set("lat.coord", -1 * units.rad, 0)
        assert window.read()["t"].tolist() == [5, 6]
        for key, *ends in [("lat", -30, 30), ("lat", 60), ("lat.coord", 10, -10)]:
            with pytest.raises(elfs.ArgumentError, match=r"lat\.coord"):
                window.set(key, *ends)
        with pytest.warns(elfs.ELFSWarning, match="'lat' are left out"):
            elfs.export(QueryWindow(file), tmp_path / "b.fits")
    with elfs.convert(tmp_path / "b.fits", tmp_path / "c") as file:
        assert (file.dims, file.coords) == (("lat",), {})


def test_appended_coordinates_must_follow_the_wcs(tmp_path):
    cards = {"CTYPE1": "FREQ", "CRPIX1": 1, "CRVAL1": 100.0, "CDELT1": 10.0}
    fits.writeto(tmp_path / "in.fits", np.ones(3), fits.Header(cards))
    with elfs.convert(tmp_path / "in.fits", tmp_path / "a") as file:
        file.append([2, 3], coords=[130, 999])
        elfs.export(QueryWindow(file).set("freq", 0, 3), tmp_path / "good.fits")
        with pytest.raises(elfs.ArgumentError, match="do not follow"):
            elfs.export(QueryWindow(file), tmp_path / "bad.fits")
    with xarray.open_dataset(tmp_path / "a", engine="elfs") as dataset:
        assert dataset.attrs["SIMPLE"] is not True


def test_pictures_show_gaps_and_skipped_blocks(tmp_path):
    values = np.arange(400.0).reshape(20, 20)
    with elfs.BlockPartitionFile.from_array(tmp_path / "a", values, block_shape=(5, 5)) as file:
        figure = elfs.plot(QueryWindow(file).set("dim1", 0, 3).set("dim1", 15, 19))
        assert figure.axes[0].collections[0].get_array().mask[0].nonzero()[0].tolist() == [4, 5]
        figure = elfs.plot(QueryWindow(file).set("value", 396, None), kind="layout")
        assert figure.axes[0].get_title() == "a: reading 1 of 16 blocks"
