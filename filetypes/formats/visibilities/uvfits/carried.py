"""The flag and calibration tables of the sources, which go out again where they are still true."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, BinaryIO

import numpy as np

from elfs.errors import FormatError
from elfs.support.ndarrays import Array
from elfs.support.resources import MIB
from filetypes.fits_syntax.columns import read_columns, row_type
from filetypes.fits_syntax.hdus import HDU
from filetypes.formats.fits.writer import descriptive, write_table
from filetypes.formats.visibilities.excerpt import Excerpt
from filetypes.formats.visibilities.uvfits.header import date_of
from filetypes.interferometry.fits_tables import flags
from filetypes.interferometry.fits_tables.kept_rows import (
    Cells,
    Context,
    Misfit,
    plain_title,
    renumbered,
)
from filetypes.interferometry.kept import fits_tables, kept_hdus
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.merging import overlap
from filetypes.interferometry.reducing.recipe import Recipe

_DESCRIBED = {"AIPS AN", "AIPS FQ", "AIPS SU", "AIPS NX", "AIPS FO"}
_DESCRIBED |= {"ARRAY_GEOMETRY", "ANTENNA", "FREQUENCY", "SOURCE"}
_FROM_IDI = {"FLAG": "FG", "SYSTEM_TEMPERATURE": "TY", "GAIN_CURVE": "GC", "WEATHER": "WX"}
_BY_IF = {"CL", "SN", "TY", "GC", "BL", "SY", "CD", "OF", "PC"}
_BY_CHANNEL = {"BP", "PD", "CP", "BD", "PP"}
_BY_NEITHER = {"FG", "WX", "OT", "PO", "TE", "GP", "OB"}
_SOLUTIONS = {"SN", "BP", "BL", "BD"}
_IDI_KEYWORDS = re.compile(r"NO_(STKD|CHAN)|STK_1|REF_(FREQ|PIXL)|CHAN_BW")
_LATER_HANDS = -2, -6  # LL and YY.


class CarriedTables:
    """One observation brings all its versions. Of several, the latest of each are joined."""

    def __init__(
        self, excerpt: Excerpt, polarizations: Sequence[int], only: int | None = None
    ) -> None:
        """With the number of one observation, only its tables."""
        self._whole = excerpt.observation
        self.left_out: list[str] = []
        """The names of the tables that do not go out."""
        kinds: dict[str, dict[int, list[_Table]]] = {}
        parts = sorted(excerpt.parts.items(), key=lambda part: part[1].span or ())
        parts = [part for part in parts if only in (None, part[0])]
        for number, observation in parts:
            file = excerpt.file
            others = {one.own_number for one in file.internals.observations[number].sources}
            context = Context(
                observation, excerpt.samples_of(number), polarizations, len(parts) == 1, others
            )
            for hdu in kept_hdus(file.container, fits_tables(number)[1], file.path):
                if hdu.data_size and hdu.name.upper() not in _DESCRIBED:
                    try:
                        table = _Table(hdu, context)
                        if not _outlives(table.kind, excerpt.recipe):
                            raise Misfit
                    except (Misfit, FormatError):
                        self.left_out.append(_label(hdu))
                    else:
                        kinds.setdefault(table.kind, {}).setdefault(number, []).append(table)
        self._groups: list[list[_Table]] = []
        for own in kinds.values():
            self._choose(list(own.values()), [observation for _, observation in parts])

    @property
    def has_delays(self) -> bool:
        """Whether phases in them are tied to the reference channel."""
        timed = (table for group in self._groups for table in group if table.kind in ("CL", "SN"))
        return any(
            rows[title].any()
            for table in timed
            for rows in table.batches()
            for title in rows.dtype.names or ()
            if re.match("(MB)?DELAY", title)
        )

    def write(self, stream: BinaryIO) -> None:
        """Streams each."""
        for group in self._groups:
            dtype, keywords = group[0].dtype, group[0].keywords(self._whole)
            widths = {title: dtype[title].itemsize for title in dtype.names or ()}
            write_table(stream, chain(*(one.batches() for one in group)), dtype, widths, keywords)

    def _choose(self, versions: list[list["_Table"]], parts: list[Observation]) -> None:
        if len(parts) == 1:
            self._groups += [[table] for table in versions[0]]
            return
        latest = [max(own, key=lambda table: table.version) for own in versions]
        model = latest[0]
        # AIPS would calibrate an observation that has no rows by another's.
        is_whole = len(latest) == len(parts) or model.kind not in {"CL", *_SOLUTIONS}
        is_alike = all(table.dtype == model.dtype for table in latest) and (
            model.kind not in ("CL", "SN") or len({one.reference_channel for one in parts}) == 1
        )
        joined = latest if is_whole and is_alike and model.has_times and not overlap(parts) else []
        self._groups += [joined] if joined else []
        self.left_out += [_label(one.hdu) for one in chain(*versions) if one not in joined]


def caution_without_tables(excerpt: Excerpt, form: str) -> Iterator[str]:
    """For a format that has no place for them, if there are any."""
    file = excerpt.file
    kept = (
        kept_hdus(file.container, fits_tables(number)[1], file.path) for number in excerpt.parts
    )
    others = (one for one in chain(*kept) if one.data_size and one.name.upper() not in _DESCRIBED)
    if names := dict.fromkeys(map(_label, others)):
        yield f"{form} has no place for these tables of the source: {', '.join(names)}"
    if excerpt.observation.vis_scale != 1 or excerpt.observation.weight_type not in (
        None,
        "NORMAL",
    ):
        yield "FITS-IDI's WEIGHTYP and VIS_SCAL are not applied on export"


def _outlives(kind: str, recipe: Recipe) -> bool:
    """Whether a table is still true of records that have been combined."""
    if not recipe or kind in _BY_NEITHER - {"FG"}:
        return True
    return not recipe.stokes and (kind in _BY_IF or (kind in _BY_CHANNEL and recipe.channels == 1))


def _label(hdu: HDU) -> str:
    version = hdu.optional("EXTVER") or 1
    return (hdu.name or "an unnamed one") + (f" version {version:g}" if version != 1 else "")


class _Table:
    """One of a source's tables as it goes out. Making it raises Misfit if it cannot."""

    def __init__(self, hdu: HDU, context: Context) -> None:
        self.hdu, self._context, name = hdu, context, hdu.name.upper()
        self.kind = _FROM_IDI.get(name) or name.removeprefix("AIPS ")
        self.version = int(hdu.optional("EXTVER") or 1)
        if hdu.text("XTENSION") == "TABLE" or not (
            name in _FROM_IDI or re.fullmatch("AIPS (?!UV)..", name)
        ):
            raise Misfit
        columns = read_columns(hdu)
        self._columns = {plain_title(column.name): column for column in columns}
        is_scaled = any((one.scale, one.zero) != (1, 0) or one.letter in "PQ" for one in columns)
        if is_scaled or len(self._columns) < len(columns) or not self._fits():
            raise Misfit
        self.has_times = self.kind == "FG" or "TIME" in self._columns
        sample = self._restated(0, 1)
        self._titles = {title: self._title(title) for title in sample}
        fields = [
            (self._titles[t], one.dtype.newbyteorder("="), one.shape[1:])
            for t, one in sample.items()
        ]
        self._forms = [self._form(title, one) for title, one in sample.items()]
        for n in range(1, int(hdu.number("TFIELDS")) + 1) if self.kind != "FG" else ():
            if hdu.text(f"TFORM{n}").startswith("0") and (title := hdu.text(f"TTYPE{n}")):
                fields.insert(n - 1, (title, np.dtype("u1"), (0,)))
                self._forms.insert(n - 1, hdu.text(f"TFORM{n}"))
        if len({field[0] for field in fields} - {""}) < len(fields):
            raise Misfit
        self.dtype = np.dtype(fields)

    def batches(self) -> Iterator[Array]:
        """Its rows, as records of `dtype`."""
        size, count = self.hdu.shape
        for first in range(0, count, step := max(1, MIB // size)):
            cells = self._restated(first, min(step, count - first))
            rows = np.empty(len(next(iter(cells.values()))), self.dtype)
            for title, values in cells.items():
                rows[self._titles[title]] = values
            yield rows

    def keywords(self, whole: Observation) -> dict[str, Any]:
        """Its header, but for what `write_table` can tell."""
        hdu, samples = self.hdu, self._context.samples
        cards: dict[str, Any] = {f"TFORM{n}": form for n, form in enumerate(self._forms, 1)}
        for n, title in enumerate(self.dtype.names or (), 1):
            column = self._columns.get(plain_title(title))
            unit = hdu.text(f"TUNIT{column.number}") if column else ""
            cards |= {f"TUNIT{n}": unit} if unit else {}
        cards |= {"EXTNAME": f"AIPS {self.kind}"}
        cards["EXTVER"] = self.version if self._context.is_alone else 1
        own = descriptive(hdu.values)
        if hdu.name.upper() in _FROM_IDI:
            own = {key: value for key, value in own.items() if not _IDI_KEYWORDS.fullmatch(key)}
            own |= {"NO_IF": own.pop("NO_BAND", 1)} if self.kind == "TY" else {}
        now = {"NO_IF": len(samples.ifs), "NO_BAND": len(samples.ifs), "RDATE": date_of(whole)}
        now |= {"NO_ANT": max(one.number for one in whole.antennas)}
        now |= {} if samples.has_all_channels else {"NO_CHAN": samples.channel_count}
        return cards | {key: now.get(key, value) for key, value in own.items()}

    def _fits(self) -> bool:
        hdu, (observation, samples, polarizations, is_alone, _) = self.hdu, self._context
        if self.kind not in _BY_IF | _BY_CHANNEL | _BY_NEITHER:  # Its meaning is unknown.
            rows: list[Any] = [*observation.antennas, *observation.sources, *observation.setups]
            is_whole = samples.has_all_ifs and samples.has_all_channels and is_alone
            return (
                is_whole
                and not observation.table_origin
                and all(r.number == r.own_number for r in rows)
            )
        if self.kind in _BY_NEITHER:
            return True
        bands, channels = samples.shape
        # AIPS takes a table's first polarization to be the data's first.
        is_first_dropped = polarizations[0] in {*_LATER_HANDS} - {*observation.polarizations[:1]}
        if hdu.optional("NO_POL") == 2 and is_first_dropped:
            return False
        if (hdu.optional("NO_IF") or hdu.optional("NO_BAND") or bands) != bands:
            return False
        if self.kind in _BY_IF or samples.has_all_channels:
            return True
        is_plain = (hdu.optional("STRT_CHN") or 1) == 1 and not hdu.text("BP_TYPE")
        return is_plain and hdu.optional("NO_CHAN") == channels and samples.step == 1

    def _restated(self, first: int, count: int) -> Cells:
        size = self.hdu.shape[0]
        stored = np.empty(count, row_type(list(self._columns.values()), size))
        self.hdu.read(first * size, stored)
        cells = {title: stored[column.key] for title, column in self._columns.items()}
        if self.kind == "FG":
            letters = {title: column.letter for title, column in self._columns.items()}
            return flags.flag_rows(cells, letters, self._context)
        cells = renumbered(cells, self._context, keeps_other_sources=self.kind in _SOLUTIONS)
        if "TIME" in cells:
            if cells["TIME"].dtype.kind != "f":
                raise Misfit
            origin = self._context.observation.table_origin
            cells["TIME"] = (cells["TIME"].astype(float) + origin).astype(cells["TIME"].dtype)
        return {title: self._trimmed(title, one) for title, one in cells.items()}

    def _trimmed(self, title: str, column: Array) -> Array:
        """Where a cell has several values for each IF, the IF varies slowest."""
        samples = self._context.samples
        bands, channels = samples.shape
        is_by_if = column.ndim == 2 and column.shape[1] % bands == 0 and title != "GEODELAY"
        if (
            self.kind not in _BY_IF | _BY_CHANNEL
            or not is_by_if
            or self._columns[title].letter == "X"
        ):
            return column
        kept = column.reshape(len(column), bands, column.shape[1] // bands)[:, samples.ifs]
        if self.kind in _BY_CHANNEL and kept.shape[2] == channels:
            kept = kept[:, :, samples.channels]
        return kept.reshape(len(column), kept.shape[1] * kept.shape[2])

    def _title(self, plain: str) -> str:
        if self.kind == "FG":
            return plain
        if self.hdu.name.upper() == "SYSTEM_TEMPERATURE":
            return "ANTENNA NO." if plain == "ANTENNA NO" else plain
        return plain if plain in ("SUBARRAY", "FREQ ID") else self._columns[plain].name

    def _form(self, plain: str, values: Array) -> str:
        if self.kind == "FG":
            return flags.FORMS[plain]
        column = self._columns[plain]
        return f"{column.repeat if column.letter in 'AX' else values.shape[1]}{column.letter}"
