"""Every built-in and sample type passes the suite that other authors get."""

import gc
import re
import weakref
from functools import cached_property
from pathlib import Path

import pytest

import elfs
from elfs.testing import ArrayFileSuite, FaultyDevice, RecordFileSuite
from elfs.testing.interrupts import interrupted, points_of
from filetypes.plop.partition import Partition
from samples.kd_tree import KDTreeFile
from samples.sky_catalogue import SkyCatalogue
from tests.support import small_disk

TINY = small_disk(zones=[(1000, 40), (1000, 33)], block_size=16)


class TestPLOPFile(RecordFileSuite):
    file_type = elfs.PLOPFile


class TestGridFile(RecordFileSuite):
    file_type = elfs.GridFile


class TestBlockPartitionFile(ArrayFileSuite):
    def create(self, path, array, **options):
        codec = "zstd" if array.size % 3 == 0 else None
        return elfs.BlockPartitionFile.from_array(path, array, codec=codec, **options)


class TestMultiMapFile(ArrayFileSuite):
    def create(self, path, array, **options):
        return elfs.MultiMapFile.from_array(path, array, geometry=TINY, most_waste=1, **options)


class TestMultiMapPointFile(RecordFileSuite):
    def create(self, path, records, axes, **options):
        return elfs.MultiMapPointFile.from_records(path, records, axes, geometry=TINY, **options)


class TestMLOCFile(ArrayFileSuite):
    def create(self, path, array, page_size, **options):
        orders = ["VMS", "SVM", "VS", "VSM", "SMV", "MVS", "M", "MSV", "V", "S"]
        turn = array.size // 6 + array.ndim
        return elfs.MLOCFile.from_array(
            path,
            array,
            order=orders[turn % len(orders)],
            codec=["zstd", None, "isobar"][turn % 3],
            bins=3,
            levels=turn % 2 + (page_size == 8),
            page_size=page_size // 2,
            chunk_shape=[2 if page_size < 100 else 16] * array.ndim if array.ndim < 3 else None,
            **options,
        )


class Sample:
    """These run the built-in types' code, in which every point is interrupted already."""

    is_exhaustive = False


class TestSkyCatalogue(Sample, RecordFileSuite):
    file_type = SkyCatalogue


class TestKDTreeFile(Sample, RecordFileSuite):
    file_type = KDTreeFile


class TestTheManualsArrayFile(Sample, ArrayFileSuite):
    @cached_property
    def file_type(self):
        page = (Path(__file__).parent.parent / "docs" / "extending.md").read_text()
        (code,) = re.findall(r"```python\n([^`]*class TransposedFile\([^`]*)```", page)
        exec(code, names := {"__name__": "manual"})
        return names["TransposedFile"]


class Careless(Partition):
    def plan(self, selection):
        return super().plan(selection)._replace(settled=frozenset(self.trees))


class CarelessFile(elfs.PLOPFile):
    placement_type = Careless


def test_the_suite_catches_a_wrong_plan():
    suite = TestPLOPFile()
    suite.file_type = CarelessFile
    with pytest.raises(AssertionError):
        suite.test_it_behaves_as_a_plain_array()


def test_the_suite_catches_a_missing_sync(tmp_path, monkeypatch):
    monkeypatch.setattr(FaultyDevice, "sync", lambda device: None)
    suite = TestPLOPFile()
    suite._make(tmp_path / "file")
    with pytest.raises((AssertionError, elfs.CorruptFileError)):
        suite.test_a_power_cut_at_any_write_leaves_the_old_or_the_new(tmp_path / "file")


def test_the_collection_of_garbage_adds_no_points_to_interrupt():
    def work():
        return [[] for _ in range(3 * gc.get_threshold()[0])]

    class Ring:
        def __init__(self):
            self.itself = self

    gc.collect()
    garbage = weakref.WeakSet(Ring() for _ in range(5))
    points = points_of(work, is_exhaustive=True)
    assert points
    assert garbage
    assert all(interrupted(work, point, KeyboardInterrupt()) for point in points)
    assert gc.isenabled()
