"""Geometries, the disk's mechanics, and what timings reveal of them."""

from pathlib import Path

import attrs
import numpy as np
import pytest

import elfs
from elfs import Geometry, QueryWindow
from elfs.cli import main
from elfs.geometry.descriptions import describe, from_description, is_described_by
from tests.support import assert_same, points, small_disk

ATLAS = Geometry.load("atlas10k3")
BARE = attrs.evolve(
    ATLAS, command_time=0, read_ahead=0, least_read_ahead=0, reads_on_arrival=False, queue_depth=1
)
SECTOR = 6e-3 / 686
NOISY = [pytest.param(seed, 0.05, marks=pytest.mark.proof) for seed in (4, 5)]


def after(disk, first, second, blocks=1):
    """The seconds from reading one block to having read others."""
    timer = disk.timer()
    timer(np.array([first * 512]), np.array([512]))
    return timer(np.array([second * 512]), np.array([512 * blocks]))


@pytest.mark.parametrize(
    ("name", "cylinders", "outer", "inner"),
    [("atlas10k3", 31_002, 686, 396), ("cheetah36es", 26_302, 736, 574)],
)
def test_presets_have_the_papers_figures(name, cylinders, outer, inner):
    disk = Geometry.load(name)
    last = disk.get_zones()[-1]
    assert (disk.cylinders, disk.depth, last.track_length) == (cylinders, 128, inner)
    assert disk.get_track_boundaries(outer + 5) == (outer, 2 * outer - 1)
    assert from_description(describe(disk)) == disk


def test_times_follow_from_the_mechanics():
    assert after(BARE, 10, 11) == pytest.approx(SECTOR)
    assert after(BARE, 10, 10) == pytest.approx(6e-3)
    assert after(BARE, 10, 110) == pytest.approx(100 * SECTOR)
    assert after(BARE, 0, 1, 2 * 686) == pytest.approx((2 * 686 + 2 * 98) * SECTOR)  # 51 degrees.
    assert after(attrs.evolve(BARE, command_time=2.5e-4), 10, 20) == pytest.approx(696 * SECTOR)
    seeks = ATLAS.seek_curve * 6
    assert seeks[[1, 17, 24, 10_334, -1]] == pytest.approx([1, 1, 1.3, 5.3, 11], abs=1e-3)
    assert seeks[18] > 1.25
    assert attrs.evolve(ATLAS, surfaces=8, conservatism=0, most_depth=999).depth == 136  # Table 1.


@pytest.mark.parametrize("disk", [ATLAS, small_disk()])
def test_every_adjacent_block_is_read_without_a_revolution(disk):
    allowed = disk.settle_time + disk.conservatism / 360 * disk.period
    for start in (0, 57, 1234, disk.get_zones()[1].first + 299):
        length = int(disk.place(start).track_length)
        for step in range(1, disk.depth + 1):
            found = disk.get_adjacent(start, step)
            assert disk.place(found).track == disk.place(start).track + step
            assert 0 <= after(disk, start, found) - allowed <= 2.001 * disk.period / length
    with pytest.raises(elfs.ArgumentError, match="depth"):
        disk.get_adjacent(0, disk.depth + 1)


def test_the_scheduler_chooses_only_within_its_queue():
    offsets = np.array([600, 450, 300, 150]) * 512

    def sectors(depth):
        return attrs.evolve(BARE, queue_depth=depth).cost(offsets, 512) / 6e-3 * 686

    # In order; as 450, 600, 150, 300; and in one turn.
    assert list(map(sectors, (1, 2, 4))) == pytest.approx([3 * 686 + 150, 686 + 300, 600])


def in_sectors(disk, *batches):
    """The time of each batch of (first block, blocks), in the sectors that pass meanwhile."""
    timer = disk.timer()
    return [round(timer(*(512 * np.array(batch).T)) / SECTOR) for batch in batches]


def test_the_buffer_reaches_further_after_a_second_request_to_a_track():
    disk = attrs.evolve(BARE, command_time=50 * SECTOR, read_ahead=30, least_read_ahead=4)
    singly = [[(1000 + at, 1)] for at in (0, 4, 5, 35, 36, 36, 0)]
    # A hit takes a command's time. A miss waits for the block to come round again.
    missed = [686 + 5 - 50, 50, 686 + 31 - 50]
    assert in_sectors(disk, *singly)[1:] == [50, *missed, 50, 686 - 36 - 50]


def test_a_request_joins_a_read_ahead_that_is_still_under_way():
    disk = attrs.evolve(BARE, command_time=50 * SECTOR, read_ahead=60, least_read_ahead=60)
    assert in_sectors(disk, [(700, 1)], [(710, 200)])[1] == 209
    short = attrs.evolve(disk, read_ahead=40, least_read_ahead=40)
    assert in_sectors(short, [(700, 1)], [(710, 200)])[1] == 686 + 209


def test_a_request_that_is_met_in_the_middle_takes_one_revolution():
    slow = attrs.evolve(BARE, command_time=50 * SECTOR)
    times = [
        in_sectors(attrs.evolve(slow, reads_on_arrival=does), [(700, 1)], [(first, 200)])[1]
        for first in (710, 760)
        for does in (False, True)
    ]
    assert times == [686 + 209, 50 + 686, 259, 259]


def test_a_queue_hides_the_time_of_commands_but_not_their_rate():
    slow, requests = attrs.evolve(BARE, command_time=50 * SECTOR), [(100, 100), (210, 100)]
    assert in_sectors(slow, requests) == [686 + 309]
    assert in_sectors(attrs.evolve(slow, queue_depth=2), requests) == [309]
    close = [(at, 1) for at in range(100, 600, 10)]
    assert in_sectors(attrs.evolve(slow, queue_depth=64), close)[0] >= 50 * len(close)


def test_a_drive_does_not_idle_until_a_late_command_that_its_buffer_can_answer():
    chain = [700]
    for _ in range(20):
        chain.append(ATLAS.get_adjacent(chain[-1], 1))
    first, again = in_sectors(ATLAS, *[[(lbn, 1) for lbn in chain]] * 2)
    assert again < first + 686


def test_a_disks_queue_changes_neither_its_pages_nor_its_estimates():
    for queued, plain in [
        (ATLAS, BARE),
        [elfs.Striped(member=d, members=2) for d in (ATLAS, BARE)],
    ]:
        assert (queued.page_unit, queued.estimate(64, 0)) == (32768, plain.estimate(64, 0))


def test_a_released_description_is_the_drive_that_it_was():
    with elfs.open(Path(__file__).parents[1] / "released/v1/multimap") as file:
        description = file.container.state["geometry"]
    disk = from_description(description)
    assert "read_ahead" not in description
    assert is_described_by(disk, description)
    assert after(disk, 10, 10) == pytest.approx(disk.period)  # It has no buffer.


@pytest.mark.parametrize(("seed", "noise"), [(0, 0), (1, 0), (2, 0), (3, 0.03), *NOISY])
def test_hidden_parameters_are_recovered_from_timings(seed, noise):
    random = np.random.default_rng(seed)
    lengths = sorted(random.choice(range(300, 900), 3, replace=False), reverse=True)
    disk = small_disk(
        zones=[(random.integers(200, 400), length) for length in lengths],
        rpm=int(random.choice([7200, 15_000])),
        surfaces=int(random.integers(1, 7)),
        settle_time=random.uniform(0.6e-3, 1.1e-3),
        settle_cylinders=int(random.integers(3, 20)),
        short_seek=1.5e-3,
        short_seek_cylinders=20,
        conservatism=45,
        command_time=0.5e-3,
        read_ahead=[0, 32, 1000][(seed + 1) % 3],
        reads_on_arrival=bool(seed % 2),
        queue_depth=32,
    )
    exact = disk.timer()

    def timer(offsets, lengths):
        return exact(offsets, lengths) * random.normal(1, noise)

    blocks = sum(zone.tracks * zone.track_length for zone in disk.get_zones())
    found = elfs.extract_geometry(timer, blocks, conservatism=45)
    assert found.zones == disk.get_zones()
    assert found.period == pytest.approx(disk.period, rel=1e-9 + noise / 4)
    leeway = disk.period / lengths[0] + disk.settle_time * noise / 2
    assert found.settle_time == pytest.approx(disk.settle_time, abs=leeway)
    assert found.depth_from_seeks == disk.settle_cylinders * disk.surfaces
    least = disk.depth * (1 - 2 * noise)
    assert least <= found.depth_from_adjacency <= 1.1 * disk.depth  # Sectors are whole.
    with pytest.raises(elfs.ArgumentError, match="timings vary by"):
        elfs.extract_geometry(lambda *_: random.random(), blocks)
    with pytest.raises(elfs.ArgumentError, match="no sign of rotating"):
        elfs.extract_geometry(Geometry().timer(), blocks)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("latency = -1", "latency must be a number from 0"),
        ("latncy = 1", "latncy"),
        ("kind = 'disk'\nrpm = 7200", "lacks .*zones"),
        ("kind = 'tape'", "not one of"),
        ("latency =", "does not describe"),
    ],
)
def test_a_bad_description_is_explained(tmp_path, text, message):
    (tmp_path / "g.toml").write_text(text)
    with pytest.raises(elfs.ArgumentError, match=message):
        Geometry.load(tmp_path / "g.toml")
    with pytest.raises(elfs.ArgumentError, match="atlas10k3"):
        Geometry.load("atlas")


def test_any_type_runs_on_a_simulated_disk(make):
    records = points(50_000)
    with elfs.open(elfs.SimulatedDisk(make(records, ["x", "y"]).path, BARE)) as file:
        window = QueryWindow(file)
        assert_same(window.read(), records)
        streaming = records.nbytes / ATLAS.bandwidth * (1 + 98 / 686)
        positioning = window.stats.modelled_seconds - streaming
        assert 0 < positioning < window.stats.reads * (1.1e-3 + 6e-3)
        window.set("y", 0, 99).read()
        assert window.explain().modelled_seconds == pytest.approx(
            window.stats.modelled_seconds, abs=7.1e-3
        )  # The head starts elsewhere.
    with pytest.raises(elfs.ArgumentError, match="give SimulatedDisk mode"):
        elfs.open(elfs.SimulatedDisk(file.path, ATLAS), "r+")


def test_a_folders_geometry_sets_pages_and_merges_reads(make, tmp_path):
    records = points(100_000)
    before = make(records, ["x", "y"])
    apart = QueryWindow(before).set("y", 0, 500)
    assert_same(apart.read(), records[records["y"] <= 500])
    (tmp_path / "elfs-geometry.toml").write_text(
        "latency = 1e-3\nmerge_gap = 200_000\nqueue_depth = 2"
    )
    with elfs.open(before.path) as file:
        merged = QueryWindow(file).set("y", 0, 500)
        assert_same(merged.read(), apart.read())
    assert merged.stats.reads < apart.stats.reads / 4
    assert apart.stats.bytes_read < merged.stats.bytes_read <= 3 * apart.stats.bytes_read
    assert make(records, ["x", "y"]).report_stats()["page_size"] == 32768


def test_probing_saves_a_geometry_and_leaves_nothing_else(tmp_path, capsys):
    assert main(["probe", str(tmp_path), "--size", "8MiB", "--save"]) == 0
    (saved,) = tmp_path.iterdir()
    assert saved.read_text() == capsys.readouterr().out
    assert Geometry.load(saved) != Geometry()
    assert main(["probe", str(tmp_path / "absent")]) == 1
