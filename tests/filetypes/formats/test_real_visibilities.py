"""Files from real instruments, against independently computed figures and against astropy."""

import gzip
import io
import json
import warnings

import numpy as np
import pytest
from astropy.io import fits

import elfs
from elfs import QueryWindow
from tests.support import real_files


@pytest.fixture(params=real_files())
def source(request, data):
    return data / "visibilities" / request.param


@pytest.fixture
def file(source, tmp_path):
    with elfs.convert(source, tmp_path / "a.plop") as file:
        yield file


def gunzipped(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def test_figures_match(data, source, file):
    expected = json.loads((data / "expected.json").read_text())[source.name]
    records = QueryWindow(file).read()
    if not expected["records"]:
        assert (len(file), records.dtype["vis"].shape) == (0, (8, 119))
        return
    antennas = np.union1d(records["ant1"], records["ant2"])
    good = records["vis"][(records["weight"] > 0) & np.isfinite(records["vis"])].astype("c16")
    found = {
        "records": len(file),
        "ifs_channels": list(file.dtype["vis"].shape),
        "pols": np.unique(records["pol"]).tolist(),
        "antennas": len(antennas),
        "highest_antenna": antennas.max(),
        "baselines": len(np.unique(records["baseline"])),
        "first_jd": file.header["reference_jd"] + records["time"].min(),
        "last_jd": file.header["reference_jd"] + records["time"].max(),
        "sum_abs_u_metres": np.abs(records["u"].astype("f8")).sum(),
        "unflagged": len(good),
        "sum_real_unflagged": good.real.sum(),
        "sum_imag_unflagged": good.imag.sum(),
    }
    for name, value in expected.items():
        tolerance = {"rel": 1e-7 if name == "sum_abs_u_metres" else 0, "abs": 1e-9}
        if name.endswith("_unflagged"):  # Compressed values are products, rounded to float32.
            tolerance = {"rel": 1e-12, "abs": 1e-5 if source.suffix == ".uvtab" else 1e-9}
        assert found[name] == pytest.approx(value, **tolerance), name
    assert file.header["reference_jd"] % 1 == 0.5
    assert 0 <= records["time"].min() < 1
    assert file.type_name == (
        "IFLinePLOPFile" if found["ifs_channels"][1] > 1 else "IFContPLOPFile"
    )


def test_each_record_and_table_matches_astropy(source, file):
    if source.suffix != ".uvfits":
        names = [hdu.name for hdu in fits.open(io.BytesIO(gunzipped(source)))]
        kept = [name for name in names if name not in ("AIPS UV", "UV_DATA")]
        assert [hdu.name for hdu in file.side_tables()] == kept
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(source) as hdus:
            groups, header = hdus[0].data, hdus[0].header
            pols = header["NAXIS3"]
            data = np.array(groups.data).reshape(len(groups), -1, pols, header["NAXIS2"])
            v = next(groups.par(n) for n, name in enumerate(groups.parnames) if name[:2] == "VV")
            tables = {hdu.name: np.array(hdu.data).tobytes() for hdu in hdus[1:]}
            kept = file.side_tables()
            assert {hdu.name: np.array(hdu.data).tobytes() for hdu in kept[1:]} == tables
            assert kept[0].header["DATE-OBS"] == header["DATE-OBS"]
    for at, code in enumerate(file.header["polarizations"]):
        records = QueryWindow(file).set("pol", code).read()
        vis = records["vis"].reshape(len(records), -1)
        ours = np.lexsort([*vis.real.T[:4], vis.imag[:, 0], records["v"]])
        metres = (v.astype("f8") * 299792458).astype(file.dtype["v"])
        theirs = np.lexsort([*data[:, :4, at, 0].T, data[:, 0, at, 1], metres])
        np.testing.assert_allclose(records["v"][ours], metres[theirs], rtol=3e-7)
        np.testing.assert_array_equal(np.sort(vis.real, 0), np.sort(data[:, :, at, 0], 0))
        np.testing.assert_array_equal(np.sort(vis.imag, 0), np.sort(data[:, :, at, 1], 0))
        if data.shape[-1] == 3:
            weights = records["weight"].reshape(vis.shape)
            np.testing.assert_array_equal(np.sort(weights, 0), np.sort(data[:, :, at, 2], 0))


def test_windows_match_masks(file):
    records = QueryWindow(file).read()
    if not len(records):
        assert QueryWindow(file).set("antenna", "m000").count_points() == 0
        return
    first, second = int(records["ant1"][-1]), int(records["ant2"][-1])
    ends = np.stack([records["ant1"], records["ant2"]])
    name = next((row["name"] for row in file.header["antennas"] if row["number"] == first), first)
    assert QueryWindow(file).set("antenna", name).count_points() == (ends == first).any(0).sum()
    pair = (sorted([first, second]) == np.sort(ends, 0).T).all(1)
    found = QueryWindow(file).set("baseline", (second, first)).sort_by("time").read()
    np.testing.assert_array_equal(found["time"], np.sort(records["time"][pair]))


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore:(FITS-IDI's WEIGHTYP|these tables|the source's data were)")
def test_an_export_converts_back_to_the_same_records(file, tmp_path):
    elfs.export(QueryWindow(file), tmp_path / "a.uvfits")
    expected = QueryWindow(file).read()
    if file.header["convention"] == "fits-idi":
        expected["vis"] = expected["vis"].conj()
    with elfs.convert(tmp_path / "a.uvfits", tmp_path / "b.plop") as again:
        found = QueryWindow(again).read()
        np.testing.assert_allclose(
            QueryWindow(again).frequencies, QueryWindow(file).frequencies, 1e-14
        )
        names = [{(a["number"], a["name"]) for a in f.header["antennas"]} for f in (file, again)]
        assert names[0] <= names[1]
    assert found.dtype.names == expected.dtype.names
    found, expected = (
        r[np.lexsort([r[k] for k in ("u", "pol", "baseline", "time")])] for r in (found, expected)
    )
    for name in found.dtype.names:
        exact = found.dtype[name].base.kind in "ic" or name == "weight"
        np.testing.assert_allclose(
            found[name], expected[name], 0 if exact else 1e-13, 0, err_msg=name
        )
