"""Small observations with the tables that real ones have, in UVFITS and FITS-IDI."""

import warnings

import numpy as np
from astropy.io import fits
from astropy.time import Time

import elfs
from elfs import QueryWindow
from tests.fits_fixtures import MIDNIGHT, axes, frequency_table, primary, table, uvfits

LIGHT = 299792458
VLA = np.array([-1601185.365, -5041977.547, 3554875.87])
PADS = VLA + np.array([[0, 0, 0], [300, -40, 70], [-120, 500, 610]])


def stations(places=PADS, names="ABC", numbers=(1, 2, 3), more=(), **keywords):
    """An AN table. A keyword of None is left out."""
    zeros = np.zeros(len(numbers), "f4")
    columns = {"ANNAME": np.array(list(names), "S8"), "STABXYZ": np.array(places, float)}
    columns |= {"NOSTA": np.int32(numbers), "MNTSTA": zeros.astype("i4"), "STAXOF": zeros}
    columns |= {"POLTYA": [b"R"] * len(zeros), "POLAA": zeros}
    columns |= {"POLTYB": [b"L"] * len(zeros), "POLAB": zeros, **dict(more)}
    usual = {"EXTVER": 1, "ARRAYX": 0.0, "ARRAYY": 0.0, "ARRAYZ": 0.0, "FREQ": 1.4e9}
    usual |= {"RDATE": "2023-02-25", "GSTIA0": 154.59, "DEGPDY": 360.98, "UT1UTC": 0.0}
    usual |= {"TIMSYS": "UTC", "ARRNAM": "VLBA", "FRAME": "ITRF"}
    return table(
        "AIPS AN", columns, [one for one in (usual | keywords).items() if one[1] is not None]
    )


def catalogue(names, bands=1, keywords=(), **more):
    """An SU table. Its sources are a degree apart."""
    count = len(names)
    columns = {"ID. NO.": np.arange(1, count + 1, dtype="i4"), "SOURCE": np.array(names, "S16")}
    columns |= {"QUAL": np.zeros(count, "i4"), "CALCODE": np.full(count, b"", "S4")}
    columns |= {"RAEPO": 30.0 + np.arange(count), "DECEPO": np.full(count, 40.0)}
    columns |= dict.fromkeys(["RAAPP", "DECAPP", "PMRA", "PMDEC"], np.zeros(count))
    columns |= dict.fromkeys(["LSRVEL", "RESTFREQ"], np.zeros((count, bands)))
    columns |= {"EPOCH": np.full(count, 2000.0), **more}
    return table("AIPS SU", columns, [("NO_IF", bands), *keywords])


def night(
    path, day=0, tables=None, *, more=(), ra=30.0, ifs=1, pols=2, pixel=1.0, bitpix=-32, **cards
):
    """Three baselines at 6 and 12 h, with 8 channels of 1 MHz in IFs 100 MHz apart from 1.4 GHz.

    `more` are parameters, which replace the usual ones of their names.
    """
    given = {"UU": np.arange(1, 7) * 1e-7, "VV": 2e-7, "WW": 3e-8, "BASELINE": [258, 259, 515] * 2}
    given |= {"DATE": np.repeat([0.25, 0.5], 3), "INTTIM": 10, **dict(more)}
    parameters = [(n, v, 1.0, MIDNIGHT + day) if n == "DATE" else (n, v) for n, v in given.items()]
    shape = [
        *axes(pols, 8, ifs, pixel=pixel)[:4],
        ("RA", 1, ra, 1.0, 1.0),
        ("DEC", 1, 40.0, 1.0, 1.0),
    ]
    tables = [stations()] if tables is None else tables
    if not any(b"AIPS FQ" in one for one in tables):
        tables = [*tables, frequency_table([1e8 * np.arange(ifs)], [[1e6] * ifs])]
    usual = {"EXTEND": True, "OBJECT": "M1", "TELESCOP": "VLBA", "EPOCH": 2000.0, "BUNIT": "JY"}
    cards = [one for one in (usual | cards).items() if one[1] is not None]
    return uvfits(path, parameters, shape, bitpix=bitpix, cards=cards, tables=tables)


def correlated(path, *tables, sidebands=(1, 1), offsets=((0, 8e6),), pixel=1.0, day=0, **more):
    """FITS-IDI: a baseline at 6 and 12 h, with RR and LL in two bands of 8 channels at 1.6 GHz."""
    rows = dict.fromkeys(("UU", "VV", "WW"), np.float32([1e-6, 2e-6]))
    rows |= {
        "DATE": np.full(2, MIDNIGHT + day),
        "TIME": [0.25, 0.5],
        "BASELINE": np.int32([258] * 2),
    }
    rows |= {
        "INTTIM": np.float32([2, 2]),
        **more,
        "FLUX": np.arange(1, 193, dtype="f4").reshape(2, 96),
    }
    cards = [("MAXIS", 4), ("REF_FREQ", 1.6e9), ("REF_PIXL", pixel), ("CHAN_BW", 1e6)]
    cards += [("TELESCOP", "EVN"), ("DATE-OBS", "2023-02-25")]
    shape = ("COMPLEX", 3, 1.0), ("STOKES", 2, -1.0), ("FREQ", 8, 1.6e9), ("BAND", 2, 1.0)
    for m, (name, length, value) in enumerate(shape, 1):
        cards += [(f"MAXIS{m}", length), (f"CTYPE{m}", name), (f"CRVAL{m}", value)]
    bands = {"FREQID": np.arange(1, len(offsets) + 1), "BANDFREQ": np.array(offsets, float)}
    bands |= {"CH_WIDTH": np.full((len(offsets), 2), 1e6), "SIDEBAND": [sidebands] * len(offsets)}
    array = {"ANNAME": [b"A", b"B"], "NOSTA": [1, 2], "STABXYZ": PADS[:2] - VLA, "MNTSTA": [1, 4]}
    centre = [(f"ARRAY{axis}", float(value)) for axis, value in zip("XYZ", VLA, strict=True)]
    geometry = table("ARRAY_GEOMETRY", array, [*centre, ("FREQ", 1.6e9), ("TIMSYS", "UTC")])
    content = primary(), geometry, table("FREQUENCY", bands), *tables, table("UV_DATA", rows, cards)
    path.write_bytes(b"".join(content))
    return path


def converted(*sources):
    """The first source, with each of the others appended, beside it."""
    target = sources[0].with_name("all.plop")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(has a flag table|has lower sidebands)")
        elfs.convert(sources[0], target, overwrite=True).close()
        for source in sources[1:]:
            elfs.convert(source, target, append=True).close()
    return target


def window_on(file, keys):
    """A tuple is a range."""
    window = QueryWindow(file)
    for key, value in keys.items():
        window.set(key.rstrip("_"), *(value if isinstance(value, tuple) else [value]))
    return window


def frequencies(path, **keys):
    """In MHz."""
    with elfs.open(path) as file:
        return (window_on(file, keys).frequencies / 1e6).tolist()


def exported(path, single=False, **keys):
    """A window of an ELFS file, as UVFITS beside it."""
    target = path.with_name("out.uvfits")
    with elfs.open(path) as file:
        elfs.export(window_on(file, keys), target, overwrite=True, single=single)
    return target


def hdus_of(path):
    return fits.HDUList.fromstring(path.read_bytes())


def channel_frequencies(hdus, row):
    """Those of one group in MHz, by the memo's rules, from astropy's reading alone."""
    header, groups, setups = hdus[0].header, hdus[0].data, hdus["AIPS FQ"].data
    subarray = round(groups.par("BASELINE")[row] % 1 * 100) + 1
    source = groups.par("SOURCE")[row] if "SOURCE" in groups.parnames else 1
    setup = setups[setups["FRQSEL"] == groups.par("FREQSEL")[row]][0]
    offsets = np.ravel(setup["IF FREQ"]) + hdus["AIPS AN", subarray].header["FREQ"]
    if "AIPS SU" in hdus:
        sources = hdus["AIPS SU"].data
        offsets = offsets + sources["FREQOFF"][sources["ID. NO."] == source][0]
    if "AIPS FO" in hdus:
        shifts = hdus["AIPS FO"].data
        shifts = shifts[np.isin(shifts["SOURCE ID"], [0, source]) & (shifts["FREQ ID"] == setup[0])]
        midnight = Time(header["DATE-OBS"]).jd
        apart = abs(shifts["TIME"] + midnight - groups.par("DATE")[row])
        offsets = offsets + (shifts["DOPOFF"][apart.argmin()] if len(shifts) else 0)
    channels = np.arange(1, header["NAXIS4"] + 1) - header["CRPIX4"]
    return ((offsets[:, None] + np.outer(setup["CH WIDTH"], channels)) / 1e6).tolist()
