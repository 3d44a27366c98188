"""Multiply two matrices that are each larger than the memory budget, taking every other column."""

import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from elfs import BlockPartitionFile
from elfs.extend import Array


def panels(lines: Iterator[Array], count: int) -> Iterator[Array]:
    """Rows or columns, `count` at a time."""
    while panel := list(islice(lines, count)):
        yield np.stack(panel)


def multiply(a: BlockPartitionFile, b: BlockPartitionFile, path: Path, stride: int) -> None:
    """Write a @ b[:, ::stride]. Told the stride, `b` reads just those columns, a band ahead."""
    shape, side = (len(a), len(range(0, b.shape[1], stride))), 256
    with BlockPartitionFile.create(path, shape, memory="2MiB") as product:
        for top, rows in zip(range(0, shape[0], side), panels(a.rows(), side), strict=True):
            parts = [rows @ columns.T for columns in panels(b.columns(stride=stride), side)]
            product[top : top + side] = np.hstack(parts)


if __name__ == "__main__":
    left, right = np.random.default_rng(0).normal(size=(2, 1000, 1000))
    with (
        tempfile.TemporaryDirectory() as folder,
        BlockPartitionFile.from_array(Path(folder, "a"), left, memory="2MiB") as a,
        BlockPartitionFile.from_array(Path(folder, "b"), right, memory="2MiB") as b,
    ):
        multiply(a, b, Path(folder, "product"), stride=2)
        with BlockPartitionFile.open(Path(folder, "product")) as product:
            np.testing.assert_allclose(product[...], left @ right[:, ::2], atol=1e-9)
            print(f"{product.summary()}: equal to NumPy's product")
