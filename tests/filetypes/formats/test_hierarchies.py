"""Groups, times and packing in netCDF, HDF5 and Zarr, against xarray's own engines."""

import warnings

import h5py
import numpy as np
import pytest
import xarray
from astropy import units
from astropy.io import fits

import elfs
from elfs import QueryWindow
from elfs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


def saved(data, path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (data.to_zarr if path.suffix == ".zarr" else data.to_netcdf)(path, **options)
    return path


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_groups_are_decoded_with_the_coordinates_above_them(convert, tmp_path, name):
    sea = xarray.Dataset({"sst": ("x", [280, 290.5, np.nan], {"units": "K"})}, attrs={"depth": 3})
    sea["sst"].encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    groups = {"/": xarray.Dataset(coords={"x": [5, 6, 7]}), "science/sea": sea}
    groups |= {"other": xarray.Dataset({"n": ("y", [1, 2])})}
    path = saved(xarray.DataTree.from_dict(groups), tmp_path / name)
    with pytest.warns(elfs.ELFSWarning, match="other/n .on other dimensions"):
        file = convert(path)
    np.testing.assert_array_equal(file, [280, 290.5, np.nan])
    assert (file.coords["x"].tolist(), file.units) == ([5, 6, 7], {"science/sea/sst": "K"})
    assert convert(path, variable="other/n").dims == ("y",)
    with xarray.open_dataset(file.path, engine="elfs", group="science/sea") as dataset:
        assert dataset["sst"].sel(x=6) == 290.5
    with xarray.open_datatree(file.path, engine="elfs") as tree:
        assert (tree["science/sea"].attrs, tree["science/sea/sst"].size) == ({"depth": 3}, 3)


def test_groups_with_coordinates_of_their_own_are_not_mixed(convert, tmp_path):
    groups = {
        n: xarray.Dataset({"t": ("x", [1, 2])}, {"x": x}) for n, x in (("a", [0, 1]), ("b", [8, 9]))
    }
    with pytest.warns(elfs.ELFSWarning, match="b/t .on other dimensions"):
        file = convert(saved(xarray.DataTree.from_dict(groups), tmp_path / "a.nc"))
    assert (list(file.variables), file.coords["x"].tolist()) == (["a/t"], [0, 1])


def test_the_top_level_comes_before_its_groups(convert, tmp_path):
    groups = {
        name: xarray.Dataset({"t": (dim, np.arange(n))})
        for name, dim, n in (("/", "x", 2), ("g", "y", 9))
    }
    with pytest.warns(elfs.ELFSWarning, match="g/t .in groups"):
        assert convert(saved(xarray.DataTree.from_dict(groups), tmp_path / "a.nc")).shape == (2,)


def test_whatever_is_left_out_is_named(convert, tmp_path):
    days = np.array(["2024-01-01", "2024-01-03"], "M8[ns]")
    given = {
        "temp": ("obs", [1.0, 2]),
        "when": ("obs", days),
        "site": ("obs", ["a", "b"]),
        "crs": 4,
    }
    path = saved(xarray.Dataset(given, {"unused": [1, 2, 3]}), tmp_path / "a.nc")
    with pytest.warns(elfs.ELFSWarning) as seen:
        assert list(convert(path).variables) == ["temp"]
    said = " ".join(str(one.message) for one in seen)
    assert all(name in said for name in ("when (times", "site (not", "crs (single", "unused"))
    with xarray.open_dataset(convert(path, variable=["temp", "when"]).path) as dataset:
        np.testing.assert_array_equal(dataset["when"], days)


def test_times_that_cannot_be_decoded_stay_numbers(convert, tmp_path):
    months = ("time", [0.5, 1.5], {"units": "months since 1960-01-01"})
    file = convert(
        saved(xarray.Dataset({"rain": ("time", [3, 4])}, {"time": months}), tmp_path / "a.nc")
    )
    assert QueryWindow(file).set("time.coord", 1.5).read_array().tolist() == [4]
    with xarray.open_dataset(file.path) as dataset:
        assert dataset["time"].attrs == months[2]


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
@pytest.mark.parametrize("year", ["2000", "9999"])
def test_other_calendars_compare_as_dates(convert, tmp_path, capsys, calendar, year):
    days = xarray.date_range(f"{year}-12-01", periods=60, calendar=calendar, use_cftime=True)
    path = saved(xarray.Dataset({"t": ("time", np.arange(60))}, {"time": days}), tmp_path / "a.nc")
    file, following = convert(path), int(year) + 1

    def count(*given):
        return QueryWindow(file).set("time.coord", *given).count_points()

    assert count(f"{year}-12-01", f"{year}-12-10") == 10
    assert count(f"{year}-12-05") == count(f"{year}-12-05T00:00") == count(days[4]) == 1
    assert count(f"{following}-01", None) == sum(day.year == following for day in days)
    assert (
        main(["query", file.path, "--set", f"time.coord={year}-12-02..{year}-12-04", "--count"])
        == 0
    )
    assert capsys.readouterr().out.strip() == "3"
    assert QueryWindow(file).to_xarray()["time"].values.tolist() == list(days)
    with pytest.raises(elfs.ArgumentError, match="cannot take"):
        count("soon")
    with pytest.raises(elfs.ArgumentError, match="not numbers"):
        count(10, 20)


@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_a_range_includes_ends_that_differ_by_rounding(convert, kind):
    file = convert(
        xarray.DataArray(
            np.arange(50), [("x", np.arange(50, dtype=kind) * np.dtype(kind).type(0.1))]
        )
    )
    for at in range(49):
        ends = round(at / 10, 1), round((at + 1) / 10, 1)
        assert QueryWindow(file).set("x.coord", *ends).read_array().tolist() == [at, at + 1]
        assert QueryWindow(file).set("x.coord", *ends, closed="right").count_points() == 1
    assert not QueryWindow(file).set("x.coord", 0.3001, 0.3999).count_points()


def test_small_coordinates_are_not_lost_beside_large_ones(convert):
    file = convert(xarray.DataArray(np.arange(21), [("x", 10.0 ** np.arange(-20, 1))]))
    assert QueryWindow(file).set("x.coord", 2e-19, 9e-17).read_array().tolist() == [2, 3]


def test_every_plane_of_a_cube_is_found_by_the_unit_of_its_header(convert, tmp_path):
    cards = {"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRVAL3": 4750.0, "CDELT3": 1.25, "CRPIX3": 1}
    fits.writeto(tmp_path / "a", np.arange(60.0).reshape(60, 1, 1), fits.Header(cards))
    file = convert(tmp_path / "a")
    for plane in range(60):
        for given in (4750 + 1.25 * plane) * units.AA, f"{475 + 0.125 * plane}nm":
            assert QueryWindow(file).set("awav.coord", given).read_array().ravel().tolist() == [
                plane
            ]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "options",
    [{}, {"decode_times": False}, {"decode_cf": False}, {"chunks": {}}, {"drop_variables": "time"}],
)
def test_the_backend_decodes_times_as_xarray_does(convert, tmp_path, calendar, options):
    time = ("time", [0, 40, 400], {"units": "days since 2000-01-01", "calendar": calendar})
    path = saved(xarray.Dataset({"t": ("time", [1, 2, 3])}, {"time": time}), tmp_path / "a.nc")
    with (
        xarray.open_dataset(path, **options) as expected,
        xarray.open_dataset(convert(path).path, engine="elfs", **options) as found,
    ):
        xarray.testing.assert_identical(found, expected)


@pytest.mark.parametrize("mask_and_scale", [True, False])
def test_the_backend_unpacks_as_xarray_does(convert, tmp_path, monkeypatch, mask_and_scale):
    with h5py.File(tmp_path / "a.h5", "w") as top:
        top["t"] = np.int16([100, -999])
        top["t"].attrs.update(scale_factor=0.01, _FillValue=np.int16(-999))
    with pytest.warns(elfs.ELFSWarning, match="t are kept as stored"):
        convert(tmp_path / "a.h5")
    monkeypatch.setenv("HOME", str(tmp_path))
    options = {"mask_and_scale": mask_and_scale}
    with (
        xarray.open_dataset("~/a.h5", engine="netcdf4", **options) as expected,
        xarray.open_dataset("~/0.block", engine="elfs", storage_options={}, **options) as found,
    ):
        np.testing.assert_array_equal(found["t"], expected["t"], strict=True)


def test_ends_that_single_precision_has_rounded(convert, tmp_path):
    hours = ("time", np.arange(12, dtype="f4") / 24, {"units": "days since 2000-01-01"})
    coords = {"time": hours, "lat": np.float32([0.1, 0.2, 0.3, 0.4]).astype(float)}
    source = xarray.Dataset({"t": (("time", "lat"), np.ones((12, 4)))}, coords)
    file = convert(saved(source, tmp_path / "a.nc"))
    for hour in range(9):
        window = QueryWindow(file).set("time.coord", *(f"2000-01-01T{hour + n:02}" for n in (0, 3)))
        assert window.set("lat.coord", 0.1, 0.3).read_array().shape == (4, 3)


def test_attributes_stay_true_of_unpacked_values(convert, tmp_path):
    about = {
        "scale_factor": 0.5,
        "add_offset": 273.0,
        "valid_range": np.int16([0, 100]),
        "bands": ["u", "g"],
    }
    file = convert(saved(xarray.Dataset({"t": ("x", np.int16([2, 4]), about)}), tmp_path / "a.nc"))
    assert file.header["attributes"]["t"] == {"valid_range": [273, 323], "bands": ["u", "g"]}
