"""Measurement Sets become the records that python-casacore finds in them."""

import os
import shutil
import tarfile
from contextlib import suppress

import numpy as np
import pytest
from casacore import tables

import elfs
from elfs import QueryWindow
from elfs.cli import main
from elfs.errors import ArgumentError, CorruptFileError, ELFSWarning, FormatError
from tests.measurement_sets import (
    LINEAR,
    PARALLEL,
    add_rows,
    assert_holds,
    expected_records,
    fingerprint,
    opened,
    simulate_set,
    unpacked,
)
from tests.support import proofs, real_files

MIXED = (16, LINEAR), (1, PARALLEL), (16, PARALLEL), (16, LINEAR), (3, (5,))


@pytest.fixture
def simple(tmp_path):
    return simulate_set(tmp_path / "obs.ms")


def check(source, truth=None, **options):
    with elfs.convert(source, f"{source}.plop".replace("/.plop", ".plop"), **options) as file:
        assert_holds(QueryWindow(file), truth or expected_records(source))
        return file.header


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore:these columns")
@pytest.mark.parametrize("name", real_files("measurement_sets"))
def test_real_sets(data, name, tmp_path):
    archive = data / "measurement_sets" / name
    with elfs.convert(archive, tmp_path / "a") as file:
        assert_holds(QueryWindow(file), expected_records(folder := unpacked(archive, tmp_path)))
        with opened(folder, "SPECTRAL_WINDOW") as windows:
            for number in (row["number"] for row in file.header["setups"]):
                found = QueryWindow(file).set("spw", number).frequencies
                assert found.tolist() == [windows.getcell("CHAN_FREQ", number).tolist()]


@pytest.mark.parametrize(("shuffled", "memory"), [(False, "512MiB"), (True, "64KiB")])
def test_windows_of_several_shapes_in_any_order(tmp_path, shuffled, memory, monkeypatch):
    monkeypatch.setattr("filetypes.formats.visibilities.ms.contents._BLOCK", 7)
    source = simulate_set(tmp_path / "a.ms", MIXED, ["DATA", "WEIGHT_SPECTRUM"], shuffled=shuffled)
    header = check(source, memory=memory)
    assert [row["number"] for row in header["setups"]] == [1, 2, 3, 4, 5]
    with elfs.open(f"{source}.plop") as file:
        assert file.axes == ("time", "baseline", "pol", "spw")
        window = QueryWindow(file).set("source", "target").set("antenna", "ea0").set("spw", 3)
        assert window.read()["vis"].shape == (3 * 4 * 2, 1, 16)


def test_the_source_is_not_touched_even_for_a_lock(simple, tmp_path):
    truth = expected_records(simple)
    (simple / "HISTORY" / "table.lock").unlink()
    (simple / "STATE" / "table.lock").unlink()
    for path in (simple, *simple.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    before = fingerprint(simple)
    check(f"{simple}/", truth)
    assert fingerprint(simple) == before
    assert sorted(os.listdir(tmp_path)) == ["obs.ms", "obs.ms.plop"]


@pytest.mark.parametrize("place", ["far/away/chosen.ms", *proofs("chosen.ms", "obs.ms/chosen.ms")])
def test_a_reference_set_leaves_its_parent_untouched_too(simple, tmp_path, place):
    (path := tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
    with opened(simple) as whole:
        whole.query("ANTENNA1 == 1", str(path), sortlist="TIME DESC").close()
    truth = expected_records(path)
    with elfs.convert(path, tmp_path / "a") as file:
        assert_holds(QueryWindow(file), truth)
    for lock in (locks := list(tmp_path.rglob("table.lock"))):
        lock.unlink()
    with suppress(CorruptFileError, ELFSWarning):  # They may have had the only count of rows.
        elfs.convert(path, tmp_path / "unlocked").close()
    assert locks
    assert not list(tmp_path.rglob("table.lock"))
    (simple / "table.dat").unlink()
    with pytest.raises(CorruptFileError, match=r"obs\.ms, which is missing|cut short"):
        elfs.convert(path, tmp_path / "b")


@pytest.mark.parametrize("is_inside", [False, True])
def test_a_set_in_several_parts(tmp_path, is_inside):
    parts = [simulate_set(tmp_path / f"{day}.ms", day=day) for day in (0, 1)]
    truth, whole = expected_records(parts[0]) | expected_records(parts[1]), tmp_path / "whole.ms"
    with tables.table(list(map(str, parts)), concatsubtables=["STATE"], ack=False) as joined:
        joined.rename(str(whole))
    if is_inside:  # As a multi-MS has them.
        (folder := tmp_path / "moved").mkdir()
        for one in (*parts, whole):
            one.rename(folder / one.name)
        whole = folder / whole.name
    check(whole, truth)
    with elfs.open(f"{whole}.plop") as file:
        elfs.export(QueryWindow(file), tmp_path / "out.ms")
    with opened(tmp_path / "out.ms", "STATE") as states:
        assert states.nrows() == 4


@pytest.mark.parametrize("mode", ["w:gz", *proofs("w", "w:bz2", "w:xz")])
def test_archives_at_any_depth(simple, tmp_path, mode):
    (tmp_path / "._junk").write_bytes(b"x")
    with tarfile.open(path := tmp_path / "download", mode) as archive:
        archive.add(simple, "./deep/down/obs.ms")
        archive.add(tmp_path / "._junk", "deep/down/obs.ms/._table.dat")
    check(path, expected_records(simple))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises((CorruptFileError, FormatError), match=r"cut short|unpack it"):
        elfs.convert(path, tmp_path / "cut")
    assert not list(tmp_path.glob(".elfs*"))


@pytest.mark.parametrize(
    ("names", "fault"),
    [(["a.ms", "b.ms"], r"several Measurement Sets \(a.ms, b.ms\)"), (["../a.ms"], "leads out")],
)
def test_archives_that_are_refused(simple, tmp_path, names, fault):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for name in names:
            archive.add(simple, name)
    with pytest.raises(FormatError, match=fault):
        elfs.convert(tmp_path / "a.tar", tmp_path / "a")
    assert sorted(os.listdir(tmp_path)) == ["a.tar", "obs.ms"]


def test_the_column_that_becomes_vis(tmp_path):
    source = simulate_set(tmp_path / "a.ms", columns=["DATA", "CORRECTED_DATA", "MODEL_DATA"])
    with elfs.convert(source, tmp_path / "a") as file:
        usual = QueryWindow(file).set("channel", 2, 4).read()
    with elfs.convert(source, tmp_path / "b", column="corrected", exclude="MODEL_DATA") as file:
        assert_holds(QueryWindow(file), expected_records(source, "CORRECTED_DATA"))
        chosen = QueryWindow(file).set("channel", 2, 4).read()
    assert usual["model_data"].shape[1:] == (1, 3)
    assert "model_data" not in chosen.dtype.names
    assert np.array_equal(chosen["data"], usual["vis"])
    assert np.array_equal(chosen["vis"], usual["corrected_data"])
    with pytest.raises(ArgumentError, match=r"no data in 'WEIGHT'.*CORRECTED_DATA"):
        elfs.convert(source, tmp_path / "c", column="WEIGHT")
    with pytest.raises(ArgumentError, match="not a Measurement Set, so column does not apply"):
        elfs.convert(np.zeros(3, "f4,f4"), tmp_path / "c", column="DATA")


def test_single_dish_data(tmp_path):
    source = simulate_set(tmp_path / "a.ms", columns=["FLOAT_DATA"])
    check(source, expected_records(source, "FLOAT_DATA"))


@pytest.mark.parametrize("filled", ["none", "later rows", "zeros"])
def test_a_weight_spectrum_counts_only_where_it_is_filled(simple, filled):
    manager = {"TYPE": "TiledShapeStMan", "NAME": "W", "SPEC": {"DEFAULTTILESHAPE": [4, 16, 8]}}
    truth = expected_records(simple)
    with opened(simple, "", True) as table:
        table.addcols(
            tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"), manager
        )
        if filled != "none":
            count = 11 if filled == "later rows" else table.nrows()
            values = np.full((count, 16, 4), 7 * (filled != "zeros"), "f4")
            table.putcol("WEIGHT_SPECTRUM", values, 30 * (filled != "zeros"), count)
    check(simple, expected_records(simple) if filled == "later rows" else truth)


def test_weights_whose_sign_would_be_taken_for_a_flag(simple, tmp_path):
    with opened(simple, "", True) as table:
        table.putcell("WEIGHT", 0, np.array([-0.0, -np.nan, -2, 0], "f4"))
        table.putcell("FLAG", 0, np.zeros((16, 4), bool))
        table.putcell("FLAG_ROW", 0, False)
    with (
        pytest.warns(ELFSWarning, match="negative weights"),
        elfs.convert(simple, tmp_path / "a") as f,
    ):
        records = QueryWindow(f).sort_by("time").sort_by("baseline").get_records(4)
    assert records["pol"][np.signbit(records["weight"]).any(axis=(1, 2))].tolist() == [-8]


def test_uneven_and_descending_channels(simple, tmp_path):
    frequencies = 2e9 - 1e6 * np.arange(16) ** 2
    with opened(simple, "SPECTRAL_WINDOW", True) as table:
        table.putcell("CHAN_FREQ", 1, frequencies)
    with elfs.convert(simple, tmp_path / "a") as file:
        assert QueryWindow(file).set("frequency", 1.98e9, 1.999e9).frequencies.tolist() == [
            frequencies[1:5].tolist()
        ]


def test_hundreds_of_antennas(tmp_path):
    source = simulate_set(tmp_path / "a.ms", [(1, (9,))], antennas=270, times=1)
    with elfs.convert(source, tmp_path / "a") as file:
        assert QueryWindow(file).set("antenna", "ea269").count_points() == 270
        assert QueryWindow(file).set("baseline", (0, 260)).read()[["ant1", "ant2"]].tolist() == [
            (0, 260)
        ]


def test_other_columns_are_kept_or_named(simple, tmp_path):
    with opened(simple, "", True) as table:
        for name, value in {"BEAM": 1.5, "U": 2, "NOTE": "x"}.items():
            table.addcols(tables.makescacoldesc(name, value))
            table.putcol(name, [value] * table.nrows())
        for name in ("UVW2", "NEVER FILLED"):
            table.addcols(tables.makearrcoldesc(name, 0.0, ndim=1))
        table.putcell("UVW2", 5, np.ones(3))
    with (
        pytest.warns(ELFSWarning, match="left out: NOTE, UVW2$"),
        elfs.convert(simple, tmp_path / "a") as f,
    ):
        assert set(QueryWindow(f).read()[["beam", "u_"]].tolist()) == {(1.5, 2)}


def test_a_set_without_rows(simple, tmp_path):
    with opened(simple) as table:
        table.query("TIME < 0").copy(str(empty := tmp_path / "empty.ms"), deep=True).close()
    with pytest.warns(ELFSWarning, match="no rows"), elfs.convert(empty, tmp_path / "a") as file:
        assert (len(file), len(file.header["antennas"])) == (0, 4)


def _put(name, column, row, value):
    def damage(path):
        with opened(path, name, True) as table:
            table.putcell(column, row, value)

    return damage


def _rename_manager(path):
    (path / "table.dat").write_bytes(
        (path / "table.dat").read_bytes().replace(b"StandardStMan", b"OddballsStMan")
    )


def _cut(pattern):
    def damage(path):
        for one in path.glob(pattern):
            os.truncate(one, one.stat().st_size // 2)

    return damage


FAULTS = {
    "row 7 has the ANTENNA2 4, but the table ANTENNA has 4 rows": _put("", "ANTENNA2", 7, 4),
    "row 2 has the FIELD_ID -1": _put("", "FIELD_ID", 2, -1),
    "the DATA_DESC_ID 9": _put("", "DATA_DESC_ID", 2, 9),
    "impossible TIME nan": _put("", "TIME", 2, np.nan),
    r"row 9 has the shape \(5, 4\) in DATA": _put("", "DATA", 9, np.zeros((5, 4), "c8")),
    r"shape \(16, 4\) in DATA, where \(3, 4\)": _put("SPECTRAL_WINDOW", "CHAN_FREQ", 1, np.ones(3)),
    "the POLARIZATION_ID 8": _put("DATA_DESCRIPTION", "POLARIZATION_ID", 1, 8),
    "its table FIELD is missing": lambda path: shutil.rmtree(path / "FIELD"),
    "needs the storage manager oddballsstman": _rename_manager,
    "cut short or damaged": _cut("table.dat"),
    "cut short or damaged ?": _cut("table.f0i"),
    "cut short or damaged:?": _cut("table.f0"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_set_gets_one_line_and_leaves_nothing(simple, tmp_path, fault):
    FAULTS[fault](simple)
    with pytest.raises((CorruptFileError, FormatError), match=fault) as raised:
        elfs.convert(simple, tmp_path / "a")
    assert "\n" not in str(raised.value)
    assert ".elfs-" not in str(raised.value)
    assert os.listdir(tmp_path) == ["obs.ms"]


def test_a_missing_table_that_can_be_spared_is_named(simple):
    truth = expected_records(simple)
    shutil.rmtree(simple / "POINTING")
    with pytest.warns(ELFSWarning, match="are missing: POINTING$"):
        check(simple, truth)


def test_a_table_that_is_no_set(simple, tmp_path):
    with pytest.raises(FormatError, match="a CASA table, but not a Measurement Set"):
        elfs.convert(simple / "ANTENNA", tmp_path / "a")


def test_directions_in_frames_that_vary(simple, tmp_path):
    with opened(simple, "FIELD", True) as table:
        table.addcols(tables.makescacoldesc("Frame", 0))
        table.putcol("Frame", [0, 4, 8])
        kinds = {
            "TabRefTypes": ["J2000", "B1950", "GALACTIC"],
            "TabRefCodes": np.array([0, 4, 8], "u4"),
        }
        table.putcolkeyword(
            "PHASE_DIR", "MEASINFO", {"type": "direction", "VarRefCol": "Frame"} | kinds
        )
        table.putcell("PHASE_DIR", 2, np.zeros((1, 2)))
    add_rows(simple, "STATE", [{"OBS_MODE": "unused"}])
    with elfs.convert(simple, tmp_path / "a") as file:
        sources = file.internals.observations[0].sources
    assert [one.frame for one in sources] == ["fk5", "fk4", "icrs"]
    assert sources[2].position == pytest.approx((266.405, -28.936), abs=1e-3)


def test_the_command_names_the_file_after_the_set(simple, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with tarfile.open("night.ms.tar.gz", "w:gz") as archive:
        archive.add("obs.ms")
    assert [
        main(["convert", one, "--column", "DATA"]) for one in ("obs.ms/", "night.ms.tar.gz")
    ] == [0, 0]
    assert main(["export", "night.plop", "out.ms/", "--set", "pol=XX"]) == 0
    assert {"obs.plop", "night.plop", "out.ms"} <= set(os.listdir())
    assert "wrote 60 records to out.ms/" in capsys.readouterr().err


def test_an_error_in_progress_is_not_taken_for_damage(simple, tmp_path):
    def fail(*_):
        raise RuntimeError("the user's own")

    with pytest.raises(RuntimeError, match=r"^the user's own$"):
        elfs.convert(simple, tmp_path / "a", progress=fail)


def test_a_target_within_the_set(simple):
    with elfs.convert(simple, simple / "a.plop") as file:
        assert len(file) == 240


def test_a_field_that_follows_an_ephemeris(simple, tmp_path):
    columns = tables.maketabdesc([tables.makescacoldesc(one, 0.0) for one in ("MJD", "RA", "DEC")])
    with tables.table(str(simple / "FIELD" / "EPHEM0_Mars.tab"), columns, 3, ack=False) as body:
        for name, values in {
            "MJD": [59999, 6e4, 60001],
            "RA": [9, 10.0, 11],
            "DEC": [5.0] * 3,
        }.items():
            body.putcol(name, values)
    with opened(simple, "FIELD", True) as fields:
        fields.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
        fields.putcol("EPHEMERIS_ID", [-1, -1, 0])
        fields.putcell("PHASE_DIR", 2, np.zeros((1, 2)))
    with elfs.convert(simple, tmp_path / "a") as file:
        assert file.header["sources"][2]["position"] == [10, 5]
        elfs.export(QueryWindow(file), tmp_path / "out.ms")
    assert (tmp_path / "out.ms" / "FIELD" / "EPHEM0_Mars.tab" / "table.dat").exists()
    with opened(tmp_path / "out.ms", "FIELD") as fields:
        assert not fields.getcell("PHASE_DIR", 2).any()
