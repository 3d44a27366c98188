"""The kernels that average, count and bin: C and NumPy, each against plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elfs import kernels

native = pytest.importorskip("elfs.kernels._native")
pytestmark = pytest.mark.usefixtures("backend")
seeds, widths = st.integers(0, 999), st.sampled_from([1, 3, 255, 600])


def unaligned(values):
    records = np.zeros(len(values), [("pad", "u1"), ("own", values.dtype, values.shape[1:])])
    records["own"] = values
    return records["own"]


def spoilt(random, values):
    odd = random.random(values.shape) < 0.2
    return np.where(odd, random.choice([np.nan, np.inf, 0, -1], values.shape), values)


@given(seeds, st.integers(1, 9), st.integers(1, 11), st.sampled_from(["f4", "f8"]))
def test_means_are_weighted_by_what_is_finite_and_positive(seed, channels, size, kind):
    random, shape = np.random.default_rng(seed), (7, 2, channels)
    values = (spoilt(random, random.normal(size=shape)) + 1j).astype(np.result_type(kind, "c8"))
    weights, targets = spoilt(random, random.random(shape)).astype(kind), random.integers(4, size=7)
    bins = -(-channels // size)
    sums = unaligned(np.zeros((4, 2 * bins * 3)))
    kernels.add_samples(unaligned(values), unaligned(weights), targets, size, sums)
    means, totals = (unaligned(np.empty((4, 2, bins), one)) for one in (values.dtype, kind))
    kernels.take_means(sums, means, totals)
    for target, band, at in np.ndindex(means.shape):
        x, w = (one[targets == target, band, at * size :][:, :size] for one in (values, weights))
        used = (w > 0) & np.isfinite(w) & np.isfinite(x)
        due = np.average(x[used], weights=w[used].astype(float)) if used.any() else 0
        assert means[target, band, at] == pytest.approx(due, rel=1e-6)
        assert totals[target, band, at] == pytest.approx(w[used].sum(), rel=1e-6)
        assert np.signbit(totals[target, band, at]) == (not used.any())


@given(seeds, widths, st.booleans(), st.sampled_from(["f4", "f8"]))
def test_flags_are_counted_by_record_and_band(seed, width, is_zero_a_flag, kind):
    values = np.array([2, np.inf, 0, np.nan, -0.0, -1], kind)
    picks = np.random.default_rng(seed).integers(6, size=(5, 3, width))
    found = kernels.count_flags(unaligned(values[picks]), is_zero_a_flag)
    assert found.tolist() == (picks >= (2 if is_zero_a_flag else 4)).sum(2).tolist()


def test_rows_are_added_to_their_targets():
    source, sums = np.arange(12.0).reshape(4, 3), np.ones((3, 3))
    kernels.add_rows(unaligned(source), np.array([3, 0, 1]), np.array([2, 0, 2]), sums)
    assert sums.tolist() == [[1, 2, 3], [1, 1, 1], [13, 15, 17]]


@given(seeds, widths, st.booleans(), st.sampled_from(["f4", "f8", "i2"]))
def test_moments_keep_their_digits_far_from_zero(seed, width, has_label_each, kind):
    random = np.random.default_rng(seed)
    values = random.normal(3e4, 2, (9, width))
    values = (values if kind == "i2" else spoilt(random, values)).astype(kind)
    is_used = random.random(values.shape) < 0.8
    labels = random.integers(3, size=(9, width if has_label_each else 1))
    for label, row in enumerate(kernels.add_moments(unaligned(values), is_used, labels, 4)):
        own = values[is_used & np.isfinite(values) & (labels == label)].astype(float)
        assert (row[0], row[4], row[5]) == (
            len(own),
            min(own, default=np.inf),
            max(own, default=-np.inf),
        )
        if len(own):
            assert row[1] + row[2] / row[0] == pytest.approx(own.mean(), rel=1e-12)
            assert (row[3] - row[2] ** 2 / row[0]) / row[0] == pytest.approx(
                own.var(), rel=1e-9, abs=1e-9
            )


@given(seeds, widths, st.booleans())
def test_points_fall_in_their_cells(seed, width, has_x_each):
    random = np.random.default_rng(seed)
    xs = random.random((20, width if has_x_each else 1))
    ys = spoilt(random, random.uniform(0.1, 1.3, (20, width))).astype("f4")
    is_used, layers = random.random(ys.shape) < 0.8, random.integers(2, size=(20, 1))
    x, y, layer = (one[is_used & np.isfinite(ys)] for one in np.broadcast_arrays(xs, ys, layers))
    due = [
        x.min(initial=np.inf),
        x.max(initial=-np.inf),
        y.min(initial=np.inf),
        y.max(initial=-np.inf),
    ]
    assert kernels.bound_points(xs, ys, is_used).tolist() == [*due, len(x)]
    grid = np.zeros((2, 4, 8))
    kernels.add_points([xs, ys, is_used, layers, xs], (0, 1, 0, 1), grid)
    due = np.histogramdd([layer, x, y], grid.shape, [(0, 2), (0, 1), (0, 1)], weights=x)[0]
    np.testing.assert_allclose(grid, due)


ONE, ROWS = np.ones((2, 1)), np.arange(2)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("add_rows", (ONE, ROWS + 1, ROWS, ONE.copy())),
        ("add_rows", (ONE, ROWS, ROWS - 1, ONE.copy())),
        ("add_rows", (np.ones((2, 4))[:, ::2], ROWS, ROWS, np.ones((2, 2)))),
        ("add_samples", (np.ones((2, 2)), ONE, ROWS, 1, 1, ONE.copy())),
        ("add_samples", (np.ones((2, 2), "f4"), ONE, ROWS, 1, 1, np.ones((2, 3)))),
        ("add_samples", (np.ones((2, 2)), ONE, ROWS + 1, 1, 1, np.ones((2, 3)))),
        ("take_means", (np.ones((2, 3)), ONE.copy(), ONE.copy())),
        ("add_moments", (ONE, ONE, ONE * np.nan, np.ones((2, 6)))),
        ("add_moments", (ONE, ONE, ONE * 2, np.ones((2, 6)))),
        ("add_moments", (ONE.astype(">f8"), ONE, ONE, np.ones((2, 6)))),
        ("bound_points", (np.ones((2, 2)), np.ones((2, 3)), ONE, np.ones(5))),
        ("add_points", (*[ONE] * 5, (0, 1, 0, 1), (2, 2), np.ones((1, 4)))),
        ("add_points", (*[ONE] * 5, (0, 1, 0, 1), (2, 3), np.ones((2, 4)))),
    ],
)
def test_c_refuses_what_would_lead_outside_an_array(name, arguments):
    with pytest.raises(ValueError, match=r"fit|table|range|size"):
        getattr(native, name)(*arguments)
