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
_TIMED = np.dtype([*SAMPLE.descr, ("centroid", "f8"), ("exposure", "f8"), ("interval", "f8")])
_CASA_STOKES = {5: -1, 6: -3, 7: -4, 8: -2, 9: -5, 10: -7, 11: -8, 12: -6}
_CASA_SETTINGS = """
import casadata
measurespath = casadata.datapath
measures_auto_update = data_auto_update = False
skipnetworkcheck = nologfile = True
"""


def samples(by_row, by_sample, timed=False):
    """`by_sample` broadcast to the axes row, channel and polarization. `timed` keeps durations."""
    found = np.zeros(by_sample["vis"].shape, _TIMED if timed else SAMPLE)
    for name, values in by_row.items():
        if timed or name in SAMPLE.names:
            found[name] = np.reshape(values, (-1, 1, 1, *_TIMED[name].shape))
    for name, values in by_sample.items():
        found[name] = values
    return found.ravel()


def casa(path, task=None, flags=(), average=None, **options):
    """`flags` are commands for flagdata, and `average` is settings for mstransform."""
    import casatools

    is_set = os.path.isdir(path)
    if is_set:
        shutil.copytree(path, "read.ms")
    else:
        ms = casatools.ms()
        (ms.fromfitsidi if path.endswith(".fitsidi") else ms.fromfits)("read.ms", path)
        ms.close()
    if flags:
        _flag(casatools, flags)
    if task:
        return globals()[task](casatools, **options)
    path = _averaged(casatools, average) if average else "read.ms"
    return _casa_samples(casatools, is_set, path, **options)


def _casa_samples(casatools, is_set, path, timed=False):
    def table(name=""):
        (opened := casatools.table()).open(os.path.join(path, name))
        return opened

    def frame(own, column):
        return own.getcolkeywords(column)["MEASINFO"].get("Ref", "varies")

    whole, antennas, fields, windows = map(table, ("", "ANTENNA", "FIELD", "SPECTRAL_WINDOW"))
    frames = f"{frame(fields, 'PHASE_DIR')} {frame(whole, 'UVW')} {frame(antennas, 'POSITION')}"
    directions = [fields.getcell("PHASE_DIR", row)[:, 0] for row in range(fields.nrows())]
    found, descriptions = [np.empty(0, _TIMED if timed else SAMPLE)], table("DATA_DESCRIPTION")
    for number in np.unique(whole.getcol("DATA_DESC_ID")).tolist() if whole.nrows() else ():
        main = whole.query(f"DATA_DESC_ID == {number}")
        ends, field = (
            np.c_[main.getcol("ANTENNA1"), main.getcol("ANTENNA2")],
            main.getcol("FIELD_ID"),
        )
        window, hands = (
            descriptions.getcell(f"{n}_ID", number) for n in ("SPECTRAL_WINDOW", "POLARIZATION")
        )
        by_row = {
            "time": main.getcol("TIME"),
            "centroid": main.getcol("TIME_CENTROID"),
            "exposure": main.getcol("EXPOSURE"),
            "interval": main.getcol("INTERVAL"),
            "antennas": antennas.getcol("NAME" if is_set else "STATION")[ends],
            "uvw": main.getcol("UVW").T,
            "positions": antennas.getcol("POSITION").T[ends],
            "direction": np.degrees(directions)[field],
            "field": fields.getcol("NAME")[field],
            "frames": [f"{frames} {windows.getcell('MEAS_FREQ_REF', window)}"],
            "time_scale": frame(main, "TIME"),
        }
        has_spectrum = "WEIGHT_SPECTRUM" in main.colnames() and main.iscelldefined(
            "WEIGHT_SPECTRUM", 0
        )
        by_sample = {
            "frequency": windows.getcell("CHAN_FREQ", window)[:, None],
            "width": abs(windows.getcell("CHAN_WIDTH", window)[:, None]),
            "pol": [
                _CASA_STOKES.get(n, n) for n in table("POLARIZATION").getcell("CORR_TYPE", hands)
            ],
            "vis": main.getcol("DATA").T,
            "weight": main.getcol("WEIGHT_SPECTRUM").T
            if has_spectrum
            else main.getcol("WEIGHT").T[:, None],
            "flag": main.getcol("FLAG").T | main.getcol("FLAG_ROW")[:, None, None],
        }
        found.append(samples(by_row, by_sample, timed))
    return np.concatenate(found)


def _telescope(casatools):
    (table := casatools.table()).open("read.ms/OBSERVATION")
    return table.getcell("TELESCOPE_NAME", 0)


def listed_and_split(casatools):
    """What CASA's listobs and split do; the answer is the number of rows that each finds."""
    (ms := casatools.ms()).open("read.ms")
    if _telescope(casatools).upper() in map(str.upper, casatools.measures().obslist()):
        ms.summary(verbose=True)  # It refuses any set from a telescope that is not in CASA's list.
    (known := casatools.msmetadata()).open("read.ms")
    assert len(known.scannumbers())
    (table := casatools.table()).open(_split(casatools, datacolumn="DATA"))
    return np.array([known.nrows(), table.nrows()])


def _split(casatools, **settings):
    shutil.rmtree("split.ms", ignore_errors=True)
    transformer = casatools.mstransformer()
    transformer.config({"inputms": "read.ms", "outputms": "split.ms"} | settings)
    transformer.open(), transformer.run(), transformer.done()
    return "split.ms"


def _averaged(casatools, settings):
    """mstransform weighs DATA by SIGMA, and only CORRECTED_DATA by the weights."""
    (table := casatools.table()).open("read.ms", nomodify=False)
    if "CORRECTED_DATA" in table.colnames():
        table.renamecol("CORRECTED_DATA", "UNUSED")
    table.renamecol("DATA", "CORRECTED_DATA"), table.close()
    usual = {"timeaverage": "timebin" in settings, "chanaverage": "chanbin" in settings}
    return _split(casatools, datacolumn="CORRECTED", usewtspectrum=True, **usual, **settings)


def _flag(casatools, commands):
    (flagger := casatools.agentflagger()).open("read.ms")
    flagger.selectdata()
    for command in commands:
        assert flagger.parseagentparameters(command)
    flagger.init()
    reports = flagger.run(True, True)
    flagger.done()
    return reports


def flag_summary(casatools):
    """What flagdata's summary counts, as JSON: {key: {name: [samples, flagged]}}."""
    report = _flag(casatools, [{"mode": "summary"}])["report0"]
    return json.dumps(
        {
            key: {name: [one["total"], one["flagged"]] for name, one in report[key].items()}
            for key in ("antenna", "spw", "scan", "field", "correlation")
        }
    )


def stokes(casatools):
    """I, Q, U and V, as the ms tool forms them in a set with one window. It converts no flags."""
    (ms := casatools.ms()).open("read.ms")
    ms.selectinit(0), ms.selectpolarization([*"IQUV"])
    formed = ms.getdata(["data"])["data"].T
    found = _casa_samples(casatools, True, "read.ms").reshape(formed.shape)
    found["pol"], found["vis"] = [1, 2, 3, 4], formed
    return found.ravel()


def statistics(casatools, questions):
    """What visstat finds in the unflagged samples, for each quantity and selection."""
    found = []
    for quantity, selection in questions:
        (ms := casatools.ms()).open("read.ms")
        (figures,) = ms.statistics("DATA", quantity, useflags=True, **selection).values()
        found.append([figures[name] for name in ("npts", "mean", "stddev", "min", "max")])
        ms.close()
    return np.array(found)


def scans(casatools):
    """For each scan, as JSON: its number, first and last time, fields and intents."""
    (known := casatools.msmetadata()).open("read.ms")
    return json.dumps(
        [
            [
                number,
                *np.sort(known.timesforscan(number))[[0, -1]],
                [*known.fieldsforscan(number, asnames=True)],
                sorted(known.intentsforscan(number)),
            ]
            for number in known.scannumbers().tolist()
        ]
    )


def _imager(casatools, field, cell):
    (imager := casatools.imager()).open("read.ms", usescratch=True)
    imager.selectvis(field=field)
    imager.defineimage(
        nx=128, ny=128, cellx=f"{cell}arcsec", celly=f"{cell}arcsec", phasecenter=field
    )
    return imager


def brightest(casatools, field, cell):
    """Where the dirty image peaks, in degrees, and how high."""
    shutil.rmtree("dirty.im", ignore_errors=True)
    _imager(casatools, field, cell).makeimage(type="observed", image="dirty.im")
    (image := casatools.image()).open("dirty.im")
    found = image.statistics()
    return np.r_[np.degrees(image.toworld(found["maxpos"])["numeric"][:2]) % 360, found["max"]]


def predicted(casatools, field, place, target):
    """A copy in which CASA has put a source of 1 Jy in MODEL_DATA."""
    shutil.rmtree("sky.cl", ignore_errors=True)
    sky = casatools.componentlist()
    sky.addcomponent(flux=1.0, dir=f"J2000 {place[0]}deg {place[1]}deg")
    sky.rename("sky.cl"), sky.close()
    (imager := _imager(casatools, field, 1)).ft(complist="sky.cl")
    imager.close()
    shutil.copytree("read.ms", target)
    return np.zeros(0)


def pyuvdata(path, is_checked=False, phased=False, calls=(), timed=False):
    """Its checks also turn baselines that run the wrong way. `phased` tracks the first zenith.

    `calls` are methods to run first, each a name and its options.
    """
    from pyuvdata import UVData
    from pyuvdata.utils.io import ms

    ms.known_telescopes = list  # Their places would be downloaded.
    kind = "ms" if os.path.isdir(path) else "uvh5" if path.endswith(".uvh5") else "uvfits"
    checks = {"run_check": is_checked, "run_check_acceptability": True, "check_autos": False}
    data = UVData.from_file(path, file_type=kind, ignore_single_chan=False, **checks)
    if kind == "ms":  # It may have taken the stations' names.
        from casacore.tables import table

        names = table(os.path.join(path, "ANTENNA"), ack=False).getcol("NAME")
        data.telescope.antenna_names = np.array(names)[data.telescope.antenna_numbers]
    if phased:
        data.phase_to_time(data.time_array.min(), phase_frame="fk5", use_ant_pos=False)
    for method, options in calls:
        getattr(data, method)(**options)
    telescope, centres = data.telescope, data.phase_center_catalog
    rows = {number: at for at, number in enumerate(telescope.antenna_numbers)}
    ends = np.vectorize(rows.get)(np.c_[data.ant_1_array, data.ant_2_array])
    centre = [one.to_value("m") for one in telescope.location.geocentric]
    fields = [centres[number] for number in data.phase_center_id_array]
    by_row = {
        "time": (data.time_array - 2400000.5) * 86400,
        "exposure": data.integration_time,
        "antennas": np.char.strip(telescope.antenna_names)[ends],
        "uvw": -data.uvw_array,
        "positions": (telescope.antenna_positions + centre)[ends],
        "direction": np.degrees([(one["cat_lon"], one["cat_lat"]) for one in fields]),
        "field": [one["cat_name"].strip() for one in fields],
        "frames": [f"{one['cat_frame']} {one['cat_epoch'] or 2000:.2f}" for one in fields],
        "time_scale": data.timesys or "UTC",
    }
    by_sample = {
        "frequency": data.freq_array[:, None],
        "width": abs(data.channel_width[:, None]),
        "pol": data.polarization_array,
        "vis": data.data_array.conj(),
        "weight": data.nsample_array,
        "flag": data.flag_array,
    }
    return samples(by_row, by_sample, timed)


def ehtim(path, as_stokes=False, **options):
    """It averages channels and IFs, and leaves out rows whose parallel hands are flagged."""
    import ehtim

    found = ehtim.obsdata.load_uvfits(path, polrep="circ", **options)
    if as_stokes:
        found = found.switch_polrep("stokes", allow_singlepol=False)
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
    hands = ("", "q", "u", "v") if as_stokes else ("rr", "ll", "rl", "lr")
    vis, sigma = (
        np.stack([rows[h + part] for h in hands], 1)[:, None] for part in ("vis", "sigma")
    )
    codes = [1, 2, 3, 4] if as_stokes else [-1, -2, -3, -4]
    by_sample = {"pol": codes, "vis": vis, "weight": sigma**-2.0, "flag": np.isnan(vis)}
    return samples(by_row, by_sample)


def prepare(program):
    """Keeps every library off the network, and imports the program once."""
    import astropy.coordinates
    import astropy.utils.data
    import astropy.utils.iers

    astropy.utils.data.conf.allow_internet = astropy.utils.iers.conf.auto_download = False
    astropy.utils.iers.conf.auto_max_age = None
    astropy.utils.iers.conf.iers_degraded_accuracy = "ignore"
    astropy.coordinates.EarthLocation.get_site_names = list  # The list would be downloaded.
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
