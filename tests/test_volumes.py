"""Files striped over several folders."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.cli import main
from tests.support import assert_same, points, small_disk


@pytest.fixture
def folders(tmp_path):
    for name in "abc":
        (tmp_path / name).mkdir()
    return [tmp_path / name for name in "abc"]


def test_a_spread_file_is_read_and_changed_as_any_other(make, tmp_path, folders):
    records, path = points(30_000), tmp_path / "volume"
    geometry = elfs.Striped(member="ssd", members=3, unit_bytes=5000)
    source = make(records[:20_000], ["x", "y"])
    with elfs.spread(source.path, path, folders, geometry=geometry) as reader:
        sizes = [next(folder.iterdir()).stat().st_size for folder in folders]
        assert (sum(sizes), np.ptp(sizes) <= 5000) == (source.container.size, True)
        with elfs.open(path, "r+") as file:
            file.add_records(records[20_000:])
            assert len(file) == 30_000
            file.rollback()
            file.add_records(records[20_000:])
            with pytest.raises(elfs.LockedFileError):
                elfs.open(path, "r+")
            with pytest.raises(elfs.StateError, match="on a Volume, so it cannot be compacted"):
                file.compact()
        assert_same(QueryWindow(reader).read(), records[:20_000])
    with elfs.open(path) as file:
        file.verify()
        assert_same(QueryWindow(file).set("y", 0, 99).read(), records[records["y"] < 100])


def test_a_missing_or_swapped_member_is_noticed(make, tmp_path, folders, capsys):
    path = str(tmp_path / "volume")
    assert main(["spread", make(points(200_000), ["x"]).path, path, *map(str, folders)]) == 0
    second, third = (next(folder.iterdir()) for folder in folders[1:])
    second.rename(tmp_path / "aside")
    assert main(["info", path]) == 1
    assert f"{second}: Member 2 of 3 of the volume" in capsys.readouterr().err
    third.rename(second)
    (tmp_path / "aside").rename(third)
    with pytest.raises(elfs.CorruptFileError), elfs.open(path) as file:
        QueryWindow(file).read()


def test_cubes_are_declustered_and_keep_their_adjacency(tmp_path, folders):
    array, disk = np.random.default_rng(0).random((96, 6, 3200)), small_disk(zones=[(900, 100)])
    volume, seconds = elfs.Striped(member=disk, members=3, unit_tracks=50), []
    for geometry in (disk, volume):
        path = tmp_path / type(geometry).__name__
        elfs.MultiMapFile.from_array(path, array, geometry=geometry).close()
        if geometry is volume:
            elfs.spread(path, path := tmp_path / "spread", folders, geometry=volume).close()
        with elfs.open(elfs.SimulatedDisk(path, geometry)) as file:
            beam = QueryWindow(file).set("dim1", 2).set("dim2", 70)
            np.testing.assert_array_equal(beam.read_array().ravel(), array[:, 2, 70])
            seconds.append(beam.stats.modelled_seconds)
    assert seconds[0] / 4 < seconds[1] < 0.6 * seconds[0]
