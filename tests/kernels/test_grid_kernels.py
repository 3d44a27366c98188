"""The kernels of a grid file's directory: C against NumPy, and both against plain regions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elfs import kernels
from elfs.kernels import reference
from elfs.kernels.reference_grids import SEATS
from filetypes.grid.page import Page, page_type
from filetypes.grid.ranks import TOP
from filetypes.grid.root import NODE, Root

native = pytest.importorskip("elfs.kernels._native")
seeds, shapes = st.integers(0, 999), st.sampled_from(["apart", "related", "few", "extreme"])


def some_keys(seed, axes, shape, count=900):
    random = np.random.default_rng(seed)
    keys = random.integers(0, 4 if shape in ("few", "extreme") else 2**63, (axes, count), "u8")
    if shape == "related":
        return keys[:1] + keys % 99
    return np.array([0, 1, TOP - 1, TOP], "u8")[keys] if shape == "extreme" else keys


def division(keys, most, taken=(0,)):
    axes, is_taken = len(keys), np.isin(np.arange(SEATS), taken)
    scales, sizes = np.zeros((axes, SEATS), "u8"), np.zeros(axes, "i8")
    return keys, taken[0], most, scales, sizes, is_taken, np.zeros((SEATS, 4), "u8")


@given(seeds, st.integers(1, 5), shapes, st.sampled_from([1, 9, 40]), st.booleans())
def test_keys_are_divided_alike(seed, axes, shape, most, has_gaps):
    found = []
    for backend in (native, reference):
        arguments = division(some_keys(seed, axes, shape), most, (5, 2, 3) if has_gaps else (0,))
        found.append([backend.divide_keys(*arguments), *(one.tolist() for one in arguments[3:])])
    assert found[0] == found[1]


@pytest.mark.usefixtures("backend")
@given(seeds, st.integers(1, 3), shapes)
def test_each_key_finds_the_region_that_holds_it(seed, axes, shape):
    keys, root, pages = some_keys(seed, axes, shape, 300), Root(), []

    def make_page(own):
        if own.shape[1] > 80 and (own != own[:, :1]).any():
            return None
        pages.append(Page.empty(axes))
        pages[-1].divide(0, own, 12)
        return len(pages) - 1

    root.grow(0, keys, 0, make_page)
    table = np.zeros(len(pages), page_type(axes))
    table["lows"] = TOP
    for page, row in zip(pages, table, strict=True):
        page.pack(row)
    buckets = kernels.find_buckets(
        table, keys, root.pages_at(kernels.find_leaves(root.nodes, keys))
    )
    kernels.widen_buckets(table, keys, buckets)
    for bucket in set(buckets.tolist()):
        (number, seat), own = divmod(bucket, SEATS), keys[:, buckets == bucket]
        lows, highs = own.min(axis=1).tolist(), own.max(axis=1).tolist()
        ends = zip(*pages[number].regions[seat], lows, highs, strict=True)
        assert all(start <= low <= high < stop for start, stop, low, high in ends)
        assert own.shape[1] <= 12 or lows == highs
        assert [table[end][number, :, seat].tolist() for end in ("lows", "highs")] == [lows, highs]


def table_with(shape):
    table = np.zeros(1, page_type(len(shape)))
    table["shape"] = shape
    return table


KEY, KEYS, NUMBER = np.zeros((1, 1), "u8"), np.full((2, 1), 9, "u8"), np.zeros(1, "i8")


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        ("divide_keys", (*division(KEY, 1)[:6], np.zeros(4, "u8"))),
        ("divide_keys", (*division(KEY, 1)[:4], NUMBER + 129, *division(KEY, 1)[5:])),
        ("find_leaves", (np.array([(0, 0, (0, 0))], NODE), KEY, NUMBER.copy())),
        ("find_leaves", (np.array([(0, 0, (1, 1))], NODE), KEY, NUMBER.copy())),
        ("find_leaves", (np.array([(1, 0, (1, 1)), (-1, 0, (0, 0))], NODE), KEY, NUMBER.copy())),
        ("find_buckets", (table_with([1]), KEY, NUMBER + 1)),
        ("find_buckets", (table_with([0]), KEY, NUMBER.copy())),
        ("find_buckets", (table_with([100, 100]), KEYS, NUMBER.copy())),
        ("find_buckets", (table_with([60, 60]), KEYS, NUMBER.copy())),
        ("widen_buckets", (table_with([1]), KEY, NUMBER + SEATS)),
    ],
)
def test_bad_lengths_and_indices_are_refused(kernel, arguments):
    with pytest.raises(ValueError, match=r"differ|range"):
        getattr(native, kernel)(*arguments)
