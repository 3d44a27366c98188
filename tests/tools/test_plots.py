"""Plots hold the right counts and mark the right pages."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.support import points


def counts(figure):
    return np.asarray(figure.axes[0].images[0].get_array())


def test_two_fields_are_a_histogram(make):
    records = points(50_000)
    records["z"][:10] = np.nan
    figure = elfs.plot(QueryWindow(make(records, ["x"])), x="x", y="Z")
    left, right, bottom, top = figure.axes[0].images[0].get_extent()
    expected = np.histogram2d(
        records["z"][10:], records["x"][10:], counts(figure).shape, [(bottom, top), (left, right)]
    )
    np.testing.assert_array_equal(counts(figure), expected[0])


def test_visibility_plots(visibilities):
    window = QueryWindow(visibilities).set("pol", "RR")
    records, coverage = window.read(), counts(elfs.plot(window))
    assert coverage.sum() == 2 * (records["weight"] > 0).any(axis=(1, 2)).sum()
    np.testing.assert_array_equal(coverage, coverage[::-1, ::-1])
    for kind in ("amp-time", "amp-uvdist"):
        figure = elfs.plot(window, kind=kind)
        assert counts(figure).sum() == (records["weight"] > 0).sum()
        assert figure.axes[0].get_ylabel() == "amplitude (Jy)"


@pytest.mark.parametrize("file_type", [elfs.PLOPFile, elfs.GridFile])
def test_the_layout_marks_the_pages_read(make, file_type):
    file = make(points(20_000), ["x", "y"], file_type)
    window = QueryWindow(file).set("x", 0.2, 0.4).set("y", 100, 500)
    buckets, touched = elfs.plot(window, kind="layout").axes[0].collections
    assert len(touched.get_paths()) == window.explain().pages
    assert buckets.get_array().sum() * file.store.page_capacity == pytest.approx(20_000)


@pytest.mark.parametrize("kind", [None, "layout"])
@pytest.mark.parametrize("count", [0, 1, 50])
def test_awkward_files_still_draw(make, tmp_path, kind, count):
    records = np.zeros(count, [(r"$\oops$", "f4"), ("day", "M8[D]")])
    records["day"] = np.arange(count)
    figure = elfs.plot(
        QueryWindow(make(records, records.dtype.names)), tmp_path / "a.svg", kind=kind
    )
    assert figure.axes[0].get_xlabel() == r"$\oops$"
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()


def test_reprs(visibilities):
    window = QueryWindow(visibilities).set("pol", "RR").set("u", 0, 5).sort_by("time")
    assert repr(window).endswith("obs.plop': pol=-1; u=0.0..5.0; by time>")
    assert "280,800 records by time, baseline, pol" in repr(visibilities)
