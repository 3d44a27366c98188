"""Array files index as NumPy does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elfs
from elfs import BlockPartitionFile
from elfs.testing.arrays import keys

CUBE = np.arange(7 * 5 * 6 * 4, dtype=">i2").reshape(7, 5, 6, 4)


@pytest.fixture
def file(tmp_path):
    with BlockPartitionFile.from_array(tmp_path / "a", CUBE, block_shape=(3, 2, 4, 3)) as file:
        yield file


@pytest.mark.usefixtures("backend")
@settings(max_examples=300)
@given(data=st.data())
def test_any_key_reads_and_assigns(file, data):
    key = data.draw(keys(CUBE.shape))
    np.testing.assert_array_equal(file[key], CUBE[key], strict=False)
    assert np.shape(file[key]) == np.shape(CUBE[key])
    expected = CUBE.copy()
    file[key] = expected[key] = -CUBE[key]
    np.testing.assert_array_equal(file, expected)
    file.rollback()


@pytest.mark.parametrize(
    "key",
    [
        True,
        False,
        (0, ..., [1, 2]),
        ([0], ..., None, [1]),
        (np.array(2), slice(None), [1]),
        [],
        (..., 0, 0, 0, 0),
    ],
    ids=repr,
)
def test_rare_keys(file, key):
    assert (type(file[key]), file[key].shape) == (type(CUBE[key]), CUBE[key].shape)
    expected = CUBE.copy()
    file[key] = expected[key] = -1
    np.testing.assert_array_equal(file, expected)


@pytest.mark.parametrize(
    "key",
    [7, -8, [9], (0,) * 5, (..., ...), 1.5, slice(0, 1, 0), np.ones(3, bool), ([0, 1], [0, 1, 2])],
    ids=repr,
)
def test_bad_keys(file, key):
    with pytest.raises(elfs.IndexingError):
        file[key]


@pytest.mark.parametrize("values", [0.5, 2**20, np.zeros(3), "x"])
def test_bad_values_change_nothing(file, values):
    with pytest.raises(elfs.ArgumentError):
        file[0, 0, 0] = values
    np.testing.assert_array_equal(file, CUBE)


@pytest.mark.parametrize("codec", [None, "zlib", "zstd"])
@pytest.mark.parametrize("kind", ["?", "i1", "u8", "f2", ">f4", "c16"])
def test_every_numeric_type(tmp_path, kind, codec):
    array = np.random.default_rng(0).integers(0, 3, (70, 90)).astype(kind)
    array[:30] = np.random.default_rng(0).random((30, 90)) * 100
    with BlockPartitionFile.from_array(tmp_path / "a", array, codec=codec, page_size=512) as file:
        assert file.dtype == array.dtype.newbyteorder("=")
        np.testing.assert_array_equal(file[::-3, 5:], array[::-3, 5:])
        np.testing.assert_array_equal(list(file), array)


def test_plain_keys_still_go_through_a_read_box_of_a_subclass(tmp_path):
    class Doubled(elfs.BlockPartitionFile, type_name="doubled in a test of plain keys"):
        def read_box(self, name, box, tally, reuse):
            return 2 * super().read_box(name, box, tally, reuse)

    values = np.arange(12.0).reshape(3, 4)
    with Doubled.from_array(tmp_path / "file", values) as file:
        assert np.array_equal(file[1, 1:3], 2 * values[1, 1:3])
