"""CASA, pyuvdata and ehtim find in an export what they find in its source, and what ELFS holds."""

import re

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.fits_fixtures import frequency_table, on_day, table, with_cards
from tests.observations import (
    LIGHT,
    PADS,
    VLA,
    catalogue,
    converted,
    correlated,
    exported,
    night,
    stations,
)
from tests.readers.judging import ORIGIN, PROGRAMS, RefusalError, assert_same_samples, samples_of
from tests.support import ROOT, real_files

pytestmark = [pytest.mark.proof, pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")]

SIMULATED = "simulate_uvfits"
REFUSALS = {
    "Stokes": "Stokes I cannot be decomposed|STOKES field not in expected",
    "spectra": "shape mismatch",
    "empty": "Unhandled extension type|zero-size array|STOKES field not in expected",
}
# CASA takes the UTC of these for TAI, as they spell the keyword TIMESYS.
MISDATED_BY_CASA = "eht_m87_2017.uvfits", "mwa_1061316296_pyuvdata.uvfits"


def documented(name):
    """What the manual's table says of a file, by program."""
    (row,) = re.findall(rf"^\| `{name}` \|.*", (ROOT / "docs" / "exporting.md").read_text(), re.M)
    return dict(zip(PROGRAMS, (cell.strip() for cell in row.split("|")[-4:-1]), strict=True))


@pytest.fixture
def source(request, name, tmp_path):
    if name != SIMULATED:
        return request.getfixturevalue("data") / "visibilities" / name
    elfs.simulate_uvfits(tmp_path / "simulated.uvfits", 12, channels=5, antennas=6)
    return tmp_path / "simulated.uvfits"


def trimmed(file):
    """The later times, the first two polarizations, the last IF and the inner channels."""
    window, (ifs, channels) = QueryWindow(file), file.dtype["vis"].shape
    times = np.unique(window.read()["time"])
    if len(times) > 1:
        window.set("time", times[np.diff(times)[: len(times) // 2 + 1].argmax() + 1], None)
    window.set("pol", file.header["polarizations"][:2]).set("if", ifs - 1)
    return window.set("channel", 1, channels - 2) if channels > 2 else window


def within(samples, truth, program):
    """Those of a whole observation that a trimmed window has."""
    is_kept = samples["time"] > truth["time"].min() - 1e-3
    if (
        program == "ehtim"
    ):  # It has been told which IF and channels to read, and always gives four hands.
        return samples[is_kept & (samples["pol"] >= -2)]
    half = abs(samples["width"]) / 2
    is_kept &= (
        abs(samples["frequency"] - truth["frequency"].mean())
        < np.ptp(truth["frequency"]) / 2 + half
    )
    return samples[is_kept & np.isin(samples["pol"], truth["pol"])]


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("name", [*real_files(), SIMULATED])
def test_whole_trimmed_and_appended_exports(read, source, name, program, tmp_path):
    said, out = documented(name)[program], tmp_path / "out.uvfits"
    originals = [on_day(source, day, tmp_path) for day in (0, 3)]
    for kind in ("whole", "trimmed", "appended"):
        with elfs.open(converted(*originals[: 1 + (kind == "appended")])) as file:
            window = trimmed(file) if kind == "trimmed" else QueryWindow(file)
            elfs.export(window, out, overwrite=True, single=program == "casa")
            truth, (ifs, channels) = samples_of(window), file.dtype["vis"].shape
        if said.startswith("no") and (said, kind) != ("no: spectra", "trimmed"):
            with pytest.raises(RefusalError, match=REFUSALS[said.removeprefix("no: ")]):
                read(program, out)
            continue
        found = read(program, out)
        if program == "ehtim":
            _assert_among(found, truth)
        else:
            assert_same_samples(found, truth, ORIGIN, rounded=program == "casa")
        if said == "same":
            kept = {"IF": [ifs - 1], "channel": list(range(channels))[1:-1] or [0]}
            options = kept if (program, kind) == ("ehtim", "trimmed") else {}
            own = originals if kind == "appended" else [source]
            expected = np.concatenate([read(program, one, **options) for one in own])
            if kind == "trimmed":
                expected, found = (within(one, truth, program) for one in (expected, found))
            _assert_as_the_original(found, expected, name, program, kind)
        else:
            assert said in ("yes", "no: spectra")


def _assert_as_the_original(found, expected, name, program, kind):
    if program == "casa" and name in MISDATED_BY_CASA:
        assert (set(found["time_scale"]), set(expected["time_scale"])) == ({b"UTC"}, {b"TAI"})
        expected["time_scale"] = found["time_scale"]
    if (program, kind) == ("ehtim", "trimmed") and not np.allclose(
        found["frequency"][0], expected["frequency"][0], 1e-9
    ):
        expected["frequency"] = found["frequency"]  # It gives the first IF's, whichever it read.
    assert_same_samples(found, expected)


def _assert_among(found, truth):
    """ehtim drops and averages, so only its times, antennas and uvw are those of the records."""
    assert len(found)
    for row in found[:: len(found) // 20 + 1]:
        own = truth[(abs(truth["time"] - row["time"]) < 1e-3)]
        own = own[(np.sort(own["antennas"]) == np.sort(row["antennas"])).all(axis=1)]
        np.testing.assert_allclose(abs(row["uvw"][:2]), abs(own["uvw"][0, :2]), 3e-7)


@pytest.mark.parametrize("name", ["atca_miriad_3groups.uvfits", "paper_pyuvdata.uvfits"])
def test_only_the_stokes_axis_keeps_casa_from_stokes_i(read, source, name, tmp_path):
    with elfs.convert(source, tmp_path / "a") as file:
        truth = samples_of(QueryWindow(file))
    out = exported(tmp_path / "a")
    out.write_bytes(with_cards(out.read_bytes(), 0, CRVAL3=-1.0))
    truth["pol"] = -1
    assert_same_samples(read("casa", out), truth, ORIGIN)


@pytest.mark.parametrize("name", ["meerkat_obit_norows.uvtab.gz"])
@pytest.mark.parametrize("program", ["casa", "pyuvdata"])
def test_the_file_without_rows_opens_once_it_has_some(read, source, name, program, tmp_path):
    elfs.convert(source, tmp_path / "a").close()
    with elfs.open(tmp_path / "a", "r+") as file:
        records = np.ones(4, file.dtype)
        records["ant2"], records["baseline"], records["pol"] = 2, 258, file.header["polarizations"]
        file.add_records(records)
        truth = samples_of(QueryWindow(file))
    assert_same_samples(read(program, exported(tmp_path / "a")), truth, ORIGIN)


@pytest.mark.parametrize("name", ["vla_fitab_float.uvtab", "lwa1_lsl.fitsidi"])
def test_what_casa_reads_rightly_of_the_other_forms_agrees(read, source, name, tmp_path):
    """It loses the times, IFs and equinox of an AIPS table, and rescales FITS-IDI's weights."""
    elfs.convert(source, tmp_path / "a").close()
    found, expected = read("casa", exported(tmp_path / "a")), read("casa", source)
    if name.endswith(".fitsidi"):
        names = "time", "time_scale", "frequency", "pol", "uvw", "positions", "direction", "vis"
        assert_same_samples(found, expected, names)
        return
    for title in ("positions", "direction", "uvw"):
        ours, theirs = (np.sort(own[title], axis=0) for own in (found, expected))
        np.testing.assert_allclose(ours, theirs, 2e-7 * (title == "uvw"), 1e-6, err_msg=title)


def test_casa_places_each_night_rightly(read, tmp_path):
    first = night(
        tmp_path / "a", 0, [stations(numbers=(0, 1, 2))], more={"BASELINE": [1, 2, 258] * 2}
    )
    second = night(tmp_path / "b", 9, [stations(PADS + 900)], ra=54.0)
    found = read("casa", exported(converted(first, second)))
    for own, ra, pads in zip(np.split(found, 2), (30, 54), (PADS, PADS + 900), strict=True):
        np.testing.assert_allclose(own["direction"], [[ra, 40]] * len(own))
        np.testing.assert_array_equal(
            own["positions"], pads[np.vectorize(b"ABC".index)(own["antennas"])]
        )


@pytest.mark.parametrize(
    "keywords",
    [
        {"ARRNAM": "VLA", "FRAME": None},
        {"ARRNAM": "MWA"},
        {"XYZHAND": "LEFT", "ARRAYX": 0.0, "ARRAYY": 0.0, "ARRAYZ": 0.0},
    ],
    ids=["old-vla", "centred", "left-handed"],
)
@pytest.mark.parametrize("program", ["casa", "pyuvdata"])
def test_antenna_frames_are_read_as_in_the_source(read, tmp_path, program, keywords):
    centre = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), VLA.tolist(), strict=True))
    is_left = "XYZHAND" in keywords
    antennas = stations(PADS * [1, -1, 1] if is_left else PADS - VLA, **centre | keywords)
    source = night(
        tmp_path / "a.uvfits", 0, [antennas], TELESCOP=keywords.get("ARRNAM", "VLBA"), EPOCH=1950.0
    )
    found, expected = read(program, exported(converted(source))), read(program, source)
    if is_left:  # Both overlook the keyword.
        expected["positions"][..., 1] *= -1
    assert_same_samples(found, expected)


@pytest.mark.parametrize("program", ["casa", "pyuvdata"])
def test_offsets_and_sidebands_reach_programs_that_read_only_the_windows(read, tmp_path, program):
    sources = catalogue(["A", "B"], 2, FREQOFF=[[0, 0], [3e6, 4e6]])
    setups = frequency_table([[0, 1e8], [1e9, 2e9]], [[1e6, -1e6]] * 2)
    more = {"SOURCE": [1, 2] * 3, "FREQSEL": 2, "BASELINE": np.add([258, 259, 515] * 2, 0.01)}
    tables = [stations(), stations(EXTVER=2, FREQ=1.5e9), sources, setups]
    tuned = night(tmp_path / "a", 0, tables, ifs=2, pixel=3.0, more=more)
    lower = correlated(tmp_path / "b", sidebands=(-1, 1), offsets=[(0, 0)], pixel=0.5)
    for one, keys, first in (tuned, {"source": 2}, 2501e6), (lower, {"source": 1}, 1599.5e6):
        found = read(program, exported(path := converted(one), **keys))
        with elfs.open(path) as file:
            assert_same_samples(
                found, samples_of(QueryWindow(file).set(*keys, *keys.values())), ORIGIN
            )
        assert found["frequency"][0] == first


def test_casa_rebuilds_the_same_frequencies_from_a_trimmed_velocity_reference(read, tmp_path):
    line = {"ALTRPIX": 5.0, "ALTRVAL": 1e6, "VELREF": 257, "RESTFREQ": 1.42e9}
    source = night(tmp_path / "a.uvfits", **line)
    found, whole = read("casa", exported(converted(source), channel=(3, 6))), read("casa", source)
    channels = np.unique(whole["frequency"])
    assert channels[4] == pytest.approx(1.42e9 * (1 - 1e6 / LIGHT))
    assert_same_samples(found, whole[np.isin(whole["frequency"], channels[3:7])])


def test_casa_takes_subarrays_with_antennas_of_their_own_and_flag_tables(read, tmp_path):
    flags = table("AIPS FG", {"ANTS": [[1, 0]], "TIME RANGE": [[0.0, 9]]})
    tables = [stations(), stations(PADS + 70, "DEF", (200, 201, 202), EXTVER=5), flags]
    more = {"BASELINE": [258, 200 * 256 + 201.04, 201 * 256 + 202.04] * 2}
    with elfs.open(path := converted(night(tmp_path / "a", 0, tables, more=more))) as file:
        assert_same_samples(read("casa", exported(path)), samples_of(QueryWindow(file)), ORIGIN)
