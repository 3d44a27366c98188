"""A sky catalogue derived from PLOPFile, with a key of its own for cone searches.

python samples/sky_catalogue.py
elfs --import samples/sky_catalogue.py convert stars.csv stars.sky --type SkyCatalogue
elfs --import samples/sky_catalogue.py query stars.sky --set cone=0.1,-12,0.5
"""

import math
import tempfile
from pathlib import Path

import numpy as np

from elfs import ArgumentError, PLOPFile, QueryWindow, SplitByDepth
from elfs.extend import Array, CachePolicy, Key, Selection, TupleKey

MARGIN = 1e-6
"""Degrees added to a bounding box, so that rounding loses no source on a cone's edge."""


class SkyCatalogue(PLOPFile):
    """The first two axes are declination and right ascension, in degrees."""

    default_axes = ("dec", "ra")
    split_policy = SplitByDepth(2)  # Surveys grow field by field, which crowds a few buckets.
    cache_policy = CachePolicy(keep_keys=True, prefetch=1)  # Neighbouring cones share pages.

    def define_keys(self) -> dict[str, Key]:
        return super().define_keys() | {"cone": TupleKey("cone", ["ra", "dec", "radius"])}

    def refine(self, selection: Selection) -> Selection:
        """A box around the cones picks the pages, and an exact test then picks the records."""
        if "cone" not in selection.conditions:
            return super().refine(selection)
        cones = [cone for cone, _ in selection.conditions["cone"].pairs]
        if any(abs(dec) > 90 or radius < 0 for _, dec, radius in cones):
            raise ArgumentError("a cone needs a declination within 90 degrees, and a radius from 0")
        dec, ra = self.axes[:2]

        def is_in_a_cone(records: Array) -> Array:
            within = [separation(records[ra], records[dec], *cone[:2]) <= cone[2] for cone in cones]
            return np.asarray(np.logical_or.reduce(within))

        decs = self.key(dec).ranges(
            (d - radius - MARGIN, d + radius + MARGIN) for _, d, radius in cones
        )
        ras = self.key(ra).ranges(span for cone in cones for span in ra_spans(*cone))
        box = selection.without("cone").narrowed(dec, decs).narrowed(ra, ras)
        return super().refine(box.tested([dec, ra], is_in_a_cone))


def ra_spans(ra: float, dec: float, radius: float) -> list[tuple[float, float]]:
    """The right ascensions that a cone reaches: all around a pole, and either side of 0."""
    if abs(dec) + radius + MARGIN >= 90:
        return [(-math.inf, math.inf)]
    half = math.degrees(math.asin(math.sin(math.radians(radius)) / math.cos(math.radians(dec))))
    centres = [ra % 360 + turn for turn in (-360, 0, 360)]
    return [(centre - half - MARGIN, centre + half + MARGIN) for centre in centres]


def separation(ra: Array, dec: Array, from_ra: float, from_dec: float) -> Array:
    """Degrees on the sky, by the haversine, which stays precise for small angles."""
    ra, dec = np.radians(ra, dtype=float), np.radians(dec, dtype=float)
    across = np.sin((ra - math.radians(from_ra)) / 2) ** 2
    up = np.sin((dec - math.radians(from_dec)) / 2) ** 2
    haversine = up + np.cos(dec) * math.cos(math.radians(from_dec)) * across
    return np.asarray(np.degrees(2 * np.arcsin(np.sqrt(haversine.clip(0, 1)))))


if __name__ == "__main__":
    random = np.random.default_rng(0)
    stars = np.empty(500_000, [("ra", "f8"), ("dec", "f8"), ("flux", "f4")])
    stars["ra"] = random.uniform(0, 360, len(stars))
    stars["dec"] = np.degrees(np.arcsin(random.uniform(-1, 1, len(stars))))
    stars["flux"] = random.pareto(1.5, len(stars))
    with (
        tempfile.TemporaryDirectory() as folder,
        SkyCatalogue.from_records(Path(folder, "stars.sky"), stars) as sky,
    ):
        for cone in [(83.8, -5.4, 1.0), (0.0, 20.0, 1.0), (0.0, 90.0, 1.0)]:
            window = QueryWindow(sky).set("cone", cone)
            print(f"{cone}: {len(window.read())} sources, from {window.stats.bytes_read:,} bytes")
