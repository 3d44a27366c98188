"""A source off centre stays in its place through every pair of formats."""

from itertools import product

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

import elfs
from elfs import QueryWindow
from samples.dirty_image import dirty_image
from tests.uvh5_files import CUBES, simulate_uvh5, write_uvh5

pytestmark = [pytest.mark.proof, pytest.mark.filterwarnings("ignore::elfs.ELFSWarning")]

FORMATS = "ms", "uvfits", "uvh5"


def passed_on(source, target, **options):
    with elfs.convert(source, f"{target}.plop", **options) as file:
        elfs.export(QueryWindow(file), target)
    return target


def predicted_by_casa(read, folder):
    """A set whose visibilities are CASA's own idea of a source 100" east and 60" south."""
    elfs.simulate_uvfits(folder / "array.uvfits", times=20, channels=2, antennas=12)
    with elfs.convert(folder / "array.uvfits", folder / "array") as file:
        elfs.export(QueryWindow(file).set("source", 3).set("pol", ["RR", "LL"]), folder / "a.ms")
        centre = SkyCoord(*file.header["sources"][2]["position"], unit="deg")
    place = centre.spherical_offsets_by(100 * u.arcsec, -60 * u.arcsec)
    options = {"field": 0, "place": [place.ra.deg, place.dec.deg], "target": str(folder / "b.ms")}
    read("casa", folder / "a.ms", task="predicted", **options)
    return (
        folder / "b.ms",
        {"column": "MODEL_DATA", "exclude": "DATA"},
        place,
        4,
    )


def drifting_by_the_memo(_, folder):
    """UVH5 from its memo's formula, for a source that passes a degree from the zenith."""
    site, random = EarthLocation(21.4, -30.7, 1050), np.random.default_rng(0)
    local = random.uniform(-150, 150, (20, 3)) * [1, 1, 0.02]
    up = np.array(
        [np.cos(site.lat) * np.cos(site.lon), np.cos(site.lat) * np.sin(site.lon), np.sin(site.lat)]
    )
    east = np.array([-np.sin(site.lon), np.cos(site.lon), 0])
    first, second = (np.tile(one, 6) for one in np.triu_indices(20, 1))
    times = Time(2459000.7 + np.arange(6).repeat(190) / 1440, format="jd")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        place = SkyCoord(40 * u.deg, 89 * u.deg, frame=AltAz(obstime=times[0], location=site)).icrs
        seen = place.transform_to(AltAz(obstime=times, location=site))
    north, eastward, upward = seen.cartesian.xyz.value
    uvw, given = local[second] - local[first], simulate_uvh5(windows=[0, 0], centres=1)
    delays = (uvw * np.c_[eastward, north, upward]).sum(1) / 299792458
    vis = np.exp(2j * np.pi * np.outer(delays, given["Header/freq_array"]))[..., None].repeat(2, 2)
    header = {
        "time_array": times.jd,
        "integration_time": 60.0,
        "uvw_array": uvw,
        "phase_type": "drift",
    }
    header |= {"ant_1_array": first, "ant_2_array": second, "antenna_numbers": np.arange(20)}
    header |= {"antenna_names": np.arange(20).astype("S"), "telescope_name": "MeerKAT"}
    header["antenna_positions"] = local @ np.array([east, np.cross(up, east), up])
    given = {name: one for name, one in given.items() if "phase_center" not in name}
    given |= {f"Header/{name}": one for name, one in header.items()}
    given |= dict(zip(CUBES, [vis.astype("c8"), vis == 0, np.ones(vis.shape, "f4")], strict=True))
    return write_uvh5(folder / "drift.uvh5", given), {}, place, 240


@pytest.mark.parametrize("origin", [predicted_by_casa, drifting_by_the_memo])
def test_in_a_casa_image_and_in_ours(read, tmp_path, origin):
    source, options, place, cell = origin(read, tmp_path)
    firsts = {one: passed_on(source, tmp_path / f"first.{one}", **options) for one in FORMATS}
    for first, second in product(FORMATS, FORMATS):
        path = passed_on(firsts[first], tmp_path / f"{first}.{second}")
        ours = path
        if second == "uvh5":  # CASA cannot read it, and a drift scan has no one centre.
            path = passed_on(path, tmp_path / f"{first}.on.ms")
            ours = path if first == "uvh5" and origin is drifting_by_the_memo else ours
        *found, flux = read("casa", path, task="brightest", field=0, cell=cell)
        assert (
            SkyCoord(found[0], (found[1] + 90) % 360 - 90, unit="deg").separation(place).arcsec
            < cell
        )
        assert flux > 0.9
        with elfs.convert(ours, tmp_path / "ours", overwrite=True) as file:
            image = dirty_image(QueryWindow(file), np.radians(cell / 3600), 512)
            centre = SkyCoord(*file.header["sources"][0]["position"], unit="deg")
        north, east = (
            np.subtract(np.unravel_index(image.argmax(), image.shape), 256) * cell * u.arcsec
        )
        assert centre.spherical_offsets_by(east, north).separation(place).arcsec < cell
