"""Counts of records, samples and flags, by scan, antenna, window, source and polarization."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from elfs import kernels
from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array, DType, names_of, table_of
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.channels import Channels, usual
from filetypes.interferometry.naming import Naming
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.scan_list import ScanList

_FIGURES = {
    "records": np.add,
    "samples": np.add,
    "flagged": np.add,
    "start": np.fmin,
    "stop": np.fmax,
}
_KEYS = {
    "scan": ("owner", "scan", "subarray", "source", "intent"),
    "baseline": ("baseline",),
    "spw": ("setup", "spw", "pol"),
}


class Counts(NamedTuple):
    """Rows for each combination of some `_KEYS`, with the `_FIGURES`. Only scans have times."""

    scan: Array
    baseline: Array
    spw: Array


class Logbook:
    """Without `channels` it reads no weights, and counts only records."""

    def __init__(
        self,
        observation: Observation,
        dtype: DType,
        naming: Naming,
        scans: ScanList,
        channels: Channels | None,
    ) -> None:
        self._naming, self._scans, self._channels = naming, scans, channels
        self._setup_field = observation.setup_field
        more = (
            "baseline",
            "pol",
            self._setup_field,
            *scans.identifying_fields,
            *scans.intent_fields,
        )
        more += ("weight", *channels.fields) if channels else ()
        self.fields = [name for name in dict.fromkeys(more) if name in names_of(dtype)]
        """Those that a batch needs."""
        self._held: list[Counts] = []

    def counted(self, batch: Array) -> Counts:
        """Those of a batch. Any thread may call this."""
        columns, scans = usual(batch), self._scans
        ifs, samples, flagged = self._by_if(batch)
        labels = {
            "owner": scans.owners(batch),
            "scan": scans.numbers(batch),
            "intent": scans.intents(batch),
        }
        whole = columns | labels | {"samples": samples.sum(1), "flagged": flagged.sum(1)}
        setups = columns[self._setup_field][:, None]
        by_if = {"setup": setups, "spw": setups if self._setup_field == "spw" else ifs}
        by_if |= {"pol": batch["pol"][:, None], "samples": samples, "flagged": flagged}
        flat = {
            name: np.broadcast_to(one, flagged.shape).reshape(-1) for name, one in by_if.items()
        }
        return Counts(
            _summed(whole | dict.fromkeys(["start", "stop"], batch["time"]), _KEYS["scan"]),
            _summed(whole, _KEYS["baseline"]),
            _summed(flat, _KEYS["spw"]),
        )

    def take(self, counted: Iterable[Counts]) -> "Logbook":
        """Add those of some batches."""
        for counts in counted:
            self._held.append(counts)
            if len(self._held) > 64:
                self._held = [Counts(*map(self._merged, _KEYS))]
        return self

    def scans(self) -> Array:
        """A row for each scan and source, in the order of time."""
        parts = self._merged("scan")
        rows = _summed(parts, keys := _KEYS["scan"][:-1])
        modes: dict[tuple[int, ...], list[str]] = {}
        for *key, mode in parts[list(_KEYS["scan"])].tolist():
            modes.setdefault(tuple(key), []).extend(self._scans.modes[mode].split(","))
        intents = [
            ",".join(filter(None, dict.fromkeys(modes[key]))) for key in rows[list(keys)].tolist()
        ]
        columns = {name: rows[name] for name in ("scan", "start", "stop", "source")}
        columns["name"] = np.array(list(map(self._naming.source, rows["source"].tolist())), str)
        columns |= {"subarray": rows["subarray"], "intent": np.array(intents, str)}
        columns |= {
            name: rows[name] for name in ("records", *("samples", "flagged") * bool(self._channels))
        }
        return table_of(columns)[np.lexsort([rows["source"], rows["scan"], rows["start"]])]

    def baselines(self) -> Array:
        """Their numbers."""
        return self._merged("baseline")["baseline"]

    def windows(self) -> Array:
        """A row for each setup, window and polarization."""
        return self._merged("spw")

    def flags(self) -> dict[str, Array]:
        """For each of some keys, a row for each of its values."""
        naming, windows = self._naming, self.windows()
        tables: dict[str, tuple[Any, Callable[[Any], str]]] = {
            "antenna": (self._by_antenna(), naming.antenna),
            "spw": (windows, naming.window if self._setup_field == "spw" else str),
            "scan": (self._merged("scan"), str),
            "source": (self._merged("scan"), naming.source),
            "pol": (windows, naming.pol),
        }
        found = {}
        for key, (parts, name_of) in tables.items():
            rows = _summed(parts, [key])
            rows = rows[abs(rows["pol"]).argsort()] if key == "pol" else rows
            names = np.array(list(map(name_of, rows[key].tolist())), str)
            found[key] = table_of(
                {key: rows[key], "name": names} | {n: rows[n] for n in ("samples", "flagged")}
            )
        return found

    def _by_antenna(self) -> dict[str, Array]:
        rows = self._merged("baseline")
        first, second = first_antenna(rows["baseline"]), second_antenna(rows["baseline"])
        both = np.concatenate([rows, rows[first != second]])
        return {name: both[name] for name in _FIGURES} | {
            "antenna": np.append(first, second[first != second])
        }

    def _by_if(self, batch: Array) -> tuple[Array, Array, Array]:
        """For each record and IF: its index, its samples, and how many of those are flagged."""
        if not self._channels:
            return (zeros := np.zeros((len(batch), 1), np.int64)), zeros, zeros
        tuned, weights = self._channels.of(batch), batch["weight"]
        if not tuned.chosen.all():
            weights = np.where(tuned.each(tuned.chosen), weights, 1)
        flagged = kernels.count_flags(weights, is_zero_a_flag=self._setup_field != "spw")
        return tuned.each(tuned.ifs)[..., 0], tuned.each(tuned.chosen.sum(2)), flagged

    def _merged(self, kind: str) -> Array:
        nothing = np.empty(0, _row_type(_KEYS[kind]))
        return _summed(
            np.concatenate([nothing, *(getattr(one, kind) for one in self._held)]), _KEYS[kind]
        )


def _row_type(keys: Sequence[str]) -> DType:
    return np.dtype(
        [(n, "i8" if _FIGURES.get(n, np.add) is np.add else "f8") for n in (*keys, *_FIGURES)]
    )


def _summed(columns: dict[str, Array] | Array, keys: Sequence[str]) -> Array:
    """Without a column of `records`, each row is one."""
    examples, kinds = kinds_of(*(columns[name] for name in keys))
    found = np.zeros(len(examples), _row_type(keys))
    given = columns if isinstance(columns, dict) else names_of(columns.dtype)
    for name in keys:
        found[name] = columns[name][examples]
    for name, combine in _FIGURES.items():
        if combine is np.add:
            found[name] = np.bincount(kinds, columns[name] if name in given else None)
        elif name in given:
            combine.at(own := np.full(len(found), np.nan), kinds, columns[name].astype(float))
            found[name] = own
    return found
