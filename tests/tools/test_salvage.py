"""`elfs.salvage`."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.support import assert_same, flip, points


@pytest.fixture(params=[elfs.PLOPFile, elfs.GridFile])
def path(request, tmp_path):
    with request.param.from_records(
        tmp_path / "a", points(20_000), ["x", "y"], header={"k": "mark"}
    ) as file:
        file.delete(QueryWindow(file).set("id", 0, 99))
    return tmp_path / "a"


def damage_table(path, name):
    with elfs.open(path) as file:
        offset = file.container._tables[name][2]
    flip(path, offset)


def test_only_the_damaged_pages_are_lost(path, tmp_path):
    with elfs.open(path) as file:
        pages = np.flatnonzero(file.store.counts.read())[[3, 90]]
        lost = int(file.store.counts.take(pages).sum())
        for offset in file.store.groups[0].supplies[0].pages.offsets(pages):
            flip(path, offset + 5)
        assert [place.split()[1] for place in file.find_damage()] == [str(page) for page in pages]
    report = elfs.salvage(path, tmp_path / "b")
    assert (report.saved, report.lost, len(report.losses)) == (19_900 - lost, lost, 2)
    with elfs.open(tmp_path / "b", "r+") as saved:
        assert (saved.header, saved.restore(QueryWindow(saved))) == ({"k": "mark"}, 100)
        found = QueryWindow(saved).read()
        assert_same(found, points(20_000)[np.unique(found["id"])])


def test_a_damaged_index_or_header_loses_no_records(path, tmp_path):
    damage_table(path, "records buckets")
    damage_table(path, "header")
    report = elfs.salvage(path, tmp_path / "b")
    assert (report.saved, report.lost, report.losses) == (19_900, 0, ["the header"])


def test_pages_of_unknown_size_are_reported(path, tmp_path):
    damage_table(path, "records counts")
    report = elfs.salvage(path, tmp_path / "b")
    assert (report.saved, report.lost) == (0, 19_900)
    assert "sizes are unknown" in report.losses[0]
    with pytest.raises(elfs.ArgumentError, match="both the source and the target"):
        elfs.salvage(path, path, overwrite=True)
