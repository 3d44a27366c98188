"""`convert(..., append=True)`."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.testing.interrupts import interrupted, points_of
from elfs.testing.subject import Subject
from tests.fits_fixtures import MIDNIGHT, antenna_table, axes, table, uvfits
from tests.support import assert_same


def night(path, day, antennas, sources, rows, **options):
    names = table("AIPS SU", {"ID. NO.": list(sources), "SOURCE": list(sources.values())})
    baselines, numbers = zip(*((256 * a + b, source) for a, b, source in rows), strict=True)
    parameters = [("BASELINE", baselines), ("SOURCE", numbers), ("DATE", 0.25, 1.0, MIDNIGHT + day)]
    options.setdefault("tables", [antenna_table(antennas), names])
    return uvfits(path, parameters + options.pop("more", []), **options)


@pytest.fixture(params=["plop", "grid"])
def target(request, tmp_path):
    first = night(tmp_path / "1", 0, {1: "A", 2: "B"}, {1: b"M87"}, [(1, 2, 1)])
    elfs.convert(first, tmp_path / "all", type=request.param).close()
    return tmp_path / "all"


def test_antennas_and_sources_match_by_name_and_times_are_rebased(target, tmp_path):
    antennas, sources = {1: "B", 2: "NEW", 7: "A"}, {1: b"3C84", 5: b"M87"}
    second = night(tmp_path / "2", 3, antennas, sources, [(1, 7, 5), (2, 7, 1)])
    earlier = night(tmp_path / "3", -1, {4: "NEW", 5: "B"}, {9: b"3C84"}, [(4, 5, 9)])
    elfs.convert(second, target, append=True).close()
    with elfs.convert(earlier, target, append=True) as file:
        found = QueryWindow(file).sort_by("time").sort_by("source").read()
        assert found[["time", "ant1", "ant2", "source"]].tolist() == [
            (-0.75, 3, 2, 2),
            (0.25, 1, 2, 1),
            (3.25, 2, 1, 1),
            (3.25, 3, 1, 2),
        ]
        assert found["vis"].ravel().tolist() == [1 + 2j, 1 + 2j, 1 + 2j, 4 + 5j]
        assert QueryWindow(file).set("baseline", "A-B").count_points() == 2
        assert QueryWindow(file).set("antenna", "NEW").set("source", "3C84").count_points() == 2
        assert file.side_tables(1)["AIPS AN"].data["NOSTA"].tolist() == [1, 2, 7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tables": [antenna_table({1: "A", 2: "B"}, [("TIMSYS", "IAT")])]}, "'tai', not 'utc'"),
        ({"more": [("LST", 1)]}, r"has the parameters \['lst'\]"),
        ({"bitpix": -64}, "'vis' is complex128"),
        ({"tables": [antenna_table({1: "A"})]}, "antenna 2 has no name"),
    ],
)
def test_what_differs_is_named_and_nothing_changes(target, tmp_path, options, message):
    before = target.read_bytes()
    other = night(tmp_path / "2", 1, {1: "A", 2: "B"}, {1: b"M87"}, [(1, 2, 1)], **options)
    with pytest.raises(elfs.ArgumentError, match=message):
        elfs.convert(other, target, append=True)
    assert target.read_bytes() == before


@pytest.mark.proof
@pytest.mark.parametrize(
    ("target", "channels"), [("plop", 1), ("grid", 1), ("plop", 8)], indirect=["target"]
)
def test_an_interrupt_at_any_point_adds_the_whole_night_or_nothing(
    target, channels, tmp_path, request
):
    """With other channels, it adds a section."""
    shape = axes(channels=channels)
    second = night(tmp_path / "2", 1, {1: "B", 2: "NEW"}, {1: b"3C84"}, [(1, 2, 1)], shape=shape)

    def append():
        elfs.convert(second, target, append=True, threads=1).close()

    def state_and_reset():
        with elfs.open(target, "r+") as file:
            file.verify()
            state = [batch.tobytes() for batch in QueryWindow(file)], file.header
        target.unlink()
        target.write_bytes(content)
        return state

    content = target.read_bytes()
    old, _, new = state_and_reset(), append(), state_and_reset()
    points, stopped = points_of(append, Subject.is_exhaustive), 0
    assert state_and_reset() == new != old
    for point in points:
        stopped += interrupted(append, point, error := KeyboardInterrupt())
        assert state_and_reset() in (old, new), error
    assert stopped > 0.8 * len(points) > 8
    request.node.user_properties.append(("interrupts", stopped))


@pytest.mark.parametrize("name", ["vlba_mojave", "atca_miriad_3groups", "hera_casa_export"])
@pytest.mark.parametrize("kind", ["plop", "grid"])
def test_a_real_file_appended_to_itself_is_there_twice(data, tmp_path, name, kind):
    source = data / "visibilities" / f"{name}.uvfits"
    with elfs.convert(source, tmp_path / "all", type=kind) as file:
        once = QueryWindow(file).read()
    with pytest.warns(elfs.ELFSWarning, match="already"):
        file = elfs.convert(source, tmp_path / "all", append=True)
    with file:
        assert_same(QueryWindow(file).read(), np.concatenate([once, once]))
