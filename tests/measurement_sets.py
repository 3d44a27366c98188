"""Measurement Sets that python-casacore makes and reads, without ELFS."""

import hashlib
import tarfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from casacore import tables

from tests.observations import VLA

MIDNIGHT = 60000 * 86400.0
FITS_CODES = {1: 1, 5: -1, 6: -3, 7: -4, 8: -2, 9: -5, 10: -7, 11: -8, 12: -6, 13: 13}
LINEAR, PARALLEL = (9, 10, 11, 12), (9, 12)
_KINDS = {"FLOAT_DATA": "float", "WEIGHT_SPECTRUM": "float", "SIGMA_SPECTRUM": "float"}
_KEYS = "ANTENNA2", "ANTENNA1", "FIELD_ID", "DATA_DESC_ID", "TIME"


@contextmanager
def opened(path, name="", write=False):
    with tables.table(
        f"{path}::{name}" if name else str(path), readonly=not write, ack=False
    ) as table:
        yield table


def add_rows(path, name, rows):
    with opened(path, name, True) as table:
        for row in rows:
            table.addrows(1)
            for column, value in row.items():
                table.putcell(column, table.nrows() - 1, value)


def simulate_set(
    path, shapes=((16, LINEAR),), columns=("DATA",), antennas=4, times=6, shuffled=False, day=0
):
    """Two fields, scans and intents, with autocorrelations. The first row of most tables is unused.

    `shapes` are the channels and correlations of each window.
    """
    random = np.random.default_rng(day)
    more = [
        tables.makearrcoldesc(one, 0, ndim=2, valuetype=_KINDS.get(one, "complex"))
        for one in columns
    ]
    tables.default_ms(str(path), tables.maketabdesc(more)).close()
    _describe(path, [(1, PARALLEL), *shapes], antennas)
    pairs = np.transpose(np.triu_indices(antennas))
    keys = [(t, d, *pair) for t in range(times) for d in range(len(shapes)) for pair in pairs]
    step, shape, first, second = (random.permutation(keys) if shuffled else np.array(keys)).T
    when, is_late = MIDNIGHT + 86400 * day + 3600.123 + 10.0 * step, 2 * step >= times
    scalars = {"TIME": when, "TIME_CENTROID": when + 0.25, "DATA_DESC_ID": shape + 1}
    scalars |= {"ANTENNA1": first, "ANTENNA2": second, "FIELD_ID": 1 + is_late}
    scalars |= {"SCAN_NUMBER": 3 + is_late, "STATE_ID": 0 + is_late, "PROCESSOR_ID": 0 * step - 1}
    scalars |= {"INTERVAL": 10.0 + 0 * step, "EXPOSURE": 9.5 - 0.5 * (first == second)}
    scalars["UVW"] = np.c_[second - first, first * step, second + step] * 7.25
    scalars["FLAG_ROW"] = random.random(len(step)) < 0.1
    with opened(path, "", True) as main:
        main.addrows(len(step))
        for column, values in scalars.items():
            main.putcol(column, values)
        for number, (channels, hands) in enumerate(shapes):
            with main.selectrows(rows := np.flatnonzero(shape == number)) as own:
                cube = len(rows), channels, len(hands)
                own.putcol(
                    "FLAG", (random.random(cube) < 0.2) | own.getcol("FLAG_ROW")[:, None, None]
                )
                for column in ("WEIGHT", "SIGMA"):
                    own.putcol(column, random.uniform(1, 2, cube[::2]).astype("f4"))
                for column in columns:
                    values = random.uniform(1, 2, (*cube, 2)).astype("f4")
                    own.putcol(
                        column,
                        values[..., 0].copy() if column in _KINDS else values.view("c8")[..., 0],
                    )
    return path


def _describe(path, shapes, antennas):
    places = VLA + np.outer(np.arange(antennas), [30.0, -11.0, 4.0])
    named = [{"NAME": f"ea{n}", "STATION": f"W{n}", "POSITION": p} for n, p in enumerate(places)]
    add_rows(path, "ANTENNA", [one | {"MOUNT": "ALT-AZ", "DISH_DIAMETER": 25.0} for one in named])
    feed = {"SPECTRAL_WINDOW_ID": -1, "NUM_RECEPTORS": 2, "POLARIZATION_TYPE": ["X", "Y"]}
    feed |= {"RECEPTOR_ANGLE": np.array([0, np.pi / 2]), "BEAM_OFFSET": np.zeros((2, 2))}
    feed |= {"POL_RESPONSE": np.eye(2, dtype="c8"), "INTERVAL": 1e30, "TIME": MIDNIGHT}
    add_rows(path, "FEED", [feed | {"ANTENNA_ID": n} for n in range(antennas)])
    for n, name in enumerate(["unused", "3C286", "target"]):
        aims = dict.fromkeys(
            ["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], np.array([[n - 1.0, 0.6]])
        )
        add_rows(path, "FIELD", [aims | {"NAME": name, "SOURCE_ID": n}])
    add_rows(path, "STATE", [{"OBS_MODE": "CALIBRATE_PHASE"}, {"OBS_MODE": "OBSERVE_TARGET"}])
    add_rows(path, "OBSERVATION", [{"TELESCOPE_NAME": "EVLA", "PROJECT": Path(path).stem}])
    for n, (channels, hands) in enumerate(shapes):
        window = dict.fromkeys(["CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], np.full(channels, 1e6))
        window |= {"CHAN_FREQ": 1e9 * (n + 1) + 1e6 * np.arange(channels), "NUM_CHAN": channels}
        add_rows(path, "SPECTRAL_WINDOW", [window | {"MEAS_FREQ_REF": 5, "NAME": f"band {n}"}])
        kinds = {
            "CORR_TYPE": np.array(hands, "i4"),
            "CORR_PRODUCT": np.zeros((len(hands), 2), "i4"),
        }
        add_rows(path, "POLARIZATION", [kinds | {"NUM_CORR": len(hands)}])
        add_rows(path, "DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": n, "POLARIZATION_ID": n}])


def unpacked(archive, folder):
    """The set in one of the real archives."""
    with tarfile.open(archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # It came with 3.11.4.
        tar.extractall(folder, [one for one in tar if "/._" not in f"/{one.name}"])
    return next(Path(folder).rglob("DATA_DESCRIPTION")).parent


def cells_of(table, order=None):
    """By column; None where a cell is empty."""
    rows = range(table.nrows()) if order is None else order.tolist()
    return {
        name: [table.getcell(name, n) if table.iscelldefined(name, n) else None for n in rows]
        for name in table.colnames()
    }


def main_cells(path):
    """In one order, whatever that of the rows."""
    with opened(path) as main:
        return cells_of(main, np.lexsort([main.getcol(name) for name in _KEYS]))


def expected_records(path, column="DATA"):
    """For each row and polarization, what the design says of its fields, by time and baseline."""
    cells = main_cells(path)
    with opened(path, "DATA_DESCRIPTION") as listed, opened(path, "POLARIZATION") as kinds:
        windows = listed.getcol("SPECTRAL_WINDOW_ID")
        hands = [kinds.getcell("CORR_TYPE", n) for n in listed.getcol("POLARIZATION_ID")]
    found = {}
    for values in zip(*cells.values(), strict=True):
        row = dict(zip(cells, values, strict=True))
        weights = row.get("WEIGHT_SPECTRUM")
        weights = np.broadcast_to(row["WEIGHT"] if weights is None else weights, row["FLAG"].shape)
        weights = np.where(row["FLAG"] | row["FLAG_ROW"], -weights, weights)
        for at, kind in enumerate(hands[row["DATA_DESC_ID"]]):
            key = row["TIME"], row["ANTENNA1"], row["ANTENNA2"], windows[row["DATA_DESC_ID"]]
            found[*key, FITS_CODES[kind]] = {
                "source": row["FIELD_ID"],
                "vis": row[column][None, :, at],
                "weight": weights[None, :, at],
                **dict(zip("uvw", row["UVW"], strict=True)),
                **{name.lower(): row[name] for name in ("SCAN_NUMBER", "STATE_ID", "INTERVAL")},
            }
    return found


def assert_holds(window, expected):
    """The window has just those records, to the sign of a weight of 0."""
    expected, midnight = dict(expected), (window.file.header["reference_jd"] - 2400000.5) * 86400
    assert expected
    for record in (one for batch in window for one in batch):
        key = record[["ant1", "ant2", "spw", "pol"]].tolist()
        due = expected.pop((midnight + 86400 * record["time"], *key))
        assert all(np.array_equal(record[name], due[name], equal_nan=True) for name in due)
        assert np.array_equal(np.signbit(record["weight"]), np.signbit(due["weight"]))
    assert not expected


def assert_same_cells(found, expected, but=()):
    """Columns without a value need not be there."""
    for name in (one for one in expected if one not in but):
        for ours, theirs in zip(
            found.get(name) or [None] * len(expected[name]), expected[name], strict=True
        ):
            np.testing.assert_equal(ours, theirs, name)


def fingerprint(folder):
    """Every name, time of change and content."""
    paths = [Path(folder), *Path(folder).rglob("*")]
    return {
        one: (one.stat().st_mtime_ns, one.is_file() and hashlib.md5(one.read_bytes()).digest())
        for one in paths
    }
