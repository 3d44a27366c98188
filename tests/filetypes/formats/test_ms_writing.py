"""Exported Measurement Sets, as python-casacore finds them."""

import io
import os
import re
import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from casacore import tables

import elfs
from elfs import QueryWindow
from elfs.cli import main
from elfs.errors import ArgumentError, ELFSWarning, ExistingFileError
from tests.fits_fixtures import frequency_table, table
from tests.measurement_sets import (
    LINEAR,
    PARALLEL,
    add_rows,
    assert_holds,
    assert_same_cells,
    cells_of,
    expected_records,
    fingerprint,
    main_cells,
    opened,
    simulate_set,
    unpacked,
)
from tests.observations import PADS, catalogue, converted, hdus_of, night, stations
from tests.support import real_files

MIXED = (16, LINEAR), (1, PARALLEL), (16, (12, 9)), (3, (13,))
ALL_COLUMNS = ["DATA", "CORRECTED_DATA", "MODEL_DATA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.ms"


@pytest.fixture
def file(tmp_path):
    elfs.convert(simulate_set(tmp_path / "a.ms", MIXED), tmp_path / "a").close()
    with elfs.open(tmp_path / "a", "r+") as file:
        yield file


def column(path, name, title):
    with opened(path, name) as own:
        return cells_of(own)[title]


def assert_same_sets(ours, theirs, but=()):
    assert_same_cells(main_cells(ours), main_cells(theirs), but)
    with opened(ours) as new, opened(theirs) as old:
        for name, value in old.getkeywords().items():
            if not str(value).startswith("Table: "):
                assert new.getkeyword(name) == value
            elif (theirs / name).exists():
                with opened(new.getkeyword(name)[7:]) as found, opened(theirs, name) as due:
                    rows = np.arange(0, due.nrows(), due.nrows() // 50 + 1)
                    assert (found.nrows(), found.name()) == (due.nrows(), str(ours / name))
                    assert_same_cells(cells_of(found, rows), cells_of(due, rows))
        for name in ("TIME", "UVW"):
            assert new.getcolkeyword(name, "MEASINFO") == old.getcolkeyword(name, "MEASINFO")


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore:these columns")
@pytest.mark.parametrize("name", real_files("measurement_sets"))
def test_a_real_set_comes_back_whole(data, name, tmp_path, out):
    with elfs.convert(archive := data / "measurement_sets" / name, tmp_path / "a") as file:
        elfs.export(QueryWindow(file), out)
    assert_same_sets(
        out, unpacked(archive, tmp_path / "in"), ["LOFAR_FULL_RES_FLAG", "FLAG_CATEGORY"]
    )


@pytest.mark.parametrize(
    ("columns", "vis", "memory"),
    [
        (["DATA"], None, "64KiB"),
        (ALL_COLUMNS, None, "1MiB"),
        (ALL_COLUMNS, "CORRECTED_DATA", "512MiB"),
        (["FLOAT_DATA"], None, "512MiB"),
    ],
)
def test_every_value_and_flag_comes_back(tmp_path, out, columns, vis, memory):
    source = simulate_set(tmp_path / "a.ms", MIXED, columns, times=3, shuffled=True)
    with opened(source, "", True) as main:
        main.addcols(tables.makescacoldesc("Beam", 0.0, keywords={"QuantumUnits": ["deg"]}))
        main.putcol("Beam", np.arange(main.nrows()) / 2)
        main.putkeyword("PIPELINE", {"version": 3})
    with elfs.convert(source, tmp_path / "a", column=vis, memory=memory) as file:
        elfs.export(QueryWindow(file), out)
    assert_same_sets(out, source)
    with opened(out) as new, opened(source) as old:
        assert set(new.colnames()) == set(old.colnames())
        assert new.getcolkeywords("Beam") == {"QuantumUnits": ["deg"]}
        assert (np.diff(new.getcol("TIME")) >= 0).all()


def test_rows_with_equal_keys_stay_apart(tmp_path, out):
    source = simulate_set(tmp_path / "a.ms", times=1)
    with opened(source, "", True) as main:
        for name in ("ANTENNA1", "ANTENNA2", "UVW", "EXPOSURE", "FLAG_ROW"):
            main.putcol(name, np.zeros_like(main.getcol(name)))
        main.putcol("FEED1", np.arange(main.nrows()) % 2)
        due = {row["DATA"].tobytes(): row["FEED1"] for row in main.row(["DATA", "FEED1"])}
    with elfs.convert(source, tmp_path / "a") as file:
        elfs.export(QueryWindow(file), out)
    found = main_cells(out)
    assert sorted(
        zip(map(np.ndarray.tobytes, found["DATA"]), found["FEED1"], strict=True)
    ) == sorted(due.items())


@pytest.mark.parametrize("shape", [{}, {"ndim": 2, "shape": [16, 2]}], ids=["any", "fixed"])
def test_a_window_keeps_the_tables_true(tmp_path, out, shape):
    source = simulate_set(tmp_path / "a.ms", MIXED)
    description = tables.complete_ms_desc("SYSCAL")
    description["TSYS_SPECTRUM"] |= shape
    tables.table(str(source / "SYSCAL"), description, ack=False).close()
    with opened(source, "", True) as main:
        main.putkeyword("SYSCAL", f"Table: {source}/SYSCAL")
    spectrum = np.arange(32, dtype="f4").reshape(16, 2)
    add_rows(
        source, "SYSCAL", [{"SPECTRAL_WINDOW_ID": n, "TSYS_SPECTRUM": spectrum + n} for n in (1, 3)]
    )
    with elfs.convert(source, tmp_path / "a") as file:
        window = QueryWindow(file).set("spw", 3).set("channel", [2, 3, 9]).set("pol", "XX")
        elfs.export(window.set("source", "target"), out)
    due = {
        (*key[:3], 0, key[4]): one | {name: one[name][:, [2, 3, 9]] for name in ("vis", "weight")}
        for key, one in expected_records(source).items()
        if key[3:] == (3, -5) and one["source"] == 2
    }
    np.testing.assert_equal(expected_records(out), due)
    np.testing.assert_equal(
        column(out, "SPECTRAL_WINDOW", "CHAN_FREQ"), [4e9 + 1e6 * np.array([2, 3, 9])]
    )
    assert column(out, "SPECTRAL_WINDOW", "NUM_CHAN") == [3]
    assert column(out, "SYSCAL", "SPECTRAL_WINDOW_ID") == [0]
    np.testing.assert_equal(column(out, "SYSCAL", "TSYS_SPECTRUM"), [spectrum[[2, 3, 9]] + 3])
    assert len(column(out, "FEED", "ANTENNA_ID")) == 4


def test_a_step_and_a_limit_choose_the_same_records_in_any_order(file, out):
    window = QueryWindow(file).sort_by("u", order=elfs.DESCENDING).step(7).limit(40)
    elfs.export(window, out)
    found = {key: one for key, one in expected_records(out).items() if one["vis"].any()}
    assert_holds(window, found)
    assert all(
        np.signbit(one["weight"]).all() or one["vis"].any()
        for one in expected_records(out).values()
    )


def test_changes_go_out(file, out):
    late = QueryWindow(file).set("source", "target").set("spw", 1)
    file.update(late.set("channel", 4), weight=-5.0)
    file.update(QueryWindow(file).set("flag_row", True).set("spw", 2), weight=3.0)
    sources = [
        row | {"name": row["name"].upper(), "position": [9.0, 8.0]}
        for row in file.header["sources"]
    ]
    file.write_header(sources=sources)
    file.commit()
    elfs.export(QueryWindow(file), out)
    assert_holds(QueryWindow(file), expected_records(out))
    assert column(out, "FIELD", "NAME") == ["unused", "3C286", "TARGET"]
    np.testing.assert_allclose(np.degrees(column(out, "FIELD", "PHASE_DIR")[2]), [[9, 8]])


def test_nights_go_out_together_or_each_as_it_came(tmp_path, out):
    nights = [simulate_set(tmp_path / "a.ms"), simulate_set(tmp_path / "b.ms", MIXED[1:3], day=2)]
    add_rows(nights[1], "FLAG_CMD", [{"COMMAND": "antenna='ea1'"}])
    with opened(nights[1], "ANTENNA", True) as antennas:
        antennas.putcell("NAME", 0, "new")
    elfs.convert(nights[0], tmp_path / "a").close()
    with elfs.convert(nights[1], tmp_path / "a", append=True) as file:
        with pytest.warns(ELFSWarning, match="left out of the export: FLAG_CMD;"):
            elfs.export(QueryWindow(file), out)
        elfs.export(QueryWindow(file).set("time", 1, None), tmp_path / "second.ms")
        assert len(expected_records(out)) == len(file)
    assert_same_sets(tmp_path / "second.ms", nights[1])
    cells = main_cells(out)
    assert column(out, "ANTENNA", "NAME") == ["ea0", "ea1", "ea2", "ea3", "new"]
    assert column(out, "OBSERVATION", "PROJECT") == ["a", "b"]
    assert set(zip(cells["OBSERVATION_ID"], cells["STATE_ID"], strict=True)) == {
        (0, 0),
        (0, 1),
        (1, 2),
        (1, 3),
    }
    due = [one for night in nights for one in expected_records(night).values()]
    assert {one["vis"].tobytes() for one in expected_records(out).values()} == {
        one["vis"].tobytes() for one in due
    }


def test_fits_gets_numbers_from_0_a_window_for_each_tuning_and_scans(tmp_path, out):
    sources = catalogue(["A", "B"], 2, FREQOFF=[[0, 0], [3e6, 4e6]])
    setups, flags = frequency_table([[0, 1e8]], [[1e6, -1e6]]), table("AIPS FG", {"ANTS": [[1, 0]]})
    given = [stations(), stations(PADS + 70, "DEF", EXTVER=2), sources, setups, flags]
    more = {"SOURCE": [1] * 3 + [2] * 3, "BASELINE": [258, 259, 515.01] * 2}
    with elfs.open(converted(night(tmp_path / "a", 0, given, ifs=2, more=more))) as file:
        with pytest.warns(ELFSWarning, match="no place for these tables of the source: AIPS FG"):
            elfs.export(QueryWindow(file), out)
        due = [QueryWindow(file).set("source", n).set("subarray", 1).frequencies for n in (1, 2)]
        count = len(file)
    cells, names = main_cells(out), column(out, "ANTENNA", "NAME")
    assert {
        (names[a], names[b], n)
        for a, b, n in zip(cells["ANTENNA1"], cells["ANTENNA2"], cells["ARRAY_ID"], strict=True)
    } == {("A", "B", 0), ("A", "C", 0), ("E", "F", 1)}
    assert (names[0], len(expected_records(out))) == ("A", 2 * count)
    channels = np.array(column(out, "SPECTRAL_WINDOW", "CHAN_FREQ"))
    for field in (0, 1):
        own = (np.array(cells["FIELD_ID"]) == field) & (np.array(cells["ARRAY_ID"]) == 0)
        np.testing.assert_equal(
            channels[np.unique(np.array(cells["DATA_DESC_ID"])[own])], due[field]
        )
    assert (
        len(set(zip(cells["SCAN_NUMBER"], cells["FIELD_ID"], strict=True)))
        == len(set(cells["SCAN_NUMBER"]))
        > 1
    )
    np.testing.assert_allclose(np.array(cells["SIGMA"]) ** -2, cells["WEIGHT"], 1e-6)


def test_it_appears_whole_or_not_at_all(file, tmp_path, out):
    def stop(*_):
        raise KeyboardInterrupt

    elfs.export(QueryWindow(file).set("spw", 1), out)
    before = fingerprint(out)
    with pytest.raises(ExistingFileError, match="overwrite=True"):
        elfs.export(QueryWindow(file), out)
    with pytest.raises(KeyboardInterrupt):
        elfs.export(QueryWindow(file), out, overwrite=True, progress=stop)
    assert (fingerprint(out), sorted(os.listdir(tmp_path))) == (before, ["a", "a.ms", "out.ms"])
    elfs.export(QueryWindow(file), f"{out}/", overwrite=True)
    assert len(expected_records(out)) == len(file)


def test_only_a_set_is_ever_replaced(file, tmp_path, out):
    out.mkdir()
    (out / "thesis").write_text("precious")
    with pytest.raises(elfs.DeviceError, match="of another kind"):
        elfs.export(QueryWindow(file), out, overwrite=True)
    with pytest.raises(ArgumentError, match="is a folder, so it cannot be written to a stream"):
        elfs.export(QueryWindow(file), io.BytesIO(), format="ms")
    with pytest.raises(ArgumentError, match="holds the file being queried"):
        elfs.export(QueryWindow(file), tmp_path, format="ms", overwrite=True)
    assert (out / "thesis").read_text() == "precious"


def test_an_empty_window_still_makes_a_set(file, out):
    with pytest.warns(elfs.ELFSWarning, match="time=5..6 matches nothing"):
        elfs.export(QueryWindow(file).set("time", 5, 6), out)
    assert (main_cells(out)["TIME"], len(column(out, "ANTENNA", "NAME"))) == ([], 4)


def test_windows_of_one_shape_become_the_ifs_of_uvfits(tmp_path):
    source = simulate_set(tmp_path / "a.ms", [(4, LINEAR), (2, LINEAR), (4, PARALLEL)])
    with elfs.convert(source, tmp_path / "a") as file:
        with pytest.raises(ArgumentError, match=r"set 'spw' to one of 1, 3 \(1 x 4\); 2 \(1 x 2\)"):
            elfs.export(QueryWindow(file), tmp_path / "out.uvfits")
        elfs.export(QueryWindow(file).set("spw", [1, 3]), tmp_path / "out.uvfits")
        due = [
            QueryWindow(file).set("spw", n).set("pol", "YY").sort_by("time").sort_by("baseline")
            for n in (1, 3)
        ]
        with elfs.convert(tmp_path / "out.uvfits", tmp_path / "b") as back:
            found = QueryWindow(back).set("pol", "YY").sort_by("time").sort_by("baseline")
            assert np.array_equal(found.frequencies, np.vstack([one.frequencies for one in due]))
            for name in ("vis", "weight"):
                assert np.array_equal(
                    found.read()[name], np.hstack([one.read()[name] for one in due])
                )
            assert not QueryWindow(back).set("pol", "XY").set("if", 1).read()["weight"].any()


def test_uvw_towards_the_pole_are_turned_to_the_source(tmp_path, out):
    with elfs.open(converted(night(tmp_path / "a")), "r+") as file:
        file.write_header(projection="NCP")
        file.update(QueryWindow(file), u=3.0, v=0.0, w=100.0)  # Mostly along the Earth's axis.
        file.commit()
        elfs.export(QueryWindow(file), out)
    dec = np.radians(40)
    np.testing.assert_allclose(
        main_cells(out)["UVW"], [[3, 100 * np.cos(dec), 100 * np.sin(dec)]] * 6, 1e-6
    )


def test_sources_of_two_equinoxes_go_out_in_j2000(tmp_path, out):
    sources = catalogue(["old", "new"], EPOCH=[1950.0, 2000.0])
    with elfs.open(
        converted(night(tmp_path / "a", 0, [stations(), sources], more={"SOURCE": [1, 2] * 3}))
    ) as file:
        elfs.export(QueryWindow(file), out)
        given = QueryWindow(file).set("source", 1).set("pol", "RR").read()
    old = SkyCoord(30, 40, unit="deg", frame="fk4")
    new = SkyCoord(*column(out, "FIELD", "PHASE_DIR")[0][0], unit="rad", frame="fk5")
    assert new.separation(old.fk5).arcsec < 0.05
    tilt = old.fk5.position_angle(old.directional_offset_by(0, old.dec / 1e4).fk5).rad
    cells = main_cells(out)
    uvw = np.array(cells["UVW"])[np.array(cells["FIELD_ID"]) == 0]
    due = np.sort((given["v"] + 1j * given["u"]) * np.exp(1j * tilt))
    np.testing.assert_allclose(np.sort(uvw[:, 1] + 1j * uvw[:, 0]), due, 1e-5)


def test_a_set_without_states_gets_a_blank_one_beside_another(tmp_path, out):
    nights = [simulate_set(tmp_path / f"{day}.ms", day=day) for day in (0, 1)]
    with opened(nights[0], "", True) as main, opened(nights[0], "STATE", True) as states:
        main.putcol("STATE_ID", [-1] * main.nrows())
        states.query("CAL > 1").copy(str(tmp_path / "none"), deep=True).close()
    shutil.rmtree(nights[0] / "STATE")
    (tmp_path / "none").rename(nights[0] / "STATE")
    with elfs.convert(nights, tmp_path / "a") as file:
        elfs.export(QueryWindow(file), out)
    modes = np.take(column(out, "STATE", "OBS_MODE"), states := main_cells(out)["STATE_ID"])
    assert min(states) == 0
    assert list(dict.fromkeys(modes)) == ["", "CALIBRATE_PHASE", "OBSERVE_TARGET"]


def test_uvfits_lists_only_real_antennas_and_only_in_ascii(tmp_path):
    add_rows(source := simulate_set(tmp_path / "a.ms"), "ANTENNA", [{"POSITION": np.zeros(3)}])
    with opened(source, "FIELD", True) as fields:
        fields.putcell("NAME", 1, "\N{GREEK SMALL LETTER ETA} Car")
    with elfs.convert(source, tmp_path / "a") as file:
        elfs.export(QueryWindow(file), tmp_path / "out.uvfits")
    hdus = hdus_of(tmp_path / "out.uvfits")
    assert list(hdus["AIPS AN"].data["ANNAME"]) == ["ea0", "ea1", "ea2", "ea3"]
    assert hdus["AIPS SU"].data["SOURCE"][0] == r"\u03b7 Car"


def test_the_command_shows_records_of_several_shapes(file, capsys):
    assert main(["query", file.path, "--limit", "200", "--sort-by", "time"]) == 0
    titles, *rows = (re.split(" {2,}", one.strip()) for one in capsys.readouterr().out.splitlines())
    assert {"1", "2", "3", "4"} == {row[titles.index("spw")] for row in rows}
