"""Applies the flag tables that FITS sources brought: AIPS FG, and FITS-IDI's FLAG."""

from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError, FormatError
from elfs.records.changing.signing import Signing
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import EVERYTHING
from elfs.support.ndarrays import Array
from elfs.support.quoting import listing
from filetypes.fits_syntax.columns import read_columns, row_type
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry.access import VisibilityAccess
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.fits_tables.flags import flag_rows
from filetypes.interferometry.fits_tables.kept_rows import Cells, Context, Misfit, plain_title
from filetypes.interferometry.fits_tables.keywords import named, version_of
from filetypes.interferometry.kept import fits_tables, kept_hdus
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.merging import owners
from filetypes.interferometry.observation.trimming import Samples

_FIELDS = "time", "baseline", "pol", "subarray", "source", "freqsel"
_NUMBERS = {"SOURCE": "source", "SUBARRAY": "subarray", "FREQ ID": "freqsel"}


class Commands(NamedTuple):
    """The table of one observation, in the numbers and times of the file."""

    number: int
    observation: Observation
    rows: Cells


def flag_commands(file: VisibilityAccess, version: int | None) -> list[Commands]:
    """Of each observation that has a table of that version, or else its latest."""
    found, versions = [], set()
    for number, observation in enumerate(file.dated_observations):
        tables = named(
            kept_hdus(file.container, fits_tables(number)[1], file.path), "AIPS FG", "FLAG"
        )
        versions |= set(map(version_of, tables))
        fitting = [one for one in tables if version in (None, version_of(one))]
        for hdu in sorted(fitting, key=version_of)[-1:]:
            found.append(Commands(number, observation, _rows(hdu, observation, file)))
    if not found:
        others = f" of version {version!r}, but has {listing(map(str, sorted(versions)))}"
        raise ArgumentError(f"{file.path} has no flag table{others * bool(versions)}")
    return found


def of_commands(section: VisibilityAccess, tables: list[Commands]) -> Signing:
    """The change in one section."""
    shape, observations = section.record_dtype["weight"].shape, section.dated_observations

    def decide(records: Array) -> tuple[Array, Array]:
        chosen = np.zeros((len(records), *shape), bool)
        owned = owners(observations, records["time"], records["source"])
        for table in (one for one in tables if one.number in owned):
            rows = owned[table.number].nonzero()[0]
            _mark(chosen, records, rows[records["time"][rows].argsort()], table)
        return chosen.reshape(len(records), -1), np.ones((1, 1), bool)

    ranges = (pair for one in tables for pair in one.rows["TIME RANGE"].tolist())
    during = EVERYTHING.narrowed(
        "time", Intervals.union(p for p in map(tuple, ranges) if p[0] <= p[1])
    )
    return Signing(section, "weight", during._replace(columns=_FIELDS), lambda: decide)


def _rows(hdu: HDU, observation: Observation, file: VisibilityAccess) -> Cells:
    shape = observation.setups[0].shape
    samples, sources = (
        Samples(np.arange(shape[0]), np.arange(shape[1]), shape),
        {s.own_number for s in observation.sources},
    )
    context = Context(
        observation, samples, observation.polarizations, len(file.observations) == 1, sources
    )
    columns = {plain_title(one.name): one for one in read_columns(hdu)}
    stored = np.empty(hdu.shape[1], row_type(list(columns.values()), hdu.shape[0]))
    hdu.read(0, stored)
    try:
        letters = {title: one.letter for title, one in columns.items()}
        return flag_rows(
            {title: stored[one.key] for title, one in columns.items()}, letters, context
        )
    except Misfit:
        raise FormatError(
            f"the table {hdu.name} of {file.path} has not the columns of flags"
        ) from None


def _mark(chosen: Array, records: Array, rows: Array, table: Commands) -> None:
    """`rows` are those of the observation, by time. A number below 1 stands for any."""
    own, commands = records[rows], table.rows
    starts = own["time"].searchsorted(commands["TIME RANGE"][:, 0].astype(float))
    stops = own["time"].searchsorted(commands["TIME RANGE"][:, 1].astype(float), "right")
    first, second = first_antenna(own["baseline"]), second_antenna(own["baseline"])
    hands = np.full(len(own), 4)
    for at, code in enumerate(table.observation.polarizations[:4]):
        hands[own["pol"] == code] = at
    for at in np.flatnonzero(starts < stops).tolist():
        some = slice(starts[at], stops[at])
        is_met = np.unpackbits(commands["PFLAGS"][at]).view(bool)[hands[some]]
        for title, field in _NUMBERS.items():
            if (number := commands[title][at, 0]) > 0:
                is_met &= own[field][some] == number
        one, other = (n if n > 0 else None for n in commands["ANTS"][at].tolist())
        is_met &= _is(first[some], one) & _is(second[some], other) | _is(first[some], other) & _is(
            second[some], one
        )
        ifs, channels = (
            slice(max(low - 1, 0), high or None)
            for low, high in (commands[t][at].tolist() for t in ("IFS", "CHANS"))
        )
        chosen[rows[some][is_met], ifs, channels] = True


def _is(antennas: Array, number: int | None) -> Array | bool:
    return True if number is None else np.asarray(antennas == number)
