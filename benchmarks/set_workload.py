"""Simulated Measurement Sets, written by python-casacore alone."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore import tables

from elfs.support.ndarrays import Array

BATCH_BYTES = 4 << 20
_CENTRE = np.array([-1601185.4, -5041977.5, 3554875.9])
_SLOW = ["TIME", "TIME_CENTROID", "ARRAY_ID", "EXPOSURE", "INTERVAL", "FEED1", "FEED2", "FIELD_ID"]
_SLOW += ["OBSERVATION_ID", "PROCESSOR_ID", "SCAN_NUMBER", "STATE_ID"]


class Shape(NamedTuple):
    """Of a set with four polarizations, one weight for each, and a tenth of its samples flagged."""

    antennas: int
    channels: int
    rows: int

    @property
    def step(self) -> int:
        """The rows in a batch."""
        return max(1, BATCH_BYTES // (self.channels * 32))

    def __str__(self) -> str:
        return f"{self.antennas} antennas x {self.channels:,} channels"


def new_set(path: Path, shape: Shape, tile: Sequence[int] = ()) -> Any:
    """Without rows, stored as CASA's own are, or in tiles of polarizations x channels x rows."""
    tiles = {"DATA": list(tile) or [4, shape.channels, max(1, 32768 // shape.channels)]}
    tiles |= {"FLAG": tiles["DATA"], "WEIGHT": [4, 1024], "SIGMA": [4, 1024], "UVW": [3, 1024]}
    managers: dict[str, Any] = {
        "*0": {"TYPE": "IncrementalStMan", "NAME": "Slow", "SPEC": {}, "COLUMNS": _SLOW}
    }
    for name, sides in tiles.items():
        kind = "TiledColumnStMan" if name == "UVW" else "TiledShapeStMan"
        spec = {"DEFAULTTILESHAPE": np.array(sides, "i4")}
        managers[f"*{len(managers)}"] = {
            "TYPE": kind,
            "NAME": name,
            "SPEC": spec,
            "COLUMNS": [name],
        }
    data = tables.makearrcoldesc("DATA", 0j, ndim=2, valuetype="complex")
    return tables.default_ms(str(path), tables.maketabdesc(data), managers)


def add_rows(table: Any, columns: Mapping[str, Array]) -> None:
    """At the end."""
    first, count = table.nrows(), len(columns["TIME"])
    table.addrows(count)
    for name, values in columns.items():
        table.putcol(name, values, first, count)


def simulated(folder: Path, shape: Shape, tile: Sequence[int] = ()) -> Path:
    """It is made once."""
    path = folder / f"{'x'.join(map(str, (*shape, *tile)))}.ms"
    if not path.exists():
        with new_set(draft := path.with_suffix(".draft"), shape, tile) as table:
            for columns in _batches(shape):
                add_rows(table, columns)
        _describe(draft, shape)
        draft.rename(path)
    return path


def _batches(shape: Shape) -> Iterator[dict[str, Array]]:
    random, (first, second) = np.random.default_rng(0), np.triu_indices(shape.antennas, 1)
    cube = shape.step, shape.channels, 4
    noise = random.standard_normal((*cube, 2), np.float32).view("c8")[..., 0]
    for start in range(0, shape.rows, shape.step):
        step, pair = np.divmod(np.arange(start, min(shape.rows, start + shape.step)), len(first))
        count, times = len(step), 5.2e9 + 10.0 * step
        weights = random.uniform(1, 2, (count, 4)).astype("f4")
        yield {
            **dict.fromkeys(["TIME", "TIME_CENTROID"], times),
            **dict.fromkeys(["EXPOSURE", "INTERVAL"], np.full(count, 10.0)),
            **dict.fromkeys(["PROCESSOR_ID", "STATE_ID"], np.full(count, -1)),
            "ANTENNA1": first[pair],
            "ANTENNA2": second[pair],
            "SCAN_NUMBER": 1 + step // 60,
            "UVW": random.uniform(-1e3, 1e3, (count, 3)),
            "DATA": noise[:count] + np.float32(start / shape.rows),
            "FLAG": random.integers(10, size=(count, *cube[1:]), dtype="u1") == 0,
            "WEIGHT": weights,
            "SIGMA": weights**-0.5,
        }


def _describe(path: Path, shape: Shape) -> None:
    frequencies = 1.4e9 + 1e4 * np.arange(shape.channels)
    listed: dict[str, list[dict[str, Any]]] = {
        "ANTENNA": [{"NAME": f"A{n}", "POSITION": _CENTRE + n} for n in range(shape.antennas)],
        "FIELD": [{"NAME": "target", "PHASE_DIR": np.array([[3.4, 0.7]])}],
        "SPECTRAL_WINDOW": [{"CHAN_FREQ": frequencies, "CHAN_WIDTH": 0 * frequencies + 1e4}],
        "POLARIZATION": [{"CORR_TYPE": np.arange(5, 9, dtype="i4"), "NUM_CORR": 4}],
        "DATA_DESCRIPTION": [{}],
    }
    for name, rows in listed.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for number, row in enumerate(rows):
                for column, value in row.items():
                    table.putcell(column, number, value)
