"""Flag and calibration tables, which go out with the data or are named."""

import numpy as np
import pytest
from astropy.io import fits

import elfs
from elfs.testing import RecordFileSuite, survives_mutation
from tests.fits_fixtures import table, with_cards
from tests.observations import catalogue, converted, correlated, exported, hdus_of, night, stations


def flags(*commands, version=1):
    """Each command is what differs from flagging everything for ever."""
    usual = {"SOURCE": 0, "SUBARRAY": 0, "FREQ ID": -1, "ANTS": [0, 0], "TIME RANGE": [0.0, 9999]}
    usual |= {"IFS": [0, 0], "CHANS": [0, 0], "PFLAGS": 0b11110000, "REASON": b"rain"}
    types = {"TIME RANGE": "f4", "PFLAGS": "u1", "REASON": "S24"}
    columns = {
        t: np.array([(usual | one)[t] for one in commands], types.get(t, "i4")) for t in usual
    }
    return with_cards(table("AIPS FG", columns, [("EXTVER", version)]), 0, TFORM8="4X")


def gains(kind="CL", version=1, values=2, keywords=(), time=0.25, delay=1e-9):
    """For three antennas on each of two sources. Each value is its own index."""
    ones = np.ones(6, "i4")
    columns = {"TIME": time * ones, "SOURCE ID": np.int32([1, 1, 1, 2, 2, 2])}
    columns |= {"ANTENNA NO.": np.int32([1, 2, 3] * 2), "SUBARRAY": ones, "FREQ ID": ones}
    columns |= {"GEODELAY": np.ones((6, 2)), "REFANT 1": np.full((6, 2), 3, "i4")}
    columns["DELAY 1"] = np.full((6, 2), delay, "f4")
    columns["REAL1"] = np.arange(6 * values, dtype="f4").reshape(6, values)
    cards = [("EXTVER", version), ("NO_IF", 2), ("NO_ANT", 3), ("NO_POL", 2), *keywords]
    return table(f"AIPS {kind}", columns, cards)


def observed(path, *tables, day=0, names="ABC", sources="PQ"):
    positions = {"RAEPO": [float(ord(name)) for name in sources]}
    described = [
        stations(names=names, places=np.zeros((3, 3)), RDATE=""),
        catalogue(list(sources), 2, **positions),
    ]
    return night(
        path, day, [*described, *tables], ifs=2, pols=4, more={"SOURCE": [1, 1, 1, 2, 2, 2]}
    )


def test_flags_are_trimmed_to_the_window(tmp_path):
    commands = [
        {"CHANS": [3, 6]},
        {"CHANS": [1, 2]},
        {"CHANS": [8, 0], "IFS": [1, 2]},
        {"IFS": [1, 1]},
    ]
    commands += [{"SOURCE": 1}, {"SOURCE": 2, "ANTS": [3, 0]}, {"TIME RANGE": [0.2, 0.3]}]
    commands += [{"PFLAGS": 0b10000000}, {"PFLAGS": 0b01000000, "REASON": b"LL"}]
    path = converted(observed(tmp_path / "a", flags(*commands)))
    out = hdus_of(exported(path, channel=(3, 7), if_=1, source="Q", pol="LL"))["AIPS FG"].data
    assert out["CHANS"].tolist() == [[1, 3], [5, 0], [0, 0], [0, 0]]
    assert out["IFS"].tolist() == [[0, 0], [1, 1], [0, 0], [0, 0]]
    assert (out["SOURCE"].tolist(), out["ANTS"][2].tolist()) == ([0, 0, 2, 0], [3, 0])
    assert (out["REASON"][3], out["PFLAGS"][:, 0].all()) == ("LL", True)


def test_the_flags_of_one_night_do_not_reach_another(tmp_path):
    first = observed(tmp_path / "a", flags({"ANTS": [3, 0]}), flags({"ANTS": [1, 0]}, version=2))
    command = {"ANTS": [1, 2], "SOURCE": 1, "TIME RANGE": [0.25, 0.3]}
    second = observed(tmp_path / "b", flags(command), day=1000, names="CBA", sources="QP")
    path = converted(first, second)
    with pytest.warns(elfs.ELFSWarning, match="left out of the export: AIPS FG$"):
        out = hdus_of(exported(path))["AIPS FG"].data
    assert (out["ANTS"].tolist(), out["SOURCE"].tolist()) == ([[1, 0], [3, 2]], [0, 2])
    np.testing.assert_allclose(out["TIME RANGE"], [[0.25, 0.5], [1000.25, 1000.3]], atol=1e-4)
    assert out["TIME RANGE"][1, 0] <= 1000.25 < 1000.3 <= out["TIME RANGE"][1, 1].astype(float)
    alone = hdus_of(exported(path, time=(900, None)))["AIPS FG"].data
    np.testing.assert_array_equal(alone["TIME RANGE"], np.float32([[0.25, 0.3]]))


def test_the_flags_and_temperatures_of_fits_idi_become_those_of_aips(tmp_path):
    rows = {"SOURCE_ID": [0, 0], "ARRAY": [1, 1], "ANTS": [[2, 0], [1, 2]], "FREQID": [0, 1]}
    rows |= {"TIMERANG": [[0.2, 0.3], [0, 1]], "BANDS": [[0, 1], [1, 1]], "CHANS": [[2, 4], [0, 0]]}
    rows |= {
        "PFLAGS": [[0, 1, 0, 0], [1, 1, 1, 1]],
        "REASON": [b"slew", b"rfi"],
        "SEVERITY": [0, 0],
    }
    warmth = {"TIME": [0.25], "SOURCE_ID": [1], "ANTENNA_NO": [2], "ARRAY": [1], "FREQID": [1]}
    warmth = table("SYSTEM_TEMPERATURE", warmth | {"TSYS_1": [[40.0, 50]]}, [("NO_BAND", 2)])
    path = converted(correlated(tmp_path / "a", table("FLAG", rows), warmth))
    out = hdus_of(exported(path))["AIPS FG"].data
    assert (out["IFS"].tolist(), out["CHANS"][0].tolist()) == ([[2, 2], [1, 2]], [2, 4])
    assert out["PFLAGS"].tolist() == [[False, True, False, False], [True] * 4]
    out = hdus_of(exported(path, if_=1))["AIPS TY"]
    assert out.columns.names == [
        "TIME",
        "SOURCE ID",
        "ANTENNA NO.",
        "SUBARRAY",
        "FREQ ID",
        "TSYS 1",
    ]
    assert (out.data["TSYS 1"].tolist(), out.header["NO_IF"]) == ([50], 1)


def test_calibration_follows_the_numbers_and_the_ifs(tmp_path):
    tables = (
        gains(),
        gains(version=2),
        gains("SN"),
        gains("BP", values=16, keywords=[("NO_CHAN", 8)]),
    )
    second = observed(tmp_path / "b", *tables, day=3, names="CBD", sources="QR")
    path = converted(observed(tmp_path / "a"), second)
    out = hdus_of(exported(path, time=(3, 4), source="R", if_=1, channel=(5, 6)))
    for version in (1, 2):
        rows, cards = out["AIPS CL", version].data, out["AIPS CL", version].header
        assert (rows["ANTENNA NO."].tolist(), rows["REAL1"].tolist()) == ([3, 2, 4], [7, 9, 11])
        assert [rows[0][title] for title in ("TIME", "SOURCE ID", "REFANT 1")] == [0.25, 3, 4]
        assert (cards["NO_IF"], cards["NO_ANT"], rows["GEODELAY"].shape) == (1, 4, (3, 2))
    assert out["AIPS SN"].data["SOURCE ID"].tolist() == [0, 0, 0, 3, 3, 3]
    assert (out["AIPS BP"].data["REAL1"][0].tolist(), out["AIPS BP"].header["NO_CHAN"]) == (
        [13, 14],
        2,
    )
    # Delays turn the phase about the reference channel, which therefore stays where it was.
    assert (out[0].header["CRVAL4"], out[0].header["CRPIX4"]) == (1.5e9, -4)


def test_the_reference_moves_into_the_band_if_no_delay_holds_it(tmp_path):
    out = hdus_of(exported(converted(observed(tmp_path / "a", gains(delay=0))), channel=6))
    assert (out[0].header["CRVAL4"], out["AIPS AN"].header["FREQ"]) == (1406e6, 1406e6)
    assert len(out["AIPS CL"].data) == 6


def test_the_tables_of_several_nights_are_joined_or_named(tmp_path):
    first = observed(tmp_path / "a", gains(), gains("SN"), gains("TY"), table("NOTES", {"A": [1]}))
    path = converted(first, observed(tmp_path / "b", gains(), gains(version=2, time=0.5), day=-2))
    with pytest.warns(elfs.ELFSWarning, match="left out of the export: NOTES, AIPS CL, AIPS SN$"):
        out = hdus_of(exported(path))
    assert out["AIPS CL"].data["TIME"].tolist() == [0.5] * 6 + [2.25] * 6
    assert out["AIPS TY"].data["TIME"].tolist() == [2.25] * 6


@pytest.mark.parametrize(
    ("kept", "keys"),
    [
        (gains("XX"), {"if_": 0}),
        (gains("SN"), {"pol": "LL"}),
        (
            gains("BP", values=16, keywords=[("NO_CHAN", 8), ("BP_TYPE", "CHEBSHEV")]),
            {"channel": 1},
        ),
    ],
    ids=["unknown", "hand", "polynomial"],
)
def test_a_table_that_would_be_false_is_left_out(tmp_path, kept, keys):
    path = converted(observed(tmp_path / "a", kept))
    name = hdus_of(exported(path))[-1].name
    with pytest.warns(elfs.ELFSWarning, match=f"left out of the export: {name}$"):
        assert name not in hdus_of(exported(path, **keys))


@pytest.mark.parametrize("name", ["vla_fitab_compressed_su.uvtab", "vla_fitab_zerowidth.uvtab"])
def test_real_tables_go_out_as_they_came(data, tmp_path, name):
    elfs.convert(source := data / "visibilities" / name, tmp_path / "a").close()
    out, compared = hdus_of(exported(tmp_path / "a")), 0
    with fits.open(source) as hdus:
        for hdu in (one for one in hdus[1:] if one.name[5:] not in "AN FQ SU NX UV"):
            ours = out[hdu.name, hdu.ver]
            assert (ours.columns.names, ours.columns.formats) == (
                hdu.columns.names,
                hdu.columns.formats,
            )
            for title in hdu.columns.names:
                np.testing.assert_array_equal(
                    ours.data[title], hdu.data[title], f"{hdu.name} {title}"
                )
            compared += 1
    assert compared >= 2


@pytest.mark.proof
@pytest.mark.parametrize("form", ["uvfits", "idi"])
def test_mutated_tables_export_or_are_refused(tmp_path, form):
    shifts = table("AIPS FO", {"TIME": [0.2, 0.5], "DOPOFF": [[1.0, 2], [3, 4]]})
    index = table("AIPS NX", {"TIME": [0.25], "TIME INTERVAL": [0.1], "SUBARRAY": [1]})
    feeds = table("ANTENNA", {"ANTENNA_NO": [1], "POLTYA": [b"X"], "POLCALA": np.ones((1, 4))})
    sources = table("SOURCE", {"SOURCE_ID": [1], "SOURCE": [b"S"], "FREQOFF": [[1.0, 2]]})
    commands = table("FLAG", {"TIMERANG": [[0.0, 1]], "BANDS": [[0, 1]], "PFLAGS": [[1, 0, 1, 1]]})
    tones = table("PHASE-CAL", {"FREQID": [1], "PC_FREQ_1": [[1599e6, 1609e6]]})
    path = (
        observed(tmp_path / "a", flags({}), gains(), shifts, index)
        if form == "uvfits"
        else correlated(tmp_path / "a", feeds, sources, commands, tones, sidebands=(-1, 1))
    )
    content = path.read_bytes()

    def use(mutant):
        path.write_bytes(mutant)
        exported(converted(path, path), if_=1, channel=(1, 5))
        exported(converted(path))

    places = [at for at, byte in enumerate(content) if byte not in b" \0"]
    assert survives_mutation(content, use, places, 150 * RecordFileSuite.effort)
