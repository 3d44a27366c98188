"""The WCS of an image that came from FITS, and the key that selects by it."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.intervals import Intervals
from elfs.selecting.keys import Key, Pairs
from elfs.selecting.selection import Selection
from elfs.selecting.units import measured
from elfs.storage.container import ATTACHED, Container

HEADER, WCS_TABLES = f"{ATTACHED}fits image header", f"{ATTACHED}fits wcs tables"
SKY = "sky"

_FORMS = (
    "(longitude, latitude, size) or (SkyCoord, size), with a height after the size if it differs; "
    "angles are degrees, quantities, or such as 2arcmin, 5h34m31s and -5d23m"
)
OF_LOOKUPS = r"(CPDIS|CPERR|D2IM[A-Z]*|DP|AXISCORR)\d*(\..*)?"
_OF_DISTORTIONS = rf"[AB]P?_(ORDER|DMAX|\d+_\d+)|{OF_LOOKUPS}"


def drop_cards(header: Any, pattern: str) -> None:
    """Remove all whose keywords match."""
    for key in [key for key in header if re.fullmatch(pattern, key)]:
        header.remove(key, ignore_missing=True, remove_all=True)


def is_celestial(dims: Sequence[str]) -> bool:
    """Whether the names that an image's dimensions got are those of axes on the sky."""
    return any(dim == "dec" or dim.endswith("lat") for dim in dims)


def hdus_of(header: bytes, tables: bytes) -> Any:
    """A header as a primary one, and some extensions, such as those that its WCS refers to."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        empty = fits.PrimaryHDU().header.tostring().encode()
        hdus = fits.open(io.BytesIO(empty + tables), lazy_load_hdus=False)
        hdus[0].header = fits.Header.fromstring(re.sub(rb"[^ -~]", b" ", header))
    return hdus


def stored_hdus(container: Container) -> Any:
    """Those that a file keeps of its source."""
    tables = container.blob(WCS_TABLES) if container.has_table(WCS_TABLES) else b""
    return hdus_of(container.blob(HEADER), tables)


def wcs_in(hdus: Any, version: str = "", with_distortions: bool = True) -> Any:
    """Beside distortions of its pixels, astropy takes only the first two axes of a cube."""
    from astropy import log
    from astropy.wcs import WCS

    header, level = hdus[0].header.copy(), log.level
    if not with_distortions:
        drop_cards(header, _OF_DISTORTIONS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        log.setLevel("ERROR")
        try:
            return WCS(header.copy(), hdus, key=version or " ")
        except ValueError:
            return WCS(header, hdus, key=version or " ", naxis=2)
        finally:
            log.setLevel(level)


class SkyKey(Key):
    """Takes a position and a size. Its value is the box of pixels, which `narrowed` applies."""

    def __init__(self, container: Container, dims: tuple[str, ...], shape: tuple[int, ...]) -> None:
        super().__init__(SKY, np.dtype(np.float64))
        self._container, self._dims, self._shape = container, dims[::-1], shape[::-1]

    def parse(self, text: str) -> Any:
        return text

    def is_single(self, value: Any) -> bool:
        return True

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        raise ArgumentError(f"{SKY!r} takes no range, but one tuple: {_FORMS}")

    def point(self, value: Any) -> Pairs:
        from astropy.wcs.utils import proj_plane_pixel_scales

        position, sizes = _position_and_sizes(value)
        axes, wcs = self._celestial()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            centre = _pixel_of(wcs, position)
        box = []
        for axis, at, size, scale in zip(
            axes, centre, sizes, proj_plane_pixel_scales(wcs), strict=True
        ):
            count = max(1, round(size / scale))
            first = math.ceil(at - count / 2) if math.isfinite(at) else -count
            box.append((self._dims[axis], max(0, first), min(first + count, self._shape[axis]) - 1))
        return [(tuple(box), tuple(box))]

    def doubt(self, *given: Any) -> str | None:
        ((box, _),) = self.point(given[0])
        return (
            f"{given[0]} is off the image" if any(last < first for _, first, last in box) else None
        )

    def _celestial(self) -> tuple[list[int], Any]:
        try:
            wcs = wcs_in(stored_hdus(self._container))
        except Exception as error:  # astropy raises many kinds.
            raise ArgumentError(f"astropy cannot read the image's WCS: {error}") from error
        axes = sorted([wcs.wcs.lng, wcs.wcs.lat])
        if not wcs.has_celestial or axes[1] >= len(self._dims):
            raise ArgumentError(f"the image has no two axes on the sky, so it takes no {SKY!r}")
        return axes, wcs if wcs.naxis == 2 else wcs.sub([axis + 1 for axis in axes])


def narrowed(selection: Selection) -> Selection:
    """A selection's condition on the sky, as conditions on two dimensions."""
    (box, _), *others = selection.conditions[SKY].pairs
    if others:
        raise ArgumentError(f"a window takes one {SKY!r} position at a time")
    selection = selection.without(SKY)
    for dim, first, last in box:
        selection = selection.narrowed(dim, Intervals(((first, last),) * (first <= last)))
    return selection


def _position_and_sizes(value: Any) -> tuple[Any, list[float]]:
    """A SkyCoord or else two angles, and a width and a height. Angles are in degrees."""
    try:
        parts: list[Any] = value.split(",") if isinstance(value, str) else list(value)
        if hasattr(parts[0], "transform_to"):
            position, sizes = parts[0], _sizes(parts[1:])
            is_sound = position.isscalar
        else:
            position, sizes = (
                list(map(_degrees, parts[:2])),
                _sizes(parts[2:]),
            )
            is_sound = math.isfinite(position[0]) and abs(position[1]) <= 90
        if is_sound and len(sizes) in (1, 2) and all(0 < one <= 360 for one in sizes):
            return position, [sizes[0], sizes[-1]]
    except (TypeError, ValueError, IndexError):
        pass
    raise ArgumentError(f"{SKY!r} takes {_FORMS}, not {value!r}")


def _sizes(given: list[Any]) -> list[float]:
    is_pair = len(given) == 1 and np.ndim(given[0]) == 1
    return list(map(_degrees, given[0] if is_pair else given))


def _degrees(angle: Any) -> float:
    """From a number, a quantity, or text such as 2arcmin, 5h35m17s or -5d23m28s."""
    if isinstance(angle, str) and re.search(r"\d[hd]( ?\d|$)", angle):
        from astropy.coordinates import Angle

        return float(Angle(angle).deg)
    return float(measured(angle, "deg", {"'": 1 / 60, '"': 1 / 3600}))


def _pixel_of(wcs: Any, position: Any) -> list[float]:
    """NaN if the projection does not reach there."""
    from astropy.wcs import NoConvergence

    try:
        if isinstance(position, list):
            world = position if wcs.wcs.lng == 0 else position[::-1]
            return list(wcs.all_world2pix([world], 0)[0].tolist())
        return list(map(float, wcs.world_to_pixel(position)))
    except NoConvergence:
        return [math.nan] * 2
    except ValueError as error:
        raise ArgumentError(f"the position cannot be put in the image's frame: {error}") from None
