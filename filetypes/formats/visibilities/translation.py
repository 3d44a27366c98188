"""Brings rows into the signs, phase centres and time scale of another format.

In UVFITS and Measurement Sets, a source towards (l, m) gives exp(2 pi i (ul + vm)), and a baseline
usually runs from the second antenna to the first. FITS-IDI has the conjugate. UVH5 has the same
formula with the baseline reversed, so both its uvw and its phases have the other sign.
"""

import copy
from collections.abc import Callable, Collection

import numpy as np
from attrs import evolve

from elfs.errors import ArgumentError, warn
from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.interferometry.observation import pointing
from filetypes.interferometry.observation.description import LIGHT_SPEED, Observation, Target

_EQUATORIAL = "icrs", "fk5", "fk4"
_FRAMES = *_EQUATORIAL, "galactic", "gcrs", "tete", "altaz"
_ROWS_TO_JUDGE = 4096


class Translation:
    """`observation` describes the rows that have been through `rows`."""

    def __init__(
        self,
        excerpt: Excerpt,
        form: str,
        can_state: Callable[[Target], bool],
        scales: Collection[str],
    ) -> None:
        """`form` names the format, which has only some sources' frames, and some time scales."""
        self._old = old = excerpt.observation
        self._is_flag_a_sign = old.setup_field == "spw"
        is_uvh5 = old.convention == "uvh5"
        self._reverses = is_uvh5 if form != "UVH5" else not is_uvh5 and not _runs_to_second(excerpt)
        self._conjugates = self._reverses != (old.convention == "fits-idi")
        sources = tuple(one if can_state(one) else self._stated(one, form) for one in old.sources)
        self._moved = [
            new.number
            for new, one in zip(sources, old.sources, strict=True)
            if new is not one and one.equinox > 0
        ]
        self._new = evolve(old, sources=sources)
        self._is_polar = old.projection == "NCP" and form != "UVFITS"
        self._to_utc = old.time_scale not in scales
        self.observation = _in_utc(self._new) if self._to_utc else self._new

    def rows(self, leading: Array) -> tuple[Array, Array | None]:
        """Their new scalars, and any delays for `vis`."""
        found, delays = leading.copy(), None
        if self._is_polar:
            self._leave_the_pole(found)
        if self._moved and (own := np.flatnonzero(np.isin(found["source"], self._moved))).size:
            delays = np.zeros(len(found))
            uvw, delays[own] = self._turned(found[own])
            found["u"][own], found["v"][own], found["w"][own] = uvw.T
        for axis in "uvw" if self._reverses else "":
            found[axis] *= -1
        if self._to_utc:
            examples, kinds = kinds_of(found["time"])
            found["time"] = pointing.in_utc(self._old, found["time"][examples])[kinds]
        return found, delays if delays is not None and delays.any() else None

    def vis(
        self, values: Array, frequencies: Array, delays: Array | None, rows: slice | Array
    ) -> Array:
        """The spectra of some rows, given the delays of all."""
        if delays is not None:
            turns = np.exp(-2j * np.pi / LIGHT_SPEED * np.multiply.outer(delays[rows], frequencies))
            values = values * (turns.conj() if self._old.convention == "fits-idi" else turns)
        return values.conj() if self._conjugates else values

    def flags(self, weights: Array) -> Array:
        """In FITS a weight of 0 is a flag too."""
        return np.signbit(weights) if self._is_flag_a_sign else ~(weights > 0)

    def _stated(self, source: Target, form: str) -> Target:
        """In J2000, where it is at the start."""
        old, first = self._old, np.array([(self._old.span or (0.0,))[0]])
        if source.frame not in _FRAMES:
            raise ArgumentError(f"{form} has no frame {source.frame!r}, which {source.name} is in")
        if source.equinox < 0:
            given = "only its position at the start" if source.position else "no position for it"
            warn(f"{source.name} moves, but {form} gets {given}")
            there = pointing.position_at(source, old.reference_jd + first[0])
            fixed = evolve(source, position=tuple(map(float, there)), track=())
            return evolve(fixed, equinox=1950.0 if source.frame == "fk4" else 2000.0)
        if source.frame == "altaz":
            warn(
                f"{source.name} is a drift scan, which {form} cannot hold; the data are phased "
                "to where the array pointed at the window's first time"
            )
        seen = pointing.aims(old, first, np.array([source.number]))
        place = pointing.catalogue_position(seen.ra[0], seen.dec[0], old.reference_jd + first[0])
        fixed = evolve(source, position=place, frame="fk5", equinox=2000.0, is_phased=True)
        return evolve(fixed, apparent=None, pointing=None)

    def _leave_the_pole(self, rows: Array) -> None:
        """In the projection NCP, w points at the pole, and not at the source."""
        places = {one.number: (one.position or (0.0, 90.0))[1] for one in self._old.sources}
        examples, kinds = kinds_of(rows["source"])
        dec = np.radians([places[number] for number in rows["source"][examples].tolist()])[kinds]
        v, w = rows["v"].copy(), rows["w"].copy()
        rows["v"], rows["w"] = v * np.sin(dec) + w * np.cos(dec), w * np.sin(dec) - v * np.cos(dec)

    def _turned(self, rows: Array) -> tuple[Array, Array]:
        """New uvw, and the metres of delay that are still to be taken out."""
        examples, kinds = kinds_of(rows["time"], rows["source"])
        times, sources = rows["time"][examples], rows["source"][examples]
        site, old = pointing.Site.of(self._old), pointing.aims(self._old, times, sources)
        new = pointing.aims(self._new, times, sources, old.sidereal_time)
        turns = new.axes(site) @ old.axes(site).swapaxes(1, 2)
        uvw = np.einsum("nij,nj->ni", turns[kinds], np.c_[rows["u"], rows["v"], rows["w"]])
        drifting = [one for one in self._old.sources if one.frame == "altaz"]
        is_raw = np.isin(rows["source"], [one.number for one in drifting if not one.is_phased])
        is_drifting = np.isin(rows["source"], [one.number for one in drifting])
        return uvw, np.where(is_drifting, uvw[:, 2] - rows["w"] * ~is_raw, 0.0)


def is_on_the_sky(source: Target) -> bool:
    """Whether it has one place, in a frame that FITS names."""
    return (
        source.frame in _EQUATORIAL
        and not source.track
        and bool(source.position or source.equinox > 0)
    )


def _in_utc(observation: Observation) -> Observation:
    def utc(*days: float) -> tuple[float, ...]:
        return tuple(pointing.in_utc(observation, np.array(days)).tolist())

    scans = ((one, utc(one.start, one.stop)) for one in observation.scans)
    return evolve(
        observation,
        time_scale="utc",
        span=observation.span and utc(*observation.span),
        scans=tuple(evolve(one, start=ends[0], stop=ends[1]) for one, ends in scans),
    )


def _runs_to_second(excerpt: Excerpt) -> bool:
    """Whether baselines run from the first antenna to the second, as some programs write them."""
    observation, dtype = excerpt.observation, excerpt.scalar_type("uvw")
    for batch in copy.copy(excerpt.window).columns(*dtype.names or ()):
        rows = batch[batch["ant1"] != batch["ant2"]][:_ROWS_TO_JUDGE]
        if not len(rows):
            continue
        excerpt.restate(rows)
        places = {one.place: one.position or (np.nan,) * 3 for one in observation.antennas}
        first, second = (
            np.array([places[end] for end in rows[["subarray", name]].tolist()])
            for name in ("ant1", "ant2")
        )
        examples, kinds = kinds_of(rows["time"], rows["source"])
        seen = pointing.aims(observation, rows["time"][examples], rows["source"][examples])
        axes = seen.axes(pointing.Site.of(observation))[kinds]
        due = np.einsum("nij,nj->ni", axes, second - first)
        found = np.c_[rows["u"], rows["v"], rows["w"]]
        errors = [np.nansum(abs(found - sign * due)) for sign in (1, -1)]
        return bool(10 * errors[0] < errors[1])
    return False
