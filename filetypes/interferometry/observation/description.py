"""What an observation is, apart from its records and from any format.

Numbers are those of the records. Where appending or exporting has changed one, `own_number` is
that of the source's own tables. Times are days since `reference_jd`, as in the records. Angles are
in degrees, lengths in metres, frequencies in Hz and velocities in m/s. A tuple "for each window"
may be empty, where nothing is known.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from elfs.support.ndarrays import Array

LIGHT_SPEED = 299_792_458.0

Numbers = tuple[float, ...]


def _same_number() -> Any:
    return attrs.Factory(lambda self: self.number, takes_self=True)


@attrs.frozen
class Feed:
    """One receptor of an antenna."""

    polarization: str
    angle: float = 0.0
    leakages: tuple[Numbers, ...] = ()
    """For each window, two terms in the subarray's `feed_model`."""


@attrs.frozen
class Antenna:
    """An antenna at one place. One that has been moved is another."""

    number: int
    name: str
    subarray: int = 1
    own_number: int = _same_number()
    station: str = ""
    """The name of the place, where that is not the antenna's."""
    position: Numbers | None = None
    """Right-handed, from the centre of the Earth, unless the subarray's `frame` is unknown."""
    mount: int = 0
    """As AIPS codes it: alt-azimuth, equatorial, orbiting, X-Y, two Nasmyths, aperture array.
    pyuvdata adds fixed and other."""
    axis_offset: float = 0.0
    diameter: float | None = None
    beam_widths: Numbers = ()
    """For each window, in degrees per metre of wavelength."""
    feeds: tuple[Feed, ...] = ()
    orbit: Numbers = ()
    is_out: bool = False
    """Whether the row only marks a number that was not used."""
    more: Mapping[str, float | str] = attrs.Factory(dict)
    """Values that no standard defines, by title."""

    @property
    def place(self) -> tuple[int, int]:
        """What no other antenna of the observation has."""
        return self.subarray, self.number


@attrs.frozen
class Subarray:
    """Antennas that observe together."""

    number: int
    name: str = ""
    frame: str = "ITRF"
    """Of the antennas' positions, or "" if they count from an unknown place."""
    centre: Numbers | None = None
    counts_from_centre: bool = False
    """Whether UVFITS is to give positions from the centre, as its source did."""
    frequency_offset: float = 0.0
    feed_model: str = ""
    reference_antenna: int = 0
    phase_differences: Numbers = ()
    """For each window, between the feeds of the reference antenna."""
    sidereal_time: float | None = None
    """At Greenwich, at the midnight for which the source stated it."""
    pole: Numbers = (0.0, 0.0)
    ut1_minus_utc: float = 0.0
    more: Mapping[str, Any] = attrs.Factory(dict)


@attrs.frozen
class Spectrum:
    """What is known of a source for each window of a setup."""

    setup: int | None = None
    """None for every setup."""
    fluxes: tuple[Numbers, ...] = ()
    """I, Q, U and V."""
    offsets: Numbers = ()
    """What is added to the window's frequencies while the source is observed."""
    velocities: Numbers = ()
    """At the observation's `reference_channel`."""
    rest_frequencies: Numbers = ()


@attrs.frozen
class Target:
    """A source on the sky, at one phase centre."""

    number: int
    name: str
    own_number: int = _same_number()
    qualifier: int = 0
    code: str = ""
    position: Numbers | None = None
    frame: str = "fk5"
    """As astropy names it. In "altaz" the position is azimuth and elevation."""
    equinox: float = 2000.0
    """Or -1 for a body that moves."""
    track: tuple[Numbers, ...] = ()
    """Of such a body: Julian dates, each with a position."""
    is_phased: bool = True
    """If not, the data have not been delayed by w, and uvw are east, north and up."""
    apparent: Numbers | None = None
    pointing: Numbers | None = None
    motion: Numbers = (0.0, 0.0)
    """In degrees a day."""
    velocity_frame: str = ""
    velocity_definition: str = ""
    spectra: tuple[Spectrum, ...] = ()
    is_listed: bool = True
    """Whether it came from a table of sources, and not from a header that has room for one."""
    more: Mapping[str, float | str] = attrs.Factory(dict)

    def spectrum(self, setup: int) -> Spectrum:
        """What holds in a setup."""
        fitting = (one for one in self.spectra if one.setup in (None, setup))
        return next(fitting, Spectrum())


@attrs.frozen
class Velocity:
    """Ties velocity to frequency."""

    frequency: float
    value: float | None = None
    """The velocity at that frequency."""
    rest_frequency: float | None = None
    code: int | None = None
    """As AIPS has it: 1 for the LSR, 2 the Sun and 3 the observer, plus 256 for radio velocity."""


@attrs.frozen(eq=False)
class SpectralWindow:
    """The channels of one IF."""

    frequencies: Array
    widths: Array
    """Negative where the channels descend."""
    frame: str = ""
    """As FITS names it, if the source does."""
    velocity: Velocity | None = None
    band: str = ""
    name: str = ""

    @classmethod
    def even(cls, first: float, width: float, channels: int, **more: Any) -> "SpectralWindow":
        """Channels of one width, side by side."""
        with np.errstate(invalid="ignore", over="ignore"):
            return cls(first + width * np.arange(channels), np.full(channels, float(width)), **more)

    def spacing(self) -> float | None:
        """The step from each channel to the next, if there is just one."""
        width, count = float(self.widths[0]), len(self.frequencies)
        if count == 1 or not np.isfinite(self.frequencies).all():
            return width
        step = float(self.frequencies[-1] - self.frequencies[0]) / (count - 1)
        tolerance = 1e-6 * abs(step) + 1e-15 * abs(self.frequencies[0])
        if width and abs(round(step / width) * width - step) * count <= tolerance:
            step = round(step / width) * width  # The difference has lost digits.
        even = self.frequencies[0] + step * np.arange(count)
        return step if np.abs(self.frequencies - even).max() <= tolerance else None


@attrs.frozen
class Setup:
    """Windows that are observed at once."""

    number: int
    windows: tuple[SpectralWindow, ...]
    own_number: int = _same_number()

    @property
    def shape(self) -> tuple[int, int]:
        """That of its records' spectra."""
        return len(self.windows), len(self.windows[0].frequencies)

    @property
    def frequencies(self) -> Array:
        """By window and channel."""
        return np.array([window.frequencies for window in self.windows])


@attrs.frozen
class Shift:
    """An offset in frequency around one time, as Doppler tracking gives. 0 stands for any."""

    time: float
    interval: float
    offsets: Numbers
    """For each window."""
    source: int = 0
    setup: int = 0
    subarray: int = 0
    antennas: tuple[int, ...] = ()


@attrs.frozen
class Scan:
    """A stretch of time on one source."""

    start: float
    stop: float
    source: int = 1
    subarray: int = 1
    number: int | None = None
    """Several may share one. Without it, this is a row of a table, and may have no records."""
    intent: str = ""


@attrs.frozen
class Observation:
    """All that one source file says about its records."""

    reference_jd: float
    polarizations: tuple[int, ...]
    time_scale: str = "utc"
    span: Numbers | None = None
    """The times of the first and last record, by which a file's observations are told apart."""
    convention: str = "uvfits"
    """Whose signs the visibilities and uvw have: "uvfits", "fits-idi", "ms" or "uvh5"."""
    projection: str = "SIN"
    telescope: str = ""
    unit: str = ""
    is_double: bool = False
    """Whether the source held its visibilities in double precision."""
    weight_type: str | None = None
    vis_scale: float = 1.0
    column: str = ""
    """The one of a Measurement Set that `vis` came from."""
    has_weight_spectrum: bool = True
    """Whether the source had a weight for each channel."""

    subarrays: tuple[Subarray, ...] = ()
    antennas: tuple[Antenna, ...] = ()
    sources: tuple[Target, ...] = ()
    setups: tuple[Setup, ...] = ()
    shifts: tuple[Shift, ...] = ()
    scans: tuple[Scan, ...] = ()
    """If they have numbers, every record that was converted lies in one."""
    intents: tuple[str, ...] = ()
    """For each `state_id`."""

    reference_channel: float = 0.0
    """The index at which sources' velocities hold, and delays in calibration leave no phase."""
    stated_offset: float = 0.0
    """How far the frequency stated with the antennas is from that of the reference channel."""
    table_origin: float = 0.0
    """The time from which the source's own tables count days."""
    keywords: Mapping[str, Any] = attrs.Factory(dict)
    """Those of a FITS source, or what FITS would say of another."""

    @property
    def setup_field(self) -> str:
        """The field that numbers the setups. Outside FITS, each is one window."""
        return "spw" if self.convention in ("ms", "uvh5") else "freqsel"
