"""The C kernels against their NumPy definitions, and against hostile arguments."""

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from elfs import CorruptFileError, kernels
from elfs.devices import LocalDevice
from elfs.kernels import reference

native = pytest.importorskip("elfs.kernels._native")

KEY_TYPES = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]


def unaligned(values):
    records = np.zeros(len(values), [("pad", "u1"), ("key", values.dtype)])
    records["key"] = values
    return records["key"]


keys = st.sampled_from(KEY_TYPES).flatmap(lambda kind: arrays(kind, st.integers(0, 200)))


def test_checksums_are_xxh3_at_every_length():
    data = np.random.default_rng(0).integers(0, 256, 70_000, np.uint8)
    lengths = np.array([*range(2200), 4096, 65_537])
    starts = np.arange(len(lengths)) % 13
    expected = [
        xxhash.xxh3_64_intdigest(data[start : start + length].tobytes().ljust(256, b"\0"))
        for start, length in zip(starts, lengths, strict=True)
    ]
    for backend in (native, reference):
        found = np.empty(len(lengths), np.int64)
        backend.checksum_ranges(data, starts, lengths, found)
        assert found.view(np.uint64).tolist() == expected


def assert_sorts_alike(key, descending, rows):
    ours, theirs = rows.copy(), rows.copy()
    moved = native.sort_rows(ours, key, key.dtype.kind, descending, np.empty_like(rows))
    assert moved == reference.sort_rows(theirs, key, key.dtype.kind, descending, None)
    np.testing.assert_array_equal(ours, theirs)


@given(keys, st.booleans())
def test_sorting_edge_values(key, descending):
    rows = np.random.default_rng(0).permutation(len(key))
    assert_sorts_alike(unaligned(key), descending, rows)


@pytest.mark.parametrize("kind", KEY_TYPES)
@pytest.mark.parametrize("distinct", [3, 500, 40_000])
def test_sorting_many_rows(kind, distinct):
    random = np.random.default_rng(distinct)
    values = random.integers(0, 256, distinct * np.dtype(kind).itemsize, np.uint8).view(kind)
    # Neighbouring values beside far ones share their leading bits, which takes a second sort.
    bits = values.view(f"u{values.itemsize}")
    bits[::2] = bits[0] + np.arange(len(bits[::2])).astype(bits.dtype)
    key = random.choice(values, 50_000)
    for descending in (False, True):
        assert_sorts_alike(key, descending, np.arange(len(key)))


@given(keys, st.integers(1, 6))
def test_filtering_and_locating(key, intervals):
    values = np.unique(key[key == key])
    if len(values) < 2:
        values = np.array([0, 1], key.dtype)
    bounds = values[: len(values) // 2 * 2][: 2 * intervals].copy()
    starts, lengths = np.array([0, len(key) // 2]), np.array([len(key) // 4, len(key) // 2])
    results = []
    for backend in (native, reference):
        mask, cells = np.ones(len(key), bool), np.arange(len(key))
        backend.narrow(mask, unaligned(key), key.dtype.kind, bounds, starts, lengths)
        backend.locate(cells, unaligned(key), key.dtype.kind, np.unique(key)[1::2].copy())
        results.append((mask.tolist(), cells.tolist()))
    assert results[0] == results[1]


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 8, 9, 16, 17, 32, 33, 64, 65, 90])
def test_copying_pieces_of_rows(length):
    random = np.random.default_rng(length)
    source = random.integers(1, 256, (700, 100), np.uint8)
    rows = random.integers(0, 700, 600)
    expected = np.zeros((600, 95), np.uint8)
    expected[:, 2 : 2 + length] = source[rows, 7 : 7 + length]
    for backend in (native, reference):
        target = np.zeros(600, "V95")
        backend.copy_rows(source.view("V100").ravel(), target, rows, np.array([7, 2, length]))
        assert target.tobytes() == expected.tobytes()


@pytest.mark.usefixtures("backend")
def test_only_ranges_that_follow_on_both_sides_merge():
    sources, targets = np.array([10, 14, 20, 30, 33]), np.array([0, 4, 12, 13, 16])
    merged = kernels.merge_ranges(sources, targets, np.array([4, 6, 1, 3, 2]))
    assert merged.tolist() == [10, 0, 10, 20, 12, 1, 30, 13, 5]


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("start", [8, -1, 2**63 - 2])
def test_reading_stops_at_a_range_past_the_end(tmp_path, start):
    (tmp_path / "file").write_bytes(b"0123456789")
    target = np.zeros(9, np.uint8)
    with LocalDevice.open(tmp_path / "file") as file, pytest.raises(CorruptFileError, match="cut"):
        file.read_ranges(np.array([4, 0, 3, start, 3, 3, 0, 6, 3]), target)
    assert target[:3].tobytes() == b"456"


@given(st.lists(st.tuples(st.sets(st.integers(0, 20)), st.integers(1, 8)), min_size=1, max_size=3))
def test_a_cover_lists_each_block_that_is_met(dimensions):
    box = [np.array(sorted(indices), np.int64) for indices, _ in dimensions]
    sides = [side for _, side in dimensions]
    grid = [20 // side + 1 for side in sides]
    found = native.cover_box(tuple(box), sides, grid, 4)
    met = np.ix_(*(np.unique(own // side) for own, side in zip(box, sides, strict=True)))
    pages = kernels.cover_box(box, sides, grid, 4)[3]
    assert pages.tolist() == np.ravel_multi_index(met, grid).ravel().tolist()
    assert found == reference.cover_box(tuple(box), sides, grid, 4).tobytes()
    ranges = tuple(range(len(own), 20, side) for own, side in zip(box, sides[::-1], strict=True))
    assert (
        native.cover_box(ranges, sides, grid, 1)
        == reference.cover_box(ranges, sides, grid, 1).tobytes()
    )


@given(keys, st.booleans())
def test_few_values_are_placed_as_a_stable_sort_would(key, descending):
    key, (places, expected) = unaligned(key), np.empty((2, len(key)), np.int64)
    moved = native.place_few(places, key, key.dtype.kind, descending)
    if moved < 0:
        assert len(np.unique(key)) < len(np.unique(key.view(f"u{key.itemsize}")))
        return
    assert moved == reference.place_few(expected, key, key.dtype.kind, descending)
    assert places.tolist() == expected.tolist()
    assert kernels.put_rows(key, places).tobytes() == key[places.argsort()].tobytes()


def test_many_values_are_left_to_the_sort():
    for count, outcome in (1024, 1), (1025, -1):
        assert native.place_few(np.empty(count, "i8"), -np.arange(count), "i", False) == outcome


@given(st.lists(st.integers(-1, 12), max_size=6), st.integers(1, 5))
def test_rows_of_tables_are_looked_up_alike(rows, each):
    marks, counts = np.array([1, 1, 0, 1], bool), np.arange(2**32 - 12, 2**32, dtype="u4")
    is_marked = all(0 <= row < 4 * each and marks[row // each] for row in rows)
    total = sum(int(counts[row]) for row in rows) if set(rows) <= set(range(12)) else -1
    for backend in (native, reference):
        assert backend.all_marked(marks, ints(*rows), each) == is_marked
        assert backend.total_rows(counts, ints(*rows), np.empty(len(rows) + 1, "i8")) == total


def ints(*values):
    return np.array(values, np.int64)


BYTES, ROWS, KEY = np.zeros(8, np.uint8), np.zeros(2, "V4"), np.zeros(8, "i4")
BOUNDS = np.zeros(2, "i4")


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        ("checksum_ranges", (BYTES, ints(4), ints(5), ints(0))),
        ("checksum_ranges", (BYTES, ints(-1), ints(1), ints(0))),
        ("checksum_ranges", (BYTES, ints(1), ints(2**63 - 1), ints(0))),
        ("checksum_ranges", (BYTES, ints(0, 0), ints(1), ints(0, 0))),
        ("checksum_ranges", (BYTES[::2], ints(0), ints(1), ints(0))),
        ("checksum_ranges", (BYTES, KEY[:1], ints(1), ints(0))),
        ("copy_boxes", (BYTES, BYTES, ints(0, 0, 0, 2), ints(0, 6), ints(0, 4), 4, 1)),
        ("copy_boxes", (BYTES, BYTES, ints(0, 1, 0, 2), ints(0, 4), ints(0, 4), 4, 1)),
        ("copy_boxes", (BYTES, BYTES, ints(-1, 0, 0, 1), ints(1), ints(0), 1, 1)),
        ("copy_boxes", (BYTES, BYTES, ints(0, 0, 0, 1), ints(-4), ints(0), 4, 1)),
        ("copy_boxes", (BYTES, BYTES, ints(0, 0, 0, 3), ints(0, 4), ints(0, 4), 4, 1)),
        ("copy_boxes", (BYTES, BYTES, ints(0, 0, 0, 1), ints(0), ints(0), 4, 33)),
        ("cover_box", ((), (), (), 1)),
        ("cover_box", ((ints(0),), (0,), (3,), 1)),
        ("cover_box", ((ints(-1),), (4,), (3,), 1)),
        ("cover_box", ((range(-1, 2),), (4,), (3,), 1)),
        ("cover_box", ((range(2**50),), (4,), (3,), 1)),
        ("cover_box", ((KEY,), (4,), (3,), 1)),
        ("place_few", (ints(0), KEY, "i", False)),
        ("put_rows", (ROWS, ROWS, ints(0, 2))),
        ("put_rows", (ROWS, ROWS, ints(0, -1))),
        ("put_rows", (ROWS, BYTES, ints(0, 1))),
        ("total_rows", (KEY, ints(0), ints(0))),
        ("copy_ranges", (BYTES, BYTES, ints(0, 4, 5))),
        ("copy_ranges", (BYTES, BYTES, ints(4, 0, 5))),
        ("copy_ranges", (BYTES, BYTES, ints(0, 0, -1))),
        ("copy_rows", (ROWS, ROWS, ints(0, 2), ints(0, 0, 4))),
        ("copy_rows", (ROWS, ROWS, ints(0, -1), ints(0, 0, 4))),
        ("copy_rows", (ROWS, ROWS, ints(0), ints(0, 0, 4))),
        ("copy_rows", (ROWS, ROWS, None, ints(1, 0, 4))),
        ("copy_rows", (ROWS, ROWS, None, ints(0, 1, 4))),
        ("merge_ranges", (ints(0, 5), ints(0, 5), ints(1, 1), ints(0, 0, 0))),
        ("narrow", (BYTES, KEY, "i", BOUNDS, ints(4), ints(5))),
        ("narrow", (BYTES[:7], KEY, "i", BOUNDS, ints(0), ints(1))),
        ("narrow", (BYTES, KEY, "i", BOUNDS[:1], ints(0), ints(1))),
        ("narrow", (BYTES, KEY, "c", BOUNDS, ints(0), ints(1))),
        ("locate", (ints(0), KEY, "i", BOUNDS)),
        ("read_ranges", (0, BYTES, ints(0, 4, 5))),
        ("sort_rows", (ints(0, 8), KEY, "i", False, ints(0, 0))),
        ("sort_rows", (ints(0, -1), KEY, "i", False, ints(0, 0))),
        ("sort_rows", (ints(0), KEY[:0], "i", False, ints(0))),
        ("sort_rows", (ints(0, 1), KEY, "i", False, ints(0))),
        ("sort_rows", (ints(0, 1), BYTES, "f", False, ints(0, 0))),
    ],
)
def test_bad_lengths_and_indices_are_refused(kernel, arguments):
    with pytest.raises(ValueError, match=r"outside|differ|range|array|bounds|supported"):
        getattr(native, kernel)(*arguments)


@pytest.mark.parametrize(("width", "run"), [(8, 8), (39, 13), (130, 130)])
def test_signs_are_parted_alike(width, run):
    random = np.random.default_rng(width)
    values = random.integers(0, 2, (6, width), np.uint32) << 31 | np.uint32(5)
    values[2, 3], values[4], values[5] = 9, 7, 2**31
    found = []
    for backend in (native, reference):
        data = values.copy().view(np.uint8).ravel()
        signs, is_even = np.empty(6 * -(-width // 8), np.uint8), np.empty(6, bool)
        backend.part_signs(data, width, run, signs, is_even)
        found.append((data.tobytes(), signs.tobytes(), is_even.tolist()))
    assert found[0] == found[1]
    assert found[0][2] == [True, True, False, True, True, True]
