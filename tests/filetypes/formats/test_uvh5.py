"""UVH5 in and out, as h5py finds it."""

import io
import json
import os

import h5py
import numpy as np
import pytest

import elfs
from elfs import QueryWindow
from elfs.errors import CorruptFileError, ELFSWarning, FormatError
from tests.measurement_sets import LINEAR, PARALLEL, expected_records, simulate_set
from tests.support import proofs, real_files
from tests.uvh5_files import CUBES, items, samples_in, simulate_uvh5, write_uvh5


def held(file):
    """As `samples_in` gives them."""
    found = {}
    for number in (row["number"] for row in file.header["setups"]):
        window = QueryWindow(file).set("spw", number)
        for one in window.read():
            key = one["time"] + file.header["reference_jd"], *one[["ant1", "ant2", "pol"]].tolist()
            row = one[["source", "inttim", "u", "v", "w"]].tolist()
            for hz, vis, weight in zip(
                window.frequencies[0], one["vis"][0], one["weight"][0], strict=True
            ):
                found[*key, number, hz] = *row, vis, np.signbit(weight), abs(weight)
    return found


def check(tmp_path, source, truth, **options):
    with elfs.convert(source, tmp_path / "a", **options) as file:
        assert held(file) == truth
        elfs.export(QueryWindow(file), tmp_path / "out.uvh5")
    assert samples_in(items(tmp_path / "out.uvh5")) == truth
    return items(tmp_path / "out.uvh5")


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore:.*negative nsamples")
@pytest.mark.parametrize("name", real_files("uvh5"))
def test_real_files_come_back(data, name, tmp_path):
    given = items(source := data / "uvh5" / name)
    found = check(tmp_path, source, samples_in(given))
    restated = ("Data", "Header/version", "Header/channel_width", "Header/vis_units", "Header/Nbls")
    for key in (one for one in given if one in found and not one.startswith(restated)):
        ours, theirs = np.ravel(found[key]), np.ravel(given[key])
        by_row = len(theirs) % given["Header/Nblts"] == 0
        np.testing.assert_equal(*(np.sort(one) if by_row else one for one in (ours, theirs)), key)
    assert {key for key in given if "extra_keywords" in key or "history" in key} <= set(found)


@pytest.mark.parametrize("memory", ["64KiB", "512MiB"])
def test_windows_of_several_sizes_whose_channels_mingle(tmp_path, memory):
    given = simulate_uvh5(windows=[7, 7, -2, 7, 3, 3, -2, 7, 3, 3])
    found = check(tmp_path, write_uvh5(tmp_path / "in", given), samples_in(given), memory=memory)
    counts = [found[f"Header/N{name}"] for name in ("blts", "bls", "times", "ants_data", "spws")]
    assert counts == [30, 6, 5, 3, 3]
    assert found["Header/spw_array"].tolist() == [7, -2, 3]


def test_flexible_polarizations(tmp_path):
    given = simulate_uvh5(windows=[0, 0, 1, 1], hands=[0])
    given["Header/flex_spw_polarization_array"] = [-6, -5]
    found = check(tmp_path, write_uvh5(tmp_path / "in", given), samples_in(given))
    assert found["Header/flex_spw_polarization_array"].tolist() == [-6, -5]


@pytest.mark.parametrize(("part", "kept"), [("i2", "c8"), (">i4", "c16"), ("f8", "c16")])
def test_integers_and_doubles_lose_nothing(tmp_path, part, kept):
    given = simulate_uvh5()
    values = np.random.default_rng(0).integers(1, 2 ** (15 if part == "i2" else 31), (30, 6, 2, 2))
    given["Data/visdata"] = values.astype(part).view([("r", part), ("i", part)])[..., 0]
    assert (
        check(tmp_path, write_uvh5(tmp_path / "in", given), samples_in(given))["Data/visdata"].dtype
        == kept
    )


@pytest.mark.parametrize("order", [(2, 1, 0), (0, 2, 1), (1, 0, 2)])
def test_axes_in_another_order(tmp_path, order):
    given = simulate_uvh5(windows=[0, 0, 0, 1, 1, 1])
    stored = given | {name: given[name].transpose(order) for name in CUBES}
    if order == (2, 1, 0):
        stored |= {name: given[name].T for name in ("Header/uvw_array", "Header/antenna_positions")}
    found = check(tmp_path, write_uvh5(tmp_path / "in", stored), samples_in(given))
    np.testing.assert_allclose(
        found["Header/antenna_positions"], given["Header/antenna_positions"], 0, 1e-8
    )


def test_the_oldest_shape_with_an_axis_of_windows(tmp_path):
    given = simulate_uvh5(windows=[4, 4, 4, 9, 9, 9], centres=1)
    old = {
        name: one
        for name, one in given.items()
        if "phase_center" not in name and "flex" not in name
    }
    old |= {name: given[name].reshape(30, 2, 3, 2) for name in CUBES}
    old |= {
        "Header/freq_array": given["Header/freq_array"].reshape(2, 3),
        "Header/channel_width": 1e5,
    }
    old |= {
        "Header/integration_time": 8.0,
        "Header/phase_type": "phased",
        "Header/object_name": "M1",
    }
    old |= {"Header/phase_center_ra": 1.0, "Header/phase_center_dec": -0.5}
    found = check(tmp_path, write_uvh5(tmp_path / "in", old), samples_in(given))
    entry = [
        found[f"Header/phase_center_catalog/0/cat_{name}"] for name in ("name", "lon", "frame")
    ]
    assert entry == [b"M1", 1.0, b"icrs"]
    assert found["Header/phase_center_app_dec"] == pytest.approx(-0.5, abs=0.003)


def test_a_catalogue_in_json(tmp_path):
    given = simulate_uvh5()
    old = {name: one for name, one in given.items() if "catalog" not in name}
    entries = {"zenith": {"cat_id": 0, "cat_type": "unphased"}}
    entries["Mars"] = {"cat_id": 1, "cat_type": "ephem", "cat_frame": "icrs", "cat_lon": [1, 1.01]}
    entries["Mars"] |= {
        "cat_lat": [0, 0.01],
        "cat_times": [2460000.0, 2460001.0],
        "cat_dist": [2, 3],
    }
    old |= {f"Header/phase_center_catalog/{name}": json.dumps(one) for name, one in entries.items()}
    found = check(tmp_path, write_uvh5(tmp_path / "in", old), samples_in(given))
    assert found["Header/phase_center_catalog/0/cat_type"] == b"unprojected"
    assert found["Header/phase_center_catalog/1/cat_dist"].tolist() == [2, 3]
    with (
        elfs.open(tmp_path / "a") as file,
        pytest.warns(ELFSWarning, match="Mars moves, but UVFITS"),
    ):
        elfs.export(QueryWindow(file).set("source", "Mars"), tmp_path / "mars.uvfits")


@pytest.mark.parametrize("compression", ["lzf", *proofs("gzip")])
def test_compressed_chunks_that_are_longer_than_the_cache(tmp_path, compression):
    given, stages = simulate_uvh5(windows=[0] * 40), set()
    source = write_uvh5(tmp_path / "in", given, chunks=(25, 7, 1), compression=compression)
    check(tmp_path, source, samples_in(given), memory="64KiB", progress=lambda s, *_: stages.add(s))
    assert "Unpacking" in stages


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(source := write_uvh5(tmp_path / "in", simulate_uvh5()), "r+") as file:
        del file["Data/flags"]
        file.create_dataset(
            "Data/flags", (30, 6, 2), "?", compression=300, allow_unknown_filter=True
        )
    with pytest.raises(FormatError, match="compressed with filter 300"):
        elfs.convert(source, tmp_path / "a")


@pytest.mark.parametrize("options", [{}, {"type": "block"}])
def test_a_variable_makes_it_plain_hdf5(tmp_path, options):
    source = write_uvh5(tmp_path / "in.uvh5", given := simulate_uvh5())
    with elfs.convert(source, tmp_path / "a", variable="Data/nsamples", **options) as file:
        assert np.array_equal(file[...], given["Data/nsamples"])


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"Data/flags": None}, "it has no Data/flags"),
        ({"Header/freq_array": None}, "its header has no freq_array"),
        ({"Data/nsamples": np.ones((29, 6, 2))}, r"Data/nsamples has the shape \(29, 6, 2\)"),
        ({"Header/ant_2_array": np.ones(4, int)}, "ant_2_array has 4 values for 30 rows"),
        (
            {"Header/phase_center_id_array": np.arange(30)},
            "row 2 has the impossible phase_center_id",
        ),
        ({"Header/time_array": np.full(30, np.nan)}, "impossible time_array nan"),
        ({"Header/antenna_numbers": [1]}, "do not pair up"),
        ({}, "cut short"),
    ],
)
def test_a_broken_file_gets_one_line_and_leaves_nothing(tmp_path, changes, fault):
    source = write_uvh5(tmp_path / "in", simulate_uvh5() | changes)
    if not changes:
        os.truncate(source, source.stat().st_size // 2)
    with pytest.raises((CorruptFileError, FormatError), match=fault):
        elfs.convert(source, tmp_path / "a")
    assert os.listdir(tmp_path) == ["in"]


def test_a_window_of_two_files_goes_to_a_stream(tmp_path):
    given = [simulate_uvh5(), simulate_uvh5(windows=[0] * 3, day=1)]
    sources = [write_uvh5(tmp_path / str(n), one) for n, one in enumerate(given)]
    with elfs.convert(sources, tmp_path / "a") as file:
        window = QueryWindow(file).set("pol", "YY").set("channel", 1, 2).set("antenna", 10)
        elfs.export(window, stream := io.BytesIO(), format="uvh5")
    found = {key[:4] + key[5:]: one for key, one in samples_in(items(stream)).items() if one[-1]}
    assert found == {
        key[:4] + key[5:]: one
        for each in given
        for key, one in samples_in(each).items()
        if key[3] == -6 and 10 in key[1:3] and key[5] in each["Header/freq_array"][1:3]
    }


@pytest.mark.parametrize("memory", ["64KiB", "512MiB"])
def test_a_set_of_several_shapes_shares_rows_with_its_signs_changed(tmp_path, memory):
    source = simulate_set(tmp_path / "a.ms", [(5, LINEAR), (2, PARALLEL), (5, PARALLEL)])
    with elfs.convert(source, tmp_path / "a", memory=memory) as file:
        elfs.export(QueryWindow(file), tmp_path / "out.uvh5")
    written, due = items(tmp_path / "out.uvh5"), {}
    for (time, first, second, window, pol), one in expected_records(source).items():
        for at, (vis, weight) in enumerate(zip(one["vis"][0], one["weight"][0], strict=True)):
            key = round(time), first, second, pol, window, 1e9 * (window + 1) + 1e6 * at
            due[key] = -one["u"], -one["v"], -one["w"], vis.conj(), np.signbit(weight), abs(weight)
    found = {
        (round((key[0] - 2400000.5) * 86400), *key[1:]): one[2:]
        for key, one in samples_in(written).items()
    }
    assert {key: found.pop(key) for key in due} == due
    assert {one[3:] for one in found.values()} == {(0, True, 0)}
    assert written["Data/visdata"].shape == (60, 12, 4)


def test_a_galactic_centre_goes_to_j2000(tmp_path):
    entry = {"frame": "galactic", "lon": 0.0, "lat": 0.0}
    given = simulate_uvh5(centres=1) | {
        f"Header/phase_center_catalog/0/cat_{k}": v for k, v in entry.items()
    }
    with elfs.convert(write_uvh5(tmp_path / "in", given), tmp_path / "a") as file:
        elfs.export(QueryWindow(file), tmp_path / "out.ms")
    with elfs.convert(tmp_path / "out.ms", tmp_path / "b") as file:
        assert file.header["sources"][0]["position"] == pytest.approx([266.405, -28.936], abs=1e-3)
