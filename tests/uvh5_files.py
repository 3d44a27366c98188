"""UVH5 files that h5py makes and reads, without ELFS."""

import h5py
import numpy as np

CUBES = "Data/visdata", "Data/flags", "Data/nsamples"


def simulate_uvh5(windows=(0,) * 6, hands=(-5, -6), centres=2, day=0):
    """Datasets by path, for 30 rows that go baseline by baseline. Each channel names its window."""
    random, numbers = np.random.default_rng(day), np.array([10, 0, 300])
    first, second = (numbers[one].repeat(5) for one in np.triu_indices(3))
    step, cube = np.tile(np.arange(5), 6), (30, len(windows), len(hands))
    header = {"time_array": 2460000.7 + day + step / 8640, "integration_time": np.full(30, 8.0)}
    header |= {"ant_1_array": first, "ant_2_array": second, "uvw_array": random.random((30, 3))}
    header |= {"latitude": -30.7, "longitude": 21.4, "altitude": 1050.0, "telescope_name": "HERA"}
    header |= {
        "antenna_numbers": [*numbers, 5],
        "antenna_names": np.array([b"a", b"b", b"c", b"d"]),
    }
    header |= {"antenna_positions": np.arange(12.0).reshape(4, 3) ** 2, "vis_units": "Jy"}
    header |= {"freq_array": 1e8 + 1e5 * np.arange(len(windows)), "flex_spw_id_array": windows}
    header |= {"channel_width": np.full(len(windows), 1e5), "polarization_array": hands}
    header |= {"spw_array": list(dict.fromkeys(windows)), "phase_center_id_array": step % centres}
    for n in range(centres):
        entry = {
            "name": f"field {n}",
            "type": "sidereal",
            "frame": "icrs",
            "lon": 1.0,
            "lat": -n / 9,
        }
        header |= {f"phase_center_catalog/{n}/cat_{key}": one for key, one in entry.items()}
    vis = random.standard_normal((*cube, 2), "f4").view("c8")[..., 0]
    cubes = vis, random.random(cube) < 0.3, random.uniform(0.5, 1, cube).astype("f4")
    return {f"Header/{name}": one for name, one in header.items()} | dict(
        zip(CUBES, cubes, strict=True)
    )


def write_uvh5(path, datasets, **storage):
    """None leaves a dataset out."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            if value is not None:
                file.create_dataset(name, data=value, **storage if name in CUBES else {})
    return path


def items(path):
    """Every dataset by its path."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda n, one: found.update({n: one[()]} if hasattr(one, "shape") else {}))
    return found


def samples_in(datasets):
    """By time, antennas, polarization, window and frequency: source, inttim, uvw and the cubes."""
    header = {name.removeprefix("Header/"): one for name, one in datasets.items()}
    frequencies, count = np.ravel(header["freq_array"]), len(header["time_array"])
    windows = header.get("flex_spw_id_array", [header["spw_array"][0]] * len(frequencies))
    flexible = dict(
        zip(header["spw_array"], header.get("flex_spw_polarization_array", ()), strict=False)
    )
    vis, flags, samples = (datasets[name].reshape(count, len(frequencies), -1) for name in CUBES)
    vis = vis["r"] + 1j * vis["i"].astype(float) if vis.dtype.names else vis
    keys = np.rec.fromarrays([header[f"{n}_array"] for n in ("time", "ant_1", "ant_2")]).tolist()
    sources = header.get("phase_center_id_array", np.zeros(count))
    rows = np.c_[sources, header["integration_time"], header["uvw_array"]].tolist()
    found = {}
    for at in np.ndindex(vis.shape):
        row, channel, hand = at
        pol = flexible.get(windows[channel], header["polarization_array"][hand])
        key = *keys[row], pol, windows[channel], frequencies[channel]
        found[key] = *rows[row], vis[at], flags[at], abs(samples[at])
    return found
