"""The conclusions of the MultiMap papers, on the simulated drives."""

import math

import attrs
import numpy as np
import pytest

from benchmarks.reproduction import claims
from benchmarks.reproduction.experiments import DRIVES, SETS, Trials
from benchmarks.reproduction.meshes import Mesh
from elfs.support.curves import order_points
from filetypes.multimap.cost import parts_of, predict
from filetypes.multimap.mappings import MAPPINGS, is_queued, map_cells
from tests.support import small_disk


def quick(drive, data):
    return Trials(DRIVES[drive], most_cells=2.7e6 if data == "3-D" else 1.6e5)


# What docs/multimap-results.md owns up to, with the least gain that each may fall to.
BEHIND = {
    ("Atlas", "0.1%", "z > naive"): 0.7,
    ("Atlas", "10%", "multimap > naive"): 0.85,
    ("Atlas", "20%", "multimap > naive"): 0.85,
    ("Atlas", "60%", "z > naive"): 0.9,
    ("Cheetah", "Dim0", "hilbert > z"): 0.85,
    ("Cheetah", "Dim1", "z > naive"): 0.85,
    ("Cheetah", "0.01%", "z > naive"): 0.7,
    ("Cheetah", "0.01%", "hilbert > naive"): 0.9,
    ("Cheetah", "0.1%", "z > naive"): 0.55,
    ("Cheetah", "0.1%", "hilbert > naive"): 0.75,
}


@pytest.mark.parametrize("data", claims.RANKINGS)
def test_the_mappings_rank_as_in_the_papers(data):
    for drive in DRIVES:
        for query, claim, gain, holds in claims.verdicts(drive, quick(drive, data), data):
            least = BEHIND.get((drive, query, claim), np.inf) if data == "3-D" else np.inf
            assert holds or gain > least, (drive, query, claim, gain)


def test_the_beams_of_the_3d_set_have_the_papers_figures_on_the_atlas():
    figures = [
        figure
        for figure in claims.FITTED_FIGURES + claims.PREDICTED_FIGURES
        if figure.name.startswith("3-D Dim") and "Atlas" in figure.drives
    ]
    assert len(figures) == 18
    assert [f.name for f in figures if not f.agrees(f.model(quick("Atlas", "3-D")))] == []


def test_no_figure_of_multimap_is_fitted():
    assert not [figure for figure in claims.FITTED_FIGURES if "MultiMap" in figure.name]


@pytest.mark.proof
def test_multimap_has_the_papers_best_worst_and_whole_ranges():
    trials = {drive: Trials(disk, most_cells=3e6) for drive, disk in DRIVES.items()}
    names = ("3-D ranges: MultiMap", "3-D 100%")
    figures = [figure for figure in claims.PREDICTED_FIGURES if figure.name.startswith(names)]
    assert [one.agrees(x) for one in figures for x in one.found(trials).values()] == [True] * 4


@pytest.mark.proof
@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("mapping", ["naive", "multimap"])
def test_the_cost_model_is_within_a_fifth_of_simulation(drive, mapping):
    trials = Trials(DRIVES[drive], most_runs=60, most_cells=1e6)
    for data in ("3-D", "4-D", "OLAP"):
        for query in SETS[data].boxes:
            assert abs(trials.model_error(data, query, mapping)) < 0.2, (data, query)


@pytest.mark.proof
@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("name", ["naive", "multimap"])
@pytest.mark.parametrize("data", ["3-D", "4-D"])
def test_the_cost_model_holds_for_boxes_of_the_grids_own_shape(drive, name, data):
    disk, mesh = DRIVES[drive], SETS[data].mesh
    parts = parts_of(map_cells(name, disk, mesh.shape), disk)
    for share in (0.05, 0.1, 0.2, 0.45, 1):
        box, random = [math.ceil(side * share) for side in mesh.shape], np.random.default_rng(0)
        timer, seconds = (
            (disk if is_queued(name) else attrs.evolve(disk, queue_depth=1)).timer(),
            [],
        )
        for _ in range(40 if math.prod(box) < 1e5 else 2):
            low = random.integers(0, np.subtract(mesh.shape, box) + 1)
            seconds.append(timer(*(512 * one for one in mesh.runs(name, disk, low, low + box))))
        model = predict(disk, mesh.shape, 1, parts, box)
        assert model == pytest.approx(np.mean(seconds), rel=0.2), box


@pytest.mark.parametrize("name", MAPPINGS)
def test_a_mesh_finds_the_blocks_that_listing_its_cells_does(name):
    sides, disk = np.full((4, 4, 4), 4), small_disk()
    sides[:, :, :2], sides[1:3, :3, :1] = 2, 1
    mesh, listed = Mesh.octree(sides, (16, 16, 16)), []
    for low, high, side in mesh.areas:
        corners = np.mgrid[tuple(map(slice, low[::-1], high[::-1], [side] * 3))].reshape(3, -1)
        listed.append(np.vstack([corners[::-1], np.full(corners.shape[1], side)]))
    *corners, widths = np.hstack(listed)
    corners = np.array(corners)
    if name == "multimap":
        blocks = mesh.regions.lbns(disk, 1, 0)[0]
    elif name == "naive":
        blocks = np.lexsort(corners).argsort()
    else:
        blocks = order_points(corners[::-1].astype(np.uint32), name).argsort()
    random = np.random.default_rng(0)
    for _ in range(10):
        low, high = np.sort(random.choice(65, (2, 3), replace=False), axis=0)
        is_met = ((high > corners.T) & (low < (corners + widths).T)).all(1)
        firsts, lengths = mesh.runs(name, disk, low, high)
        found = np.concatenate(list(map(np.arange, firsts, firsts + lengths)))
        np.testing.assert_array_equal(np.sort(found), np.sort(blocks[is_met]))
