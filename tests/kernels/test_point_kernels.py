"""The kernels for indexes and byte planes: C against NumPy, and both against plain Python."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elfs import kernels

native = pytest.importorskip("elfs.kernels._native")
pytestmark = pytest.mark.usefixtures("backend")
widths, seeds = st.sampled_from([1, 2, 4, 8]), st.integers(0, 999)


def some_keys(random, width, count):
    """Close enough together that leading bytes often decide nothing."""
    base, spread = random.integers(0, 256**width, dtype="u8"), 2 ** random.integers(8 * width)
    return (base + random.integers(0, 1 + int(spread), count, "u8")).astype(f"u{width}")


@given(seeds, widths, st.integers(0, 9), st.sampled_from([1, 3]))
def test_keys_are_labelled_and_ordered_by_bin(seed, width, edge_count, rows):
    random = np.random.default_rng(seed)
    keys = some_keys(random, width, 111)
    edges = np.unique(random.choice(keys, edge_count))
    labels = kernels.bin_numbers(keys, edges)
    assert labels.tolist() == [sum(edges <= key) for key in keys]
    codes, counts, ends = kernels.order_labels(labels.reshape(rows, -1), 4)
    ranked = sorted(
        (at // (111 // rows), label, at) for at, label in enumerate(labels) if label < 4
    )
    assert codes.tolist() == [at for _, _, at in ranked]
    assert counts.tolist() == [sum(one[0] == row for one in ranked) for row in range(rows)]
    assert ends.tolist() == [
        sum(one[:2] <= (rows - 1, label) for one in ranked) for label in range(4)
    ]


def ints(*values):
    return np.array(values, "i8")


BYTES, BOUNDS = np.zeros(16, "u1"), np.array([0, 9], "u8")


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        ("encode_gaps", (ints(0, 1), ints(3), 4, BYTES, ints(0))),
        ("encode_gaps", (ints(0, 1), ints(2), 4, BYTES[:9], ints(0))),
        ("encode_gaps", (ints(0, 2**40), ints(2), 4, BYTES, ints(0))),
        ("split_planes", (ints(1), BYTES)),
        ("bin_numbers", (ints(0, 1), BOUNDS, np.zeros(1, "u2"))),
        ("order_labels", (np.zeros(2, "u2"), ints(0), ints(0), ints(0))),
    ],
)
def test_bad_lengths_and_indices_are_refused(kernel, arguments):
    with pytest.raises(ValueError, match=r"outside|differ|range|fit"):
        getattr(native, kernel)(*arguments)
