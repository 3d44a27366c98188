"""Irregular visibility records, and what plain NumPy makes of them."""

import numpy as np

import elfs

FREQUENCIES = 1.4e9 + np.array([[0], [5e6]]) + 1e6 * np.arange(7)
"""Two IFs that overlap."""

HEADER = {"reference_jd": 2460000.5, "convention": "uvfits", "time_scale": "utc", "telescope": "T"}
HEADER["antennas"] = [{"number": n, "name": f"A{n}", "subarray": 1} for n in range(1, 5)]
HEADER["sources"] = [
    {"number": n, "name": name, "position": [30.0, 10.0 * n]} for n, name in enumerate("PQ", 1)
]
HEADER["setups"] = [
    {"number": 1, "first_channel": FREQUENCIES[:, 0], "channel_width": [1e6] * 2, "channels": 7}
]
HEADER["polarizations"] = [-1, -2, -3, -4]

_FIELDS = [("time", "f8"), ("baseline", "i4"), ("ant1", "i2"), ("ant2", "i2"), ("subarray", "i2")]
_FIELDS += [("pol", "i1"), ("source", "i2"), ("freqsel", "i2"), ("inttim", "f4")]
_FIELDS += [("u", "f8"), ("v", "f8"), ("w", "f4"), ("vis", "c8", (2, 7)), ("weight", "f4", (2, 7))]
_STARTS, _SOURCES = np.array([86_300, 86_390, 87_400]), np.array([1, 2, 2])


def records(seed=0, kept=0.85):
    """Three scans of 9 times over midnight: a change of source, then a pause. Some are missing."""
    random, pairs = np.random.default_rng(seed), np.transpose(np.triu_indices(4)) + 1
    scan, step, pair, pol = np.indices((3, 9, len(pairs), 4)).reshape(4, -1)
    found = np.ones(len(scan), _FIELDS)
    found["time"], found["source"] = (_STARTS[scan] + 10 * step) / 86400, _SOURCES[scan]
    (found["ant1"], found["ant2"]), found["pol"], found["inttim"] = pairs[pair].T, -1 - pol, 10
    found["baseline"] = 256 * found["ant1"] + found["ant2"]
    for axis in "uvw":
        found[axis] = random.normal(0, 300, len(found) // 4).repeat(4) * (
            found["ant2"] - found["ant1"]
        )
    shape = found["vis"].shape
    found["vis"] = random.normal(size=shape) + 1j * random.normal(size=shape)
    found["weight"] = random.uniform(0.5, 2, shape) * random.choice([1, 1, 1, 1, -1, 0], shape)
    found["vis"][random.random(shape) < 0.02] = np.nan
    found["weight"][random.random(shape) < 0.01] = np.inf
    return found[random.random(len(found)) < kept]


def stored(path, found, axes=("time", "baseline", "pol"), file_type=elfs.IFPLOPFile, **options):
    return file_type.from_records(path, found, axes, header=HEADER, **{"page_size": 1024} | options)


def scan_of(found):
    return _STARTS.searchsorted(found["time"] * 86400 + 1)


def in_order(found, keys=("time", "baseline", "pol")):
    return found[np.lexsort([found[key] for key in keys[::-1]])]


def averaged(found, seconds=None, channels=1, chosen=True, scans=None):
    """Group by group, in loops."""
    scans, groups = scan_of(found) if scans is None else scans, {}
    firsts = {scan: found["time"][scans == scan].min() for scan in set(scans.tolist())}
    keys = [
        name
        for name in ("source", "subarray", "freqsel", "spw", "baseline", "pol")
        if name in found.dtype.names
    ]
    for at, (scan, time, key) in enumerate(
        zip(scans.tolist(), found["time"], found[keys].tolist(), strict=True)
    ):
        slot = at if seconds is None else ((time - firsts[scan]) * 86400 + 0.02) // seconds
        groups.setdefault((scan, slot, *key), []).append(at)
    ifs, count = found["vis"].shape[1:]
    starts = range(0, count, channels)
    fields = [
        (n, found.dtype[n].base, (ifs, len(starts)) * bool(found.dtype[n].shape))
        for n in found.dtype.names
    ]
    out = np.zeros(len(groups), fields)
    for new, rows in zip(out, groups.values(), strict=True):
        own = found[rows]
        for name in (one for one in found.dtype.names if not found.dtype[one].shape):
            new[name] = own[name].mean(dtype=float) if own[name].dtype.kind == "f" else own[name][0]
        new["inttim"] = own["inttim"].sum()
        used = chosen & (own["weight"] > 0) & np.isfinite(own["weight"]) & np.isfinite(own["vis"])
        weights, values = (
            np.where(used, own["weight"], 0).astype(float),
            np.where(used, own["vis"], 0),
        )
        totals = np.add.reduceat(weights.sum(0), starts, 1)
        new["vis"] = np.add.reduceat((weights * values).sum(0), starts, 1) / np.where(
            totals, totals, 1
        )
        new["weight"] = np.where(totals, totals, -0.0)
    return out


def assert_close(found, due, names=None, keys=("baseline", "pol", "source", "time")):
    """In any order."""
    assert len(found) == len(due) > 0
    found, due = in_order(found, keys), in_order(due, keys)
    for name in names or due.dtype.names:
        tolerance = 1e-12 if due.dtype[name] == "f8" else 1e-5
        np.testing.assert_allclose(found[name], due[name], tolerance, tolerance, err_msg=name)
    if "weight" in (names or due.dtype.names):
        np.testing.assert_array_equal(np.signbit(found["weight"]), np.signbit(due["weight"]))
