"""The MultiMap mapping against its papers, and the files that use it."""

import itertools
import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import elfs
from elfs import Geometry, MultiMapFile, MultiMapPointFile, QueryWindow
from elfs.cli import main
from filetypes.multimap.mappings import MAPPINGS, MultiMap
from filetypes.multimap.regions import Regions, find_regions
from tests.support import assert_same, points, small_disk

DISK = small_disk()


@attrs.frozen
class Drawn(Geometry):
    """The disk of the papers' figures, on which adjacent blocks lie straight below."""

    track: int
    depth: int = 0

    def get_zones(self):
        return [elfs.Zone(0, 1000, self.track)]

    def get_track_boundaries(self, lbn):
        return lbn // self.track * self.track, lbn // self.track * self.track + self.track - 1

    def get_adjacent(self, lbn, step):
        assert step <= self.depth
        return lbn + step * self.track


@pytest.mark.parametrize(
    ("track", "depth", "shape", "expected"),
    [
        (5, 9, (5, 3), {(4, 0): 4, (0, 1): 5, (0, 2): 10}),
        (5, 9, (5, 3, 3), {(0, 0, 1): 15, (0, 0, 2): 30}),
        (5, 9, (5, 3, 3, 2), {(0, 0, 0, 1): 45}),
        (8, 4, (8, 3), {(0, 1): 8, (0, 2): 16}),
        (8, 4, (8, 4, 3), {(0, 0, 1): 32, (0, 0, 2): 64}),
        (8, 4, (8, 2, 2, 3), {(0, 0, 0, 1): 32}),
    ],
)
def test_the_papers_worked_examples(track, depth, shape, expected):
    mapping = MultiMap(Drawn(track, depth), shape)
    assert {cell: mapping.lbns(np.array(cell)).item() for cell in expected} == expected
    assert (mapping.slabs[0].cube.sides, mapping.wasted) == (shape, 0)


def test_it_agrees_with_the_loop_of_figure_5():
    shape = (100, 3, 3, 4)
    mapping = MultiMap(DISK, shape, start=300)
    for cell in itertools.product((0, 41, 99), *map(range, shape[1:])):
        lbn, step = 300 + cell[0], 1
        for index, side in zip(cell[1:], shape[1:], strict=True):
            for _ in range(index):
                lbn = DISK.get_adjacent(lbn, step)
            step *= side
        assert mapping.lbns(np.array(cell)) == lbn


@given(st.integers(1, 130), st.lists(st.integers(1, 7), max_size=3), st.integers(1, 3))
def test_neighbours_in_a_cube_are_sequential_or_adjacent(first, rest, cell_blocks):
    shape, disk = (first, *rest), small_disk(zones=[(20, 100), (30, 90), (4000, 70)])
    mapping = MultiMap(disk, shape, cell_blocks)
    lbns = mapping.lbns(np.indices(shape, sparse=True))
    assert (np.diff(np.sort(lbns, None)) >= cell_blocks).all()
    assert lbns.max() + cell_blocks <= mapping.end
    for indices, cube, length, *_ in mapping.slabs:
        own = lbns[..., indices.start : indices.stop] if rest else lbns
        start, end = disk.place(own), disk.place(own + cell_blocks - 1)
        assert (start.track == end.track).all()
        assert (start.track_length == length).all()
        assert cube.sides[0] * cell_blocks <= length
        assert math.prod(cube.sides[1:-1]) <= disk.depth
        for at, side in enumerate(cube.sides[: len(shape)]):
            later = np.flatnonzero(np.arange(own.shape[at]) % side)
            tracks = start.track.take(later, at) - end.track.take(later - 1, at)
            sectors = (start.phase.take(later, at) - end.phase.take(later - 1, at)) % 1 * length
            least = round(disk.adjacency_angle(length) * length) if at else 1
            is_near = abs(sectors.round() - least - 2 * (cell_blocks - 1)) <= 2 * (cell_blocks - 1)
            is_near &= tracks == (math.prod(cube.sides[1:at]) if at else 0)
            may_be_cut = not at and cube.width % first != 0  # Once, at the end of its tracks.
            assert (~is_near).sum(0).max(initial=0) <= may_be_cut * math.ceil(first / cube.width)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((2,) * 6, {}, "allows 5 dimensions, not 6 .*equation 5"),
        ((4, 4), {"cell_blocks": 101}, "equation 1"),
        ((100, 10, 200), {}, "equation 2"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(shape, options, message):
    with pytest.raises(elfs.ArgumentError, match=message):
        MultiMap(DISK, shape, **options)


@pytest.mark.parametrize("geometry", [None, DISK])
@pytest.mark.parametrize("mapping", MAPPINGS)
def test_every_mapping_reads_correctly_anywhere(tmp_path, geometry, mapping):
    heat, wet = np.random.default_rng(0).random((2, 6400, 9, 7))
    options = {"geometry": geometry, "mapping": mapping, "primary": "t"}
    MultiMapFile.from_array(tmp_path / "a", {"h": heat, "w": wet}, list("tyx"), **options).close()
    with elfs.open(tmp_path / "a") as file:
        np.testing.assert_array_equal(file["w"], wet)
        np.testing.assert_array_equal(file["h"][5:900:7, 3], heat[5:900:7, 3])
        assert file.mapping == ("naive" if (mapping, geometry) == ("multimap", None) else mapping)


def test_a_file_hops_without_waiting_and_again_after_compaction(tmp_path):
    array, path = np.random.default_rng(0).random((30, 10, 3200)), tmp_path / "a"

    def beam():
        with elfs.open(elfs.SimulatedDisk(path, DISK)) as file:
            window = QueryWindow(file).set("dim1", 3).set("dim2", 1000)
            np.testing.assert_array_equal(window.read_array().ravel(), array[:, 3, 1000])
            return window.stats.modelled_seconds, window.explain().modelled_seconds

    MultiMapFile.from_array(path, array, geometry=DISK).close()
    mapped, explained = beam()
    assert mapped < 30 * 1.3e-3 + 3 * 8e-3
    assert explained == pytest.approx(mapped, rel=0.2)
    with elfs.open(path, "r+") as file:
        file[...] = array = array + 1
    assert beam()[0] > 1.5 * mapped
    with elfs.open(path, "r+") as file:
        file.compact()
    assert beam()[0] == pytest.approx(mapped, rel=0.15)


def test_waste_is_reported_and_leads_to_a_linear_mapping(tmp_path):
    array = np.ones((50, 4, 3 * 64))
    with MultiMapFile.from_array(
        tmp_path / "a", array, geometry=Drawn(5, 4, block_size=512)
    ) as file:
        assert file.report_stats()["wasted"] == pytest.approx(2 / 5, abs=0.01)
        with pytest.raises(elfs.ArgumentError, match="open it with geometry="):
            file.compact()
    with elfs.open(tmp_path / "a", "r+", geometry=Drawn(5, 4, block_size=512)) as file:
        file.compact()
    with pytest.warns(elfs.ELFSWarning, match="would waste 82%"):
        MultiMapFile.from_array(tmp_path / "b", array, geometry="atlas10k3").close()


def test_the_command_converts(tmp_path, capsys):
    np.save(tmp_path / "in.npy", np.ones((20, 20, 100)))
    arguments = ["convert", str(tmp_path / "in.npy"), str(tmp_path / "a"), "--mapping", "z"]
    assert main(arguments) == 1
    assert "mapping does not apply to a BlockPartitionFile" in capsys.readouterr().err
    assert main([*arguments, "--type", "multimap", "--geometry", "cheetah36es"]) == 0
    assert main(["info", str(tmp_path / "a")]) == 0
    assert "MultiMapFile" in capsys.readouterr().out


def test_uniform_areas_grow_across_the_octrees_own_boundaries():
    counts = np.full((8, 8, 8), 100)
    counts[1:6, 1:6, 1:6] = 6400
    rows = find_regions(counts, (64, 64, 64), 100)
    assert [part.tolist() for part in rows[0]] == [[8] * 3, [48] * 3, [20] * 3]
    assert (rows["high"] - rows["low"]).prod(1).sum() == 64**3
    regions = Regions(rows)
    everywhere = regions.cells_at(np.indices((64,) * 3).reshape(3, -1))
    assert np.unique(everywhere).tolist() == list(range(regions.firsts[-1]))
    lbns, mapped = regions.lbns(DISK, 1, 0)
    assert (mapped, len(np.unique(lbns))) == (1, len(lbns))


def test_skewed_points_get_regions_and_exact_answers(make):
    records = points(200_000)
    records["x"][::2], records["y"][::2] = records["x"][::2] / 4, records["y"][::2] // 4
    records["x"][1::4] = records["y"][1::4] / 1000
    file = make(records, ["x", "y"], MultiMapPointFile, geometry=DISK)
    stats = file.report_stats()
    assert stats["regions"] > stats["mapped_regions"] > 1
    window = QueryWindow(file).set("x", 0.1, 0.3).set("y", 200, 260)
    x, y = records["x"], records["y"]
    assert_same(window.read(), records[(x >= 0.1) & (x <= 0.3) & (y >= 200) & (y <= 260)])
    assert window.stats.bytes_read < 3 * window.stats.useful_bytes


@pytest.mark.parametrize(("fill_factor", "is_due"), [(1, True), (0.4, False)])
def test_the_fill_factor_leaves_room_until_a_reorganisation(make, fill_factor, is_due):
    records = points(60_000)
    options = {"geometry": DISK, "fill_factor": fill_factor}
    file = make(records[:40_000], ["x", "y"], MultiMapPointFile, **options)
    file.add_records(records[40_000:])
    assert file.reorganise() == is_due
    assert_same(QueryWindow(file).read(), records)
    assert file.report_stats()["mapped_regions"] == 1
    file.delete(QueryWindow(file).set("id", 6000, None))
    assert (file.reorganise(), file.reorganise(most_overflow=1)) == (True, False)


@pytest.mark.parametrize("geometry", [None, DISK])
def test_compaction_leaves_unwritten_cells_unwritten(tmp_path, geometry):
    expected, types = np.full((20, 30, 640), 7.0), {"a": "f8", "b": "f8"}
    options = {"geometry": geometry, "fill_value": 7, "page_size": 512, "most_waste": 1}
    with MultiMapFile.create(tmp_path / "a", expected.shape, types, **options) as file:
        file["a"][3, 4, 60:70] = expected[3, 4, 60:70] = 1
        file["a"][19, 29, -1] = 7  # Written, though with the fill value.
        for _ in range(2):
            file.compact()
            assert file.report_stats()["blocks_written"] == 3
            np.testing.assert_array_equal(file["a"], expected)
            assert (file["b"][...] == 7).all()


def test_compaction_keeps_what_is_written_when_it_reshapes_the_cells(tmp_path):
    expected = np.zeros((5, 1000))
    with MultiMapFile.create(tmp_path / "a", (5, 130), page_size=512) as file:
        file.append(expected[:, 130:131], 1)
        file[2, 43] = expected[2, 43] = 1
        before = file.block_shape
        file.append(expected[:, 131:], 1)
        file.compact()
        assert file.block_shape != before
        np.testing.assert_array_equal(file[...], expected)
        assert file.report_stats()["blocks_written"] == file.report_stats()["blocks"] - 4


@pytest.mark.parametrize(("row", "used"), [(33, 99), (37, 100), (60, 60), (130, 100)])
def test_short_rows_are_cut_rather_than_leave_a_track_empty(row, used):
    mapping = MultiMap(Drawn(100, 8), (row, 4, 100))
    lbns = mapping.lbns(np.indices(mapping.shape, sparse=True))
    assert np.bincount(lbns.ravel() // 100).max() == used
    assert mapping.wasted == pytest.approx(1 - used / 100, abs=0.05)


def test_a_flat_region_gets_cells_that_are_cubes():
    counts = np.full((8, 8, 8), 8)
    counts[:, :, :1] = 512
    cells = find_regions(counts, (64, 64, 64), 1)["cells"].tolist()
    assert sorted(cells) == [[16, 16, 14], [64, 64, 8]]


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_only_multimap_uses_the_queue_as_in_the_papers(tmp_path, mapping):
    disk = small_disk(command_time=7e-4, queue_depth=16)
    options = {"geometry": disk, "mapping": mapping, "most_waste": 1}
    MultiMapFile.from_array(tmp_path / "a", np.ones((12, 12, 40 * 64 - 39)), **options).close()
    times = []
    for depth in (16, 1):
        with elfs.open(
            elfs.SimulatedDisk(tmp_path / "a", attrs.evolve(disk, queue_depth=depth))
        ) as file:
            window = QueryWindow(file).set("dim2", 640, 1279)
            assert window.read_array().sum() == window.read_array().size
            times.append(window.stats.modelled_seconds)
            assert window.explain().modelled_seconds == pytest.approx(times[-1], rel=0.2)
    if mapping == "multimap":
        assert times[0] < 0.6 * times[1]
    else:  # The head may start elsewhere.
        assert times[0] == pytest.approx(times[1], abs=disk.period)


@pytest.mark.parametrize("shape", [(2000, 100), (400, 500, 7), (2000, 200)])
def test_rows_of_a_cell_or_two_stream_when_they_are_read_whole(tmp_path, shape):
    disk, array = Geometry.load("atlas10k3"), np.ones(shape, "f4")
    MultiMapFile.from_array(tmp_path / "a", array, geometry=disk, most_waste=1).close()
    with elfs.open(elfs.SimulatedDisk(tmp_path / "a", disk)) as file:
        window = QueryWindow(file)
        window.read_array()
        streaming = window.stats.bytes_read / disk.bandwidth
        assert window.stats.modelled_seconds < 1.5 * streaming + 3 * disk.period
