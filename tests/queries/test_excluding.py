"""`exclude` leaves out just what `set` keeps, in every file type."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import elfs
from elfs import QueryWindow
from samples.sky_catalogue import SkyCatalogue
from tests.support import assert_same, points, streamed

RECORDS = points(3000)
RECORDS["x"][::50] = RECORDS["z"][::70] = np.nan
RECORDS["y"][::30] = -1
SCALES = {"x": 1, "y": 1000, "z": 2, "id": 3000}
terms = st.lists(
    st.tuples(st.booleans(), st.sampled_from(list(SCALES)), st.floats(0, 0.7), st.floats(0, 0.6)),
    min_size=1,
    max_size=4,
)


@pytest.fixture(scope="module", params=[elfs.PLOPFile, elfs.GridFile, elfs.MultiMapPointFile])
def file(request, tmp_path_factory):
    path, header = tmp_path_factory.mktemp("excluding") / "a", {"nulls": {"y": -1}}
    with request.param.from_records(
        path, RECORDS, ["x", "y"], page_size=512, header=header
    ) as file:
        yield file


@given(terms, st.sampled_from([None, "x", "z"]))
def test_records_are_those_of_a_negated_mask(file, terms, key):
    window, masks = QueryWindow(file), {}
    for is_excluded, name, start, length in terms:
        low, high = start * SCALES[name], (start + length) * SCALES[name]
        (window.exclude if is_excluded else window.set)(name, low, high, "left")
        mask = (RECORDS[name] >= low) & (RECORDS[name] < high)
        masks[name, is_excluded] = masks.get((name, is_excluded), False) | mask
    due = RECORDS[np.all([mask ^ is_excluded for (_, is_excluded), mask in masks.items()], axis=0)]
    found = (window.sort_by(key) if key else window).read()
    assert_same(found, due)
    assert window.count_points() == len(due)
    assert (
        streamed(window).tobytes()
        == b"".join(p.read().tobytes() for p in window.partitions(3))
        == found.tobytes()
    )
    if key:
        np.testing.assert_array_equal(found[key], np.sort(due[key]))


@pytest.mark.parametrize("file_type", [elfs.PLOPFile, elfs.GridFile])
def test_pages_inside_an_exclusion_are_not_read(make, file_type):
    file = make(points(50_000), ["x", "y"], file_type)
    window = QueryWindow(file).exclude("x", 0.05, 0.95)
    assert 0 < window.explain().pages < QueryWindow(file).explain().pages / 4
    assert "not x=0.05..0.95" in repr(window)
    assert window.clear("x").count_points() == 50_000


def test_changes_follow_it(make):
    file = make(RECORDS, ["x"])
    is_kept = (RECORDS["x"] >= 0.2) & (RECORDS["x"] <= 0.4)
    file.delete(QueryWindow(file).exclude("x", 0.2, 0.4))
    assert_same(QueryWindow(file).read(), RECORDS[is_kept])
    file.restore(QueryWindow(file).exclude("y", 0, 500))
    assert_same(
        QueryWindow(file).read(), RECORDS[is_kept | (RECORDS["y"] < 0) | (RECORDS["y"] > 500)]
    )


def test_a_key_of_a_subclass_is_negated_too(make):
    stars = np.zeros(2000, [("ra", "f8"), ("dec", "f8")])
    stars["ra"], stars["dec"] = np.random.default_rng(0).uniform(10, 20, (2, 2000))
    file = make(stars, None, SkyCatalogue)
    inside = QueryWindow(file).set("cone", (15, 15, 3)).read()
    assert 0 < len(inside) < 2000
    assert_same(
        np.concatenate([inside, QueryWindow(file).exclude("cone", (15, 15, 3)).read()]), stars
    )


@pytest.mark.parametrize("file_type", [elfs.BlockPartitionFile, elfs.MultiMapFile, elfs.MLOCFile])
@pytest.mark.parametrize("names", [["heat"], ["heat", "kind"]])
@pytest.mark.filterwarnings("ignore:.*Naive")
def test_arrays_lose_indices_coordinates_and_values(tmp_path, file_type, names):
    heat = np.random.default_rng(0).normal(size=(30, 40))
    heat[::7, ::5], kind = np.nan, np.arange(1200, dtype="i2").reshape(30, 40) % 7
    arrays, coords = (
        {name: {"heat": heat, "kind": kind}[name] for name in names},
        {"y": np.arange(30) / 2},
    )
    with file_type.from_array(tmp_path / "a", arrays, ["y", "x"], coords=coords) as file:
        window = (
            QueryWindow(file).exclude("x", 3, 35).exclude("y.coord", 1, 9).exclude("heat", 0, 1)
        )
        box, is_kept = np.ix_(np.r_[:2, 19:30], np.r_[:3, 36:40]), ~((heat >= 0) & (heat <= 1))
        if "kind" in names:
            window.exclude("kind", [2, 3]).columns("heat")
            is_kept &= ~np.isin(kind, [2, 3])
        dense = window.read_array()
        np.testing.assert_array_equal(dense.mask, ~is_kept[box])
        due = np.arange(1200).reshape(30, 40)[box][is_kept[box]]
        assert (sorted(window.positions()), window.count_points()) == (sorted(due), len(due))
        np.testing.assert_array_equal(window.read()["heat"], heat.ravel()[window.positions()])
        labelled = window.to_xarray()["heat"]
        np.testing.assert_array_equal(labelled, dense.filled(np.nan))
        assert labelled["y"].values.tolist() == (box[0].ravel() / 2).tolist()
        assert window.statistics("heat")["mean"] == pytest.approx(np.nanmean(heat.ravel()[due]))


def test_values_are_excluded_at_full_precision(tmp_path):
    values = 1 + np.arange(64).reshape(8, 8) / 1e6
    with elfs.MLOCFile.from_array(tmp_path / "a", {"v": values}) as file:
        window = QueryWindow(file).exclude("v", values[2, 0], None).precision(2)
        assert (len(window.read()), window.read_array().count()) == (16, 16)


def test_fields_take_their_values_with_units(make):
    file = make(RECORDS, ["x"], header={"units": {"x": "deg"}})
    due = ((RECORDS["x"] >= 0.1) & (RECORDS["x"] <= 0.5)).sum()
    assert QueryWindow(file).set("x", "6arcmin", 1800 * units.arcsec).count_points() == due
    with pytest.raises(elfs.ArgumentError, match="cannot be given in 'deg'"):
        QueryWindow(file).set("x", "3 km")


def test_likely_slips_warn_and_keep_their_meaning(make, tmp_path):
    file = make(RECORDS, ["x"])
    with pytest.warns(elfs.ELFSWarning, match=r"two values of 'id'.*set\('id', 3, 9\)"):
        assert QueryWindow(file).set("id", (3, 9)).count_points() == 2
    assert QueryWindow(file).set("id", (3, 4)).set("id", [7, 20]).count_points() == 4
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": 83.6, "CRVAL2": 22.0}
    fits.writeto(
        tmp_path / "a.fits",
        np.ones((99, 99)),
        fits.Header(cards | {"CDELT1": -0.01, "CDELT2": 0.01}),
    )
    with elfs.convert(tmp_path / "a.fits", tmp_path / "image") as image:
        for key, *ends, count in ("ra", 83.0, 84.0, 2), ("dec", 21.5, 22.5, 1), ("ra", 200, 201, 0):
            with pytest.warns(
                elfs.ELFSWarning, match="pixel indices from 0 to 98.*not for degrees"
            ):
                assert QueryWindow(image).set(key, *ends).count_points() == 99 * count
        assert QueryWindow(image).set("ra", 83, 84).count_points() == 198


@pytest.mark.parametrize(
    ("calls", "said"),
    [
        (
            [("set", "x", 0.1, 0.2), ("set", "id", 5000)],
            r"^id=5000 matches nothing \(the file has 0 to 2999\)$",
        ),
        ([("exclude", "id", None, None)], r"^not id=\.\. leaves nothing"),
        (
            [("set", "id", 1), ("set", "x", 0, 1), ("set", "y", -1, 2)],
            "^id=1 and y=-1..2 each match something, but",
        ),
    ],
)
def test_an_empty_export_names_the_cause(make, tmp_path, calls, said):
    window = QueryWindow(make(RECORDS, ["x"]))
    for setter, *arguments in calls:
        getattr(window, setter)(*arguments)
    with pytest.warns(
        elfs.ELFSWarning, match=said.replace("^", "^there are no records to export: ")
    ):
        elfs.export(window, tmp_path / "out.csv")
