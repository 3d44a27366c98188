"""A grid file whose keys are too many to be cut into buckets at once."""

import numpy as np

import elfs
from elfs import QueryWindow
from tests.support import assert_same, points


def test_parts_built_on_threads_make_the_same_file(tmp_path):
    records, found = points(300_000), []
    for threads in (1, 2):
        with elfs.GridFile.from_records(
            tmp_path / str(threads), records, ["x", "y"], threads=threads
        ) as file:
            window = QueryWindow(file).set("x", 0.2, 0.3).set("y", 600, 650)
            found.append(window.read())
            assert window.stats.bytes_read < 2 * found[-1].nbytes + 2**16
            assert file.report_stats()["extent_pages"] == 0
    x, y = records["x"], records["y"]
    assert_same(found[0], records[(x >= 0.2) & (x <= 0.3) & (y >= 600) & (y <= 650)])
    assert np.array_equal(*found)
