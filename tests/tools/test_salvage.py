"""`elfs.salvage`."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.cli import main
from elfs.storage.extents import POINTER
from tests.support import assert_same, flip, points, small_disk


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


FIELD = np.random.default_rng(0).random((40, 30, 200))
ARRAYS = {
    "blocks": (elfs.BlockPartitionFile, {"block_shape": (8, 8, 16), "order": "z"}),
    "compressed": (elfs.BlockPartitionFile, {"block_shape": (8, 8, 16), "codec": "zlib"}),
    "multimap": (elfs.MultiMapFile, {"geometry": small_disk(), "most_waste": 1}),
    "mloc": (elfs.MLOCFile, {"bins": 8, "page_size": 4096}),
}


def array_file(path, kind, values=FIELD, **options):
    file_type, layout = ARRAYS[kind]
    described = {"coords": {"z": np.arange(40) / 2}, "header": {"k": "mark"}}
    file_type.from_array(path, values, list("zyx"), **described, **layout, **options).close()
    return path


def damage_a_page(path, variable="value"):
    """The hundredth of a variable, which MLOC has under another name."""
    with elfs.open(path) as file:
        table = "pointers" if isinstance(file, elfs.MLOCFile) else "blocks"
        offsets = file.container.table(f"{table} of {variable}", POINTER).read()[:, 0]
    flip(path, offsets[offsets > 0][100])


@pytest.mark.parametrize("kind", ARRAYS)
def test_an_array_loses_one_page_and_says_where(tmp_path, kind):
    path = array_file(tmp_path / "a", kind)
    damage_a_page(path)
    report = elfs.salvage(path, tmp_path / "b")
    with elfs.open(path) as old, elfs.open(tmp_path / "b") as new:
        values, is_lost = new[...], np.isnan(new[...])
        assert (type(new), new.unit_shape, new.header) == (type(old), old.unit_shape, old.header)
        assert (new.coords["z"][-1], list(new.find_damage())) == (19.5, [])
    np.testing.assert_array_equal(values[~is_lost], FIELD[~is_lost])
    assert 0 < report.lost == is_lost.sum() == FIELD.size - report.saved <= 4096
    sides = (
        f"{d} {at.min()} to {at.max()}" for d, at in zip("zyx", is_lost.nonzero(), strict=True)
    )
    (loss,) = report.losses
    assert loss.startswith(f"{report.lost:,} values of 'value', now nan, within the indices ")
    assert f"{', '.join(sides)}: page " in loss


@pytest.mark.parametrize(("kind", "blank"), [("blocks", -1), ("multimap", -1), ("mloc", -(2**31))])
def test_lost_integers_stand_out_and_other_variables_are_whole(tmp_path, kind, blank):
    counts = (FIELD * 100).astype("i4")
    path = array_file(tmp_path / "a", kind, {"n": counts, "f": FIELD}, fill_value=-1)
    damage_a_page(path, "n")
    report = elfs.salvage(path, tmp_path / "b")
    with elfs.open(tmp_path / "b") as new:
        np.testing.assert_array_equal(new["f"], FIELD)
        assert new["n"][...][new["n"][...] != counts].tolist() == [blank] * report.lost != []


@pytest.mark.parametrize("kind", ARRAYS)
def test_an_array_survives_damage_to_any_table(tmp_path, kind):
    path = array_file(tmp_path / "a", kind, FIELD[:, :8, :32])
    with elfs.open(path) as file:
        tables = list(file.container._tables)
    for table in tables:
        damage_table(path, table)
        report = elfs.salvage(path, tmp_path / "b", overwrite=True)
        damage_table(path, table)  # Flips the bit back.
        with elfs.open(tmp_path / "b") as new:
            assert (new[...] == FIELD[:, :8, :32]).sum() == report.saved
            assert np.isnan(new[...]).sum() == report.lost
            assert ("z" in new.coords) == (table != "coordinates of z")
        is_spare = table in ("header", "coordinates of z")
        is_rescued = table == "summaries of value" and kind != "compressed"
        assert (report.lost == 0, not report.losses) == (is_spare or is_rescued, is_rescued), table
        if report.lost:
            (loss,) = report.losses
            assert f"table '{table}'" in loss


@pytest.mark.parametrize("kind", ["blocks", "compressed", "multimap"])
def test_unwritten_blocks_are_not_filled_in(tmp_path, kind, capsys):
    file_type, layout = ARRAYS[kind]
    with file_type.create(tmp_path / "a", FIELD.shape, fill_value=7, **layout) as file:
        file[:16] = FIELD[:16]
        file.commit()
        written = file.report_stats()["blocks_written"]
    damage_a_page(tmp_path / "a")
    assert main(["verify", str(tmp_path / "a"), "--salvage", str(tmp_path / "b")]) == 0
    with elfs.open(tmp_path / "b") as new:
        lost = np.isnan(new[:16]).sum()
        assert (new.report_stats()["blocks_written"], (new[16:] == 7).all()) == (written, True)
    assert f"saved {FIELD.size - lost:,} values, lost {lost:,}" in capsys.readouterr().out


class HalvedFile(elfs.BlockPartitionFile):
    def read_box(self, name, box, tally, reuse):
        return super().read_box(name, box, tally, reuse) / 2


def test_a_subclass_that_changes_what_it_reads_does_so_only_once(tmp_path):
    HalvedFile.from_array(tmp_path / "a", FIELD).close()
    assert elfs.salvage(tmp_path / "a", tmp_path / "b").lost == 0
    with elfs.open(tmp_path / "b") as new:
        np.testing.assert_array_equal(new[...], FIELD / 2)
