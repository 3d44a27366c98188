"""Reads files with an outside program. It runs in a process of its own, without ELFS.

Each line of input is JSON: a file and options. The answer is samples.npy, or else `refusal`.
"""

import json
import os
import shutil
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np

SAMPLE = np.dtype(
    [
        ("time", "f8"),  # Seconds of the modified Julian date.
        ("antennas", "S16", 2),
        ("frequency", "f8"),
        ("pol", "i1"),
        ("vis", "c16"),
        ("weight", "f8"),
        ("flag", "?"),
        ("uvw", "f8", 3),
        ("positions", "f8", (2, 3)),
        ("direction", "f8", 2),
        ("width", "f8"),
        ("field", "S24"),
        ("frames", "S32"),
        ("time_scale", "S3"),
    ]
)
_CASA_STOKES = {5: -1, 6: -3, 7: -4, 8: -2, 9: -5, 10: -7, 11: -8, 12: -6}
_CASA_SETTINGS = """
import casadata
measurespath = casadata.datapath
measures_auto_update = data_auto_update = False
skipnetworkcheck = nologfile = True
"""


def samples(by_row, by_sample):
    """`by_sample` broadcast to the axes row, channel and polarization."""
    found = np.zeros(by_sample["vis"].shape, SAMPLE)
    for name, values in by_row.items():
        found[name] = np.reshape(values, (-1, 1, 1, *SAMPLE[name].shape))
    for name, values in by_sample.items():
        found[name] = values
    return found.ravel()


def casa(path):
    import casatools

    ms = casatools.ms()
    (ms.fromfitsidi if path.endswith(".fitsidi") else ms.fromfits)("read.ms", path)
    ms.close()

    def table(name=""):
        (opened := casatools.table()).open(os.path.join("read.ms", name))
        return opened

    def frame(own, column):
        return own.getcolkeywords(column)["MEASINFO"].get("Ref", "varies")

    main, antennas, fields, windows = map(table, ("", "ANTENNA", "FIELD", "SPECTRAL_WINDOW"))
    if not main.nrows():
        return np.empty(0, SAMPLE)
    ends = np.c_[main.getcol("ANTENNA1"), main.getcol("ANTENNA2")]
    field = main.getcol("FIELD_ID")
    window = table("DATA_DESCRIPTION").getcol("SPECTRAL_WINDOW_ID")[main.getcol("DATA_DESC_ID")]
    frames = f"{frame(fields, 'PHASE_DIR')} {frame(main, 'UVW')} {frame(antennas, 'POSITION')}"
    directions = [fields.getcell("PHASE_DIR", row)[:, 0] for row in range(fields.nrows())]
    by_row = {
        "time": main.getcol("TIME"),
        "antennas": antennas.getcol("STATION")[ends],
        "uvw": main.getcol("UVW").T,
        "positions": antennas.getcol("POSITION").T[ends],
        "direction": np.degrees(directions)[field],
        "field": fields.getcol("NAME")[field],
        "frames": [f"{frames} {code}" for code in windows.getcol("MEAS_FREQ_REF")[window]],
        "time_scale": frame(main, "TIME"),
    }
    by_sample = {
        "frequency": windows.getcol("CHAN_FREQ").T[window, :, None],
        "width": abs(windows.getcol("CHAN_WIDTH").T[window, :, None]),
        "pol": [_CASA_STOKES[code] for code in table("POLARIZATION").getcell("CORR_TYPE", 0)],
        "vis": main.getcol("DATA").T,
        "weight": main.getcol("WEIGHT_SPECTRUM").T if "WEIGHT_SPECTRUM" in main.colnames() else 0,
        "flag": main.getcol("FLAG").T,
    }
    return samples(by_row, by_sample)


def pyuvdata(path):
    from pyuvdata import UVData

    data = UVData.from_file(path, file_type="uvfits", run_check=False)
    telescope, centres = data.telescope, data.phase_center_catalog
    rows = {number: at for at, number in enumerate(telescope.antenna_numbers)}
    ends = np.vectorize(rows.get)(np.c_[data.ant_1_array, data.ant_2_array])
    centre = [one.to_value("m") for one in telescope.location.geocentric]
    fields = [centres[number] for number in data.phase_center_id_array]
    by_row = {
        "time": (data.time_array - 2400000.5) * 86400,
        "antennas": np.char.strip(telescope.antenna_names)[ends],
        "uvw": -data.uvw_array,
        "positions": (telescope.antenna_positions + centre)[ends],
        "direction": np.degrees([(one["cat_lon"], one["cat_lat"]) for one in fields]),
        "field": [one["cat_name"].strip() for one in fields],
        "frames": [f"{one['cat_frame']} {one['cat_epoch'] or 2000:.2f}" for one in fields],
        "time_scale": data.timesys,
    }
    by_sample = {
        "frequency": data.freq_array[:, None],
        "width": abs(data.channel_width[:, None]),
        "pol": data.polarization_array,
        "vis": data.data_array.conj(),
        "weight": data.nsample_array,
        "flag": data.flag_array,
    }
    return samples(by_row, by_sample)


def ehtim(path, **options):
    """It averages channels and IFs, and leaves out rows whose parallel hands are flagged."""
    import ehtim

    found = ehtim.obsdata.load_uvfits(path, polrep="circ", **options)
    rows, ends = found.data, np.c_[found.data["t1"], found.data["t2"]]
    places = {one["site"]: (one["x"], one["y"], one["z"]) for one in found.tarr}
    by_row = {
        "time": found.mjd * 86400.0 + rows["time"] * 3600,
        "antennas": np.char.strip(ends),
        "uvw": np.c_[rows["u"], rows["v"], 0 * rows["u"]] * 299792458 / found.rf,
        "positions": [[places[name] for name in pair] for pair in ends],
        "direction": [(found.ra * 15, found.dec)] * len(rows),
        "frequency": found.rf,
        "field": found.source,
    }
    hands = "rr", "ll", "rl", "lr"
    vis, sigma = (
        np.stack([rows[h + part] for h in hands], 1)[:, None] for part in ("vis", "sigma")
    )
    by_sample = {"pol": [-1, -2, -3, -4], "vis": vis, "weight": sigma**-2.0, "flag": np.isnan(vis)}
    return samples(by_row, by_sample)


def prepare(program):
    """Keeps every library off the network, and imports the program once."""
    import astropy.utils.data
    import astropy.utils.iers

    astropy.utils.data.conf.allow_internet = astropy.utils.iers.conf.auto_download = False
    astropy.utils.iers.conf.auto_max_age = None
    astropy.utils.iers.conf.iers_degraded_accuracy = "ignore"
    Path("settings.py").write_text(_CASA_SETTINGS)
    os.environ["CASASITECONFIG"] = os.path.abspath("settings.py")
    __import__("casatools" if program == "casa" else program)


def answer(program, path, options):
    try:
        np.save("samples.npy", globals()[program](path, **options))
    except Exception:
        Path("refusal").write_text(traceback.format_exc())


def answer_apart(*request):
    """CASA aborts on some files, and holds on to its tables."""
    shutil.rmtree("read.ms", ignore_errors=True)
    if not (child := os.fork()):
        answer(*request)
        os._exit(0)
    if status := os.waitpid(child, 0)[1]:
        Path("refusal").write_text(f"it crashed with status {status}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # The libraries print.
    prepare(name := sys.argv[1])
    for line in sys.stdin:
        (answer_apart if name == "casa" else answer)(name, *json.loads(line))
        print("done", file=replies, flush=True)
