"""Between UVFITS, Measurement Sets and UVH5, outside programs find what the original holds."""

import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from tests.measurement_sets import LINEAR, simulate_set, unpacked
from tests.readers.judging import ORIGIN, assert_same_samples, samples_of
from tests.support import real_files

pytestmark = [pytest.mark.proof, pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")]

TARGETS = "ms", "uvfits", "uvh5"
SEEN = (*ORIGIN, "positions", "width")


def exported(source, tmp_path, suffix, /, **keys):
    with elfs.convert(source, tmp_path / "a", overwrite=True) as file:
        window = QueryWindow(file)
        for key, value in keys.items():
            window.set(key, value)
        elfs.export(window, out := tmp_path / f"out.{suffix}", overwrite=True, single=True)
    return out


def present(samples):
    """Without what only fills a row."""
    return samples[~(samples["flag"] & (samples["weight"] == 0) & (samples["vis"] == 0))]


def by_name(samples):
    """With each baseline in the order of its antennas' names, which CASA's importer may change."""
    samples, is_turned = samples.copy(), samples["antennas"][:, 0] > samples["antennas"][:, 1]
    turned = samples[is_turned]
    for name in ("antennas", "positions"):
        turned[name] = turned[name][:, ::-1].copy()
    turned["uvw"], turned["vis"] = -turned["uvw"], turned["vis"].conj()
    turned["pol"] = np.vectorize(lambda n: {-3: -4, -4: -3, -7: -8, -8: -7}.get(n, n), "b")(
        turned["pol"]
    )
    samples[is_turned] = turned
    return samples


def unturned(samples):
    """With only the length of u and v."""
    samples = samples.copy()
    samples["uvw"][:, :2] = np.hypot(*samples["uvw"].T[:2])[:, None]
    return samples


@pytest.mark.parametrize("name", real_files("measurement_sets"))
def test_from_real_sets(read, data, name, tmp_path):
    source = unpacked(data / "measurement_sets" / name, tmp_path / "in")
    by_casa, by_pyuvdata = read("casa", source), None
    assert_same_samples(read("casa", out := exported(source, tmp_path, "ms")), by_casa)
    assert len(set(read("casa", out, task="listed_and_split"))) == 1
    keys = {"spw": 1} if "mixed" in name else {}
    if keys:  # pyuvdata takes no windows whose rows differ, and UVFITS only one shape.
        assert_same_samples(
            present(read("pyuvdata", exported(source, tmp_path, "uvh5"))), present(by_casa), ORIGIN
        )
        by_casa = by_casa[by_casa["width"] < 1e8]
    else:
        by_pyuvdata = read("pyuvdata", source, is_checked=True)
    for suffix in TARGETS:
        found = read("pyuvdata", out := exported(source, tmp_path, suffix, **keys), is_checked=True)
        assert_same_samples(found, by_casa if keys else by_pyuvdata, SEEN)
        if suffix == "uvfits":
            names = [one for one in SEEN if one != "time" or "birli" not in name]  # It is in UT1.
            assert_same_samples(by_name(read("casa", out)), by_name(by_casa), names)


@pytest.mark.parametrize("name", real_files("uvh5"))
def test_from_real_uvh5(read, data, name, tmp_path):
    source, is_checked = data / "uvh5" / name, "ata" not in name  # Its nsamples are negative.
    expected = read("pyuvdata", source, is_checked=is_checked)
    expected["weight"] = abs(expected["weight"])
    assert_same_samples(
        read("pyuvdata", exported(source, tmp_path, "uvh5"), is_checked=True),
        expected,
        rounded=True,
    )
    is_drift = (expected["direction"] == [0, 90]).all()
    for suffix in ("ms", "uvfits"):
        out = exported(source, tmp_path, suffix)
        found = read("pyuvdata", out, is_checked=True)
        assert_same_samples(by_name(read("casa", out)), by_name(found), SEEN)
        if is_drift:
            phased = read("pyuvdata", source, phased=True)
            phased["flag"] |= (phased["weight"] == 0) & (suffix == "uvfits")
            assert_phased_alike(found, phased)
        else:
            assert_same_samples(found, expected, SEEN)
    assert len(set(read("casa", tmp_path / "out.ms", task="listed_and_split"))) == 1


def assert_phased_alike(found, expected):
    """The two zeniths differ by under an arcsecond."""
    found, expected = (
        one[np.lexsort([one["pol"], one["frequency"], *one["antennas"].T, one["time"].round(2)])]
        for one in (found, expected)
    )
    assert_same_samples(found, expected, ["time", "antennas", "pol", "weight", "flag", "frequency"])
    np.testing.assert_allclose(found["direction"] % 360, expected["direction"] % 360, 0, 1 / 3600)
    lengths = np.linalg.norm(expected["uvw"], axis=1)
    assert (abs(found["uvw"] - expected["uvw"]).max(1) <= 1e-5 * lengths + 1e-6).all()
    radians = 1e-5 * lengths * 2 * np.pi * expected["frequency"] / 3e8 + 1e-6
    assert (abs(found["vis"] - expected["vis"]) <= radians * abs(expected["vis"])).all()


@pytest.mark.parametrize("name", [one for one in real_files() if "norows" not in one])
def test_from_real_fits(read, data, name, tmp_path):
    source = data / "visibilities" / name
    with elfs.convert(source, tmp_path / "truth") as file:
        truth, is_utc = samples_of(QueryWindow(file)), file.header["time_scale"] == "utc"
    out = exported(source, tmp_path, "ms")
    # CASA lacks this one's equinox, so u and v are turned to J2000.
    seen = unturned if name == "paper_miriad.uvfits" else np.copy
    assert_same_samples(seen(read("casa", out)), seen(truth), ORIGIN, rounded=True)
    assert len(set(read("casa", out, task="listed_and_split"))) == 1
    is_checked = "ehtim" not in name  # Some of its baselines have no length.
    found = read("pyuvdata", out, is_checked=is_checked)
    assert_same_samples(
        seen(read("pyuvdata", exported(source, tmp_path, "uvh5"), is_checked=is_checked)),
        seen(found),
        SEEN,
    )
    found = read("pyuvdata", out)
    if not is_utc:
        leaps = round(truth["time"].min() - found["time"].min())
        assert 20 < leaps < 38
        found["time"] += leaps
    assert_same_samples(seen(found), seen(truth), ORIGIN, rounded=True)


@pytest.mark.parametrize("suffix", TARGETS)
def test_a_window_on_some_of_many_windows(read, tmp_path, suffix):
    source = simulate_set(tmp_path / "a.ms", [(6, LINEAR)] * 4)
    out = exported(
        source, tmp_path, suffix, spw=[2, 4], channel=[1, 2, 3], source="target", pol=["XX", "YY"]
    )
    whole = read("casa", source)
    is_kept = np.isin(whole["frequency"], np.add.outer([3e9, 5e9], [1e6, 2e6, 3e6]))
    expected = whole[is_kept & (whole["field"] == b"target") & (whole["pol"] > -7)]
    for program in ("casa", "pyuvdata")[suffix == "uvh5" :]:
        assert_same_samples(read(program, out), expected, (*SEEN, "field"))
