"""Exports against AIPS Memo 117, and against what CASA and Difmap demand beyond it."""

import re

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import TETE, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers

import elfs
from elfs import QueryWindow
from elfs.cli import main
from tests.fits_fixtures import MIDNIGHT, header, pad, table, uvfits
from tests.observations import (
    PADS,
    VLA,
    catalogue,
    converted,
    correlated,
    exported,
    hdus_of,
    night,
    stations,
)
from tests.support import real_files

# In a form, n stands for the number of IFs.
COLUMNS = {
    "AIPS AN": "ANNAME:8A STABXYZ:3D ORBPARM:0D NOSTA:1J MNTSTA:1J STAXOF:1E POLTYA:1A POLAA:1E "
    "POLCALA:2nE POLTYB:1A POLAB:1E POLCALB:2nE",
    "AIPS FQ": "FRQSEL:1J IF_FREQ:1nD CH_WIDTH:1nE TOTAL_BANDWIDTH:1nE SIDEBAND:1nJ",
    "AIPS SU": "ID._NO.:1J SOURCE:16A QUAL:1J CALCODE:4A IFLUX:1nE QFLUX:1nE UFLUX:1nE VFLUX:1nE "
    "FREQOFF:1nD BANDWIDTH:1D RAEPO:1D DECEPO:1D EPOCH:1D RAAPP:1D DECAPP:1D LSRVEL:1nD "
    "RESTFREQ:1nD PMRA:1D PMDEC:1D",
    "AIPS NX": "TIME:1D TIME_INTERVAL:1E SOURCE_ID:1J SUBARRAY:1J FREQ_ID:1J "
    "START_VIS:1J END_VIS:1J",
}
KEYWORDS = {
    "AIPS AN": {
        float: "ARRAYX ARRAYY ARRAYZ GSTIA0 DEGPDY FREQ POLARX POLARY UT1UTC DATUTC",
        str: "RDATE TIMSYS TIMESYS ARRNAM XYZHAND FRAME POLTYPE",
        int: "EXTVER NUMORB NO_IF NOPCAL FREQID",
    },
    "AIPS FQ": {int: "NO_IF"},
    "AIPS SU": {int: "NO_IF FREQID", str: "VELDEF VELTYP"},
    "AIPS NX": {},
}


def assert_conforms(path):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        head, groups = hdus[0].header, hdus[0].data
        names = [head[f"PTYPE{n + 1}"] for n in range(head["PCOUNT"])]
        assert names[names.index("DATE") :][:3].count("DATE") == names.count("DATE") == 2
        assert ("SOURCE" in names) == ("AIPS SU" in hdus)
        assert ("BASELINE" in names) != ("ANTENNA1" in names)
        assert {"AIPS AN", "AIPS FQ", *["AIPS NX"] * bool(head["GCOUNT"])} <= {
            one.name for one in hdus
        }
        for hdu in (one for one in hdus if one.name in COLUMNS):
            _assert_table_conforms(hdu, head["NAXIS5"])
        antennas = hdus["AIPS AN"]
        assert (antennas.header["RDATE"], antennas.data["NOSTA"].min() > 0) == (
            head["DATE-OBS"],
            True,
        )
        if head["GCOUNT"]:
            _assert_indexed(groups, hdus["AIPS NX"].data, Time(head["DATE-OBS"]).jd)


def _assert_table_conforms(hdu, bands):
    assert hdu.header.get("NO_IF", bands) == bands
    for kind, keywords in KEYWORDS[hdu.name].items():
        assert {key: type(hdu.header.get(key)) for key in keywords.split()} == dict.fromkeys(
            keywords.split(), kind
        )
    for title, repeat, per_if, letter in re.findall(r"(\S+):(\d+)(n?)(\w)", COLUMNS[hdu.name]):
        form = hdu.columns[title.replace("_", " ")].format
        least = int(repeat) * (bands if per_if else 1)
        assert form.format == letter, title
        assert form.repeat >= least if least > 1 and letter == "A" else form.repeat == least, title


def _assert_indexed(groups, scans, midnight):
    """Every row is in one scan of its own source and subarray."""
    times, owned = groups.par("DATE") - midnight, np.zeros(len(groups), int)
    sources = groups.par("SOURCE") if "SOURCE" in groups.parnames else np.ones(len(groups))
    is_packed = "BASELINE" in groups.parnames
    subarrays = (
        np.rint(groups.par("BASELINE") % 1 * 100) + 1 if is_packed else groups.par("SUBARRAY")
    )
    for scan in scans:
        rows = np.arange(scan["START VIS"] - 1, scan["END VIS"])
        rows = rows[(sources[rows] == scan["SOURCE ID"]) & (subarrays[rows] == scan["SUBARRAY"])]
        assert abs(times[rows] - scan["TIME"]).max() <= scan["TIME INTERVAL"] / 2 + 1e-7
        owned[rows] += 1
    assert (owned == 1).all()


@pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")
@pytest.mark.parametrize("name", real_files())
def test_real_files_export_whole_tables(data, tmp_path, name):
    elfs.convert(data / "visibilities" / name, tmp_path / "a").close()
    assert_conforms(exported(tmp_path / "a"))
    assert_conforms(exported(tmp_path / "a", if_=0, channel=(0, 2)))


def test_simulated_and_bare_files_get_whole_tables(tmp_path):
    elfs.simulate_uvfits(tmp_path / "simulated", 40, channels=2, antennas=300, polarizations=1)
    with fits.open(tmp_path / "simulated") as hdus:
        for hdu in hdus[1:]:
            _assert_table_conforms(hdu, 1)
    assert_conforms(exported(converted(uvfits(tmp_path / "bare", [("UU", [0, 1])]))))
    assert_conforms(exported(converted(correlated(tmp_path / "idi"))))
    with pytest.warns(elfs.ELFSWarning, match="no records to export"):
        assert_conforms(exported(converted(night(tmp_path / "a")), time=9))


def test_the_simulation_is_indexed(observation):
    assert_conforms(observation.with_suffix(".uvfits"))
    assert len(fits.getdata(observation.with_suffix(".uvfits"), "AIPS NX")) == 31


@pytest.mark.parametrize("memory", ["64KiB", "64MiB"])
def test_scans_end_at_a_pause_or_another_source(tmp_path, memory):
    seconds = np.r_[0:3000:10, 3400:6000:10]
    more = {"DATE": np.repeat(seconds, 2) / 86400, "BASELINE": np.tile([258, 258.01], len(seconds))}
    more |= {"UU": 0, "SOURCE": np.c_[1 + (seconds // 1000 == 1), 0 * seconds + 2].ravel()}
    path = converted(night(tmp_path / "a", 0, [stations(), catalogue(["A", "B"])], more=more))
    with elfs.open(path, memory=memory) as file:
        elfs.export(QueryWindow(file), tmp_path / "out.uvfits")
    assert_conforms(tmp_path / "out.uvfits")
    scans = fits.getdata(tmp_path / "out.uvfits", "AIPS NX")
    found = zip(
        scans["SUBARRAY"], scans["SOURCE ID"], np.rint(scans["TIME INTERVAL"] * 86400), strict=True
    )
    assert list(found) == [
        (1, 1, 1000),
        (2, 2, 3000),
        (1, 2, 1000),
        (1, 1, 1000),
        (1, 1, 2600),
        (2, 2, 2600),
    ]


@pytest.mark.parametrize("name", ["vlba_3c279_aips", "vlba_j1033_8if", "vlba_mojave"])
def test_the_scans_of_the_source_stay(data, tmp_path, name):
    elfs.convert(source := data / "visibilities" / f"{name}.uvfits", tmp_path / "a").close()
    ours, theirs = (fits.getdata(one, "AIPS NX") for one in (exported(tmp_path / "a"), source))
    for title in ("START VIS", "END VIS"):
        np.testing.assert_array_equal(ours[title], theirs[title])


@pytest.mark.parametrize(("scale", "leaps"), [("UTC", 0), ("IAT", 37)])
@pytest.mark.parametrize("stated", [None, 0.0, 12.0])
def test_sidereal_time_is_computed_where_it_is_missing_or_of_another_day(
    tmp_path, scale, leaps, stated
):
    path = converted(night(tmp_path / "a", 0, [stations(GSTIA0=stated, TIMSYS=scale)]))
    cards = hdus_of(exported(path))["AIPS AN"].header
    midnight = Time(MIDNIGHT, -leaps / 86400, format="jd", scale="ut1")
    midnight.delta_ut1_utc = 0
    expected = midnight.earth_rotation_angle("tio").deg + 4612.16 * 0.2315 / 3600
    assert cards["GSTIA0"] == pytest.approx(expected, abs=0.005)  # Within the nutation.
    assert (cards["TIMSYS"], cards["DATUTC"]) == (scale, leaps)


@pytest.mark.parametrize(("equinox", "frame"), [(2000.0, "fk5"), (1950.0, "fk4"), (2015.0, "fk5")])
@pytest.mark.filterwarnings("ignore:CASA refuses a table of sources")
def test_apparent_positions_are_computed(tmp_path, equinox, frame):
    tables = [stations(), catalogue(["A"], EPOCH=[equinox])]
    out = hdus_of(exported(converted(night(tmp_path / "a", 0, tables, more={"SOURCE": 1}))))
    start = "B" if frame == "fk4" else "J"
    position = SkyCoord(30, 40, unit="deg", frame=frame, equinox=f"{start}{equinox}")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        seen = position.transform_to(TETE(obstime=Time(MIDNIGHT, format="jd", scale="tt")))
    (row,) = out["AIPS SU"].data
    found = SkyCoord(row["RAAPP"], row["DECAPP"], unit="deg", frame=seen.frame)
    assert found.separation(seen) < 1 * units.arcsec
    assert (out[0].header["EPOCH"], out[0].header["RADESYS"]) == (equinox, frame.upper())


@pytest.mark.parametrize("cards", [{"EPOCH": 1950.0}, {"EQUINOX": 1950.0}, {"EQUINOX": "B1950"}])
def test_the_equinox_is_read_under_any_name(tmp_path, cards):
    head = hdus_of(exported(converted(night(tmp_path / "a", **{"EPOCH": None} | cards))))[0].header
    assert (head["EPOCH"], head["EQUINOX"], head["RADESYS"]) == (1950, 1950, "FK4")


def test_fits_idi_brings_its_feeds_mounts_and_sources(tmp_path):
    feeds = {"ANTENNA_NO": [2, 1], "ARRAY": [1, 1], "POLTYA": [b"X", b"R"], "POLTYB": [b"Y", b"L"]}
    feeds |= {"POLAA": [[5.0, 5], [0, 0]], "POLAB": [[95.0, 95], [0, 0]]}
    feeds |= {"POLCALA": np.arange(8.0).reshape(2, 4)}
    sources = {"SOURCE_ID": [1], "SOURCE": [b"S"], "CALCODE": [b"V"], "QUAL": [3], "RAEPO": [9.0]}
    sources |= {"DECEPO": [8.0], "EQUINOX": [b"1950.0B"], "EPOCH": [2023.1], "IFLUX": [[2.0, 3]]}
    sources |= {"SYSVEL": [[1e3, 2e3]], "VELTYP": [b"LSR"], "VELDEF": [b"RADIO"]}
    tables = table("ANTENNA", feeds, [("POLTYPE", "APPROX")]), table("SOURCE", sources)
    out = hdus_of(exported(converted(correlated(tmp_path / "a", *tables, SOURCE_ID=[1, 1])), if_=1))
    antennas, (source,) = out["AIPS AN"].data, out["AIPS SU"].data
    np.testing.assert_allclose(antennas["STABXYZ"], PADS[:2], rtol=1e-15)
    found = [antennas[title].tolist() for title in ("MNTSTA", "POLTYB", "POLAB", "POLCALA")]
    assert found == [[1, 4], ["L", "Y"], [0, 95], [[6, 7], [2, 3]]]
    assert (out["AIPS AN"].header["POLTYPE"], out["AIPS AN"].header["ARRAYX"]) == ("APPROX", 0)
    titles = "CALCODE", "QUAL", "EPOCH", "IFLUX", "LSRVEL"
    assert [source[title] for title in titles] == ["V", 3, 1950, 3, 2e3]
    assert (out["AIPS SU"].header["VELTYP"], out["AIPS SU"].header["VELDEF"]) == ("LSR", "RADIO")


def test_an_antenna_table_keeps_all_that_it_said(tmp_path):
    more = {"SEFD": [10.0, 20, 30], "ORBPARM": np.arange(18.0).reshape(3, 6), "MNTSTA": [0, 2, 6]}
    more |= {"DIAMETER": np.float32([25, 10, 3]), "BEAMFWHM": np.float32([[1, 2]] * 3)}
    centre = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), VLA.tolist(), strict=True))
    keywords = centre | {
        "POLARX": 0.1,
        "UT1UTC": -0.02,
        "NUMORB": 6,
        "P_REFANT": 2,
        "P_DIFF02": 7.0,
    }
    source = night(
        tmp_path / "a", 0, [stations(PADS - VLA, ["A", "B", "OUT"], more=more, **keywords)], ifs=2
    )
    ours, theirs = (hdus_of(one)["AIPS AN"] for one in (exported(converted(source)), source))
    assert {key: ours.header[key] for key in (*keywords, "GSTIA0")} == keywords | {"GSTIA0": 154.59}
    assert list(ours.data["ANNAME"]) == ["A", "B", "OUT"]
    for title in (*more, "STABXYZ"):
        np.testing.assert_allclose(ours.data[title], theirs.data[title], atol=1e-8)


@pytest.mark.parametrize(("unit", "metres"), [("METERS", 1), ("NANOSEC", 0.299792458)])
def test_an_ascii_antenna_table_gives_names_and_positions(tmp_path, unit, metres):
    cards = [("XTENSION", "TABLE"), ("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", 71), ("NAXIS2", 3)]
    cards += [("PCOUNT", 0), ("GCOUNT", 1), ("TFIELDS", 5), ("EXTNAME", "AIPS AN")]
    columns = [("ANT NO.", "I3", 1), ("STATION", "A8", 4)]
    columns += [(f"L{axis}", "D20.10", 12 + 20 * at) for at, axis in enumerate("XYZ")]
    for n, (title, form, start) in enumerate(columns, 1):
        cards += [
            (f"TTYPE{n}", title),
            (f"TFORM{n}", form),
            (f"TBCOL{n}", start),
            (f"TUNIT{n}", unit),
        ]
    rows = (
        f"{n:3}{f'N{n}':8}{x:20.6f}{y:20.6f}{z:20.6f}"
        for n, (x, y, z) in enumerate(PADS / metres, 1)
    )
    path = converted(night(tmp_path / "a", 0, [header(cards) + pad("".join(rows).encode(), b" ")]))
    assert_conforms(out := exported(path, antenna="N2"))
    assert len(hdus_of(out)[0].data) == 4
    np.testing.assert_allclose(hdus_of(out)["AIPS AN"].data["STABXYZ"], PADS, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "ra", "code"), [("B", 31.0, "b"), ("C", 77.0, None), ("B", 0.5, None)]
)
def test_rows_that_name_no_source_are_of_the_headers_object(tmp_path, name, ra, code):
    tables = [stations(), catalogue(["A", "B"], CALCODE=[b"a", b"b"])]
    out = hdus_of(
        exported(converted(night(tmp_path / "a", 0, tables, ra=ra, OBJECT=name)), source=name)
    )
    assert (out[0].header["OBJECT"], out[0].header["CRVAL6"], len(out[0].data)) == (name, ra, 6)
    assert (out["AIPS SU"].data["CALCODE"][0] if "AIPS SU" in out else None) == code


def test_the_stokes_axis_has_no_gaps_and_the_instrument_a_name(tmp_path):
    out = hdus_of(exported(converted(night(tmp_path / "a", pols=4)), pol=["RR", "RL"]))[0]
    assert [out.header[key] for key in ("NAXIS3", "CDELT3", "INSTRUME")] == [3, -1, "VLBA"]
    assert out.data.data[0, 0, 0, 0, 0, :, 2].tolist() == [3, 0, 9]


def test_numbers_count_from_1(tmp_path):
    tables = [stations(numbers=(0, 1, 2)), catalogue(["A"], **{"ID. NO.": [0]})]
    more = {"BASELINE": [1, 2, 258] * 2, "SOURCE": 0}
    assert_conforms(out := exported(converted(night(tmp_path / "a", 0, tables, more=more))))
    groups = hdus_of(out)[0].data
    assert (groups.par("BASELINE")[:3].tolist(), groups.par("SOURCE")[0]) == ([258, 259, 515], 1)


@pytest.mark.parametrize(
    ("bitpix", "cards"), [(16, {}), (32, {"BSCALE": 0.01}), (-32, {"BSCALE": 3.0})]
)
def test_data_go_out_in_single_precision(tmp_path, bitpix, cards):
    rows = [("UU", [30001, 7], 1e-9 / 3, 0.0), ("DATE", [30001, 9], 1 / 30011, MIDNIGHT)]
    path = converted(uvfits(tmp_path / "a", rows, bitpix=bitpix, cards=cards.items()))
    out = hdus_of(exported(path))[0]
    assert out.header["BITPIX"] == -32
    np.testing.assert_allclose(
        out.data.par("UU"), np.array([7, 30001]) * 1e-9 / 3, rtol=1e-7 if bitpix < 0 else 1e-13
    )
    with elfs.convert(exported(path), tmp_path / "again") as again:
        times = QueryWindow(again).sort_by("time").read()["time"]
    np.testing.assert_allclose(times, np.array([9, 30001]) / 30011, atol=1e-13, rtol=0)


def test_double_data_stay_double_unless_single_is_asked_for(tmp_path, capsys):
    path = converted(night(tmp_path / "a", bitpix=-64))
    with pytest.warns(elfs.ELFSWarning, match="CASA needs single precision.*--single"):
        assert_conforms(out := exported(path))
    assert hdus_of(out)[0].header["BITPIX"] == -64
    for command in (["export", str(path)], ["query", str(path), "--output"]):
        assert main([*command, str(out), "--single", "--overwrite"]) == 0
        assert (hdus_of(out)[0].header["BITPIX"], "CASA" in capsys.readouterr().err) == (-32, False)
    with elfs.open(path) as file, pytest.raises(elfs.ArgumentError, match="option of UVFITS"):
        elfs.export(QueryWindow(file), tmp_path / "out.csv", single=True)


@pytest.mark.parametrize("day", [1.36e9, -2e6])
def test_an_impossible_date_is_named_and_can_be_corrected(tmp_path, day):
    path = converted(correlated(tmp_path / "a", day=day))
    for keys in ({}, {"time": "2023-02-25"}):
        with pytest.raises(elfs.ArgumentError, match="is in no calendar"):
            exported(path, **keys)
    with elfs.open(path, "r+") as file:
        file.write_header(reference_jd=MIDNIGHT)
    assert_conforms(exported(path, time="2023-02-25"))


@pytest.mark.parametrize(
    ("stated", "origin", "scale"),
    [("IAT", "", "TAI"), (None, "", "UTC"), (None, "AIPS 15JUL95", "TAI")],
)
def test_a_fits_table_says_its_time_scale(tmp_path, stated, origin, scale):
    path = converted(night(tmp_path / "a", 0, [stations(TIMSYS=stated)], ORIGIN=origin))
    with elfs.open(path) as file:
        elfs.export(QueryWindow(file).columns("time"), tmp_path / "out.fits")
    assert fits.getheader(tmp_path / "out.fits", 1)["TIMESYS"] == scale


def test_history_goes_along_but_not_what_aips_would_obey(tmp_path):
    cards = [("HISTORY", "UVFLG by the observer"), ("HISTORY", "AIPS WTSCAL = 2.0")]
    out = hdus_of(exported(converted(uvfits(tmp_path / "a", [("UU", 0)], cards=cards))))[0]
    assert list(out.header["HISTORY"]) == [
        cards[0][1],
        "Exported by ELFS",
        "AIPS SORT ORDER = 'TB'",
    ]
    assert out.data.data.ravel().tolist() == [1, 2, 6]


@pytest.mark.parametrize("exclude", [(), ["VV"]])
@pytest.mark.parametrize("rows", [slice(None), slice(1, None), [1]], ids=str)
def test_groups_in_memory_keep_their_scaling(tmp_path, exclude, rows):
    given = [("UU", [3, 5], 0.5, 0.0), ("DATE", [0.25, 0.5], 1.0, MIDNIGHT)]
    source = uvfits(tmp_path / "a", given, cards=[("BSCALE", 10.0)])
    with fits.open(source) as hdus:
        groups = hdus[0].data[rows]
        with elfs.convert(groups, tmp_path / "out", axes=["UU"], exclude=exclude) as file:
            last = QueryWindow(file).sort_by("UU").read()[-1]
    assert (last["UU"], last["DATE"], last["DATA"].ravel().tolist()) == (
        2.5,
        MIDNIGHT + 0.5,
        [40, 50, 60],
    )
