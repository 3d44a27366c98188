"""Averaging, flagging, summing up and plotting 43 million samples, beside CASA and pyuvdata."""

import shutil
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore import tables

import elfs
from benchmarks import by_pyuvdata
from benchmarks.casa import casa
from benchmarks.measure import medians, print_markdown, remove
from elfs import QueryWindow
from elfs.support.ndarrays import Array

_TIMES, _SECONDS, _CHANNELS = 4, 480, 4
_FLAGS: dict[str, tuple[tuple[Any, ...], dict[str, str], dict[str, Any]]] = {
    "4 channels": (("channel", 40, 43), {"spw": "0:40~43"}, {"freq_chans": [40, 41, 42, 43]}),
    "an antenna": (("antenna", "VA07"), {"antenna": "VA07"}, {"ant_str": "7"}),
}
_CASA_ORDER = [0, 2, 3, 1]  # RR RL LR LL, where FITS has RR LL RL LR.


class Copies(NamedTuple):
    """The same samples, as each program keeps them."""

    plop: Path
    ms: Path
    uvh5: Path

    @classmethod
    def named(cls, stem: Path) -> "Copies":
        """They need not exist."""
        return cls(*(stem.with_suffix(f".{suffix}") for suffix in cls._fields))


Calls = dict[str, Callable[[], Any]]


def daily(folder: Path, rounds: int) -> None:
    """Each is timed from opening its file to closing it. Only ELFS syncs."""
    source = folder / "daily.uvfits"
    given, new = Copies.named(folder / "daily"), Copies.named(folder / "changed")
    remove(*given, *new)
    elfs.simulate_uvfits(source, times=240, channels=128, overwrite=True)
    rows = [["Work", "ELFS", "CASA", "pyuvdata", "CASA / ELFS", "pyuvdata / ELFS"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        elfs.convert(source, given.plop).close()
        casa("importuvfits", source, given.ms)
        by_pyuvdata.write(by_pyuvdata.read(source), given.uvh5)
        for part in (_averaging, _flagging, _reading):
            for title, ours, peers in part(given, new, rounds):
                times = [f"{one:.2f}" for one in peers] or ["", ""]
                ratios = [f"**{one / ours:.1f}x**" for one in peers] or ["", ""]
                rows.append([title, f"{ours:.3f}", *times, *ratios])
    remove(source, *given, *new)
    print_markdown("Daily work, warm (s)", rows)


Rows = Iterator[tuple[str, float, list[float]]]


def _averaging(given: Copies, new: Copies, rounds: int) -> Rows:
    exported = new.ms.with_stem("exported")

    def averaged(then: Callable[[QueryWindow], Any]) -> Any:
        return _with_window(given.plop, lambda window: then(window.average(_SECONDS, _CHANNELS)))

    calls: Calls = {
        "plop": partial(averaged, lambda window: elfs.convert(window, new.plop).close()),
        "ms": partial(averaged, lambda window: elfs.export(window, exported)),
        "alone": partial(averaged, _stream),
        "read": partial(_with_window, given.plop, _stream),
        "CASA": partial(casa, "mstransform", given.ms, new.ms, _SECONDS, _CHANNELS),
        "pyuvdata": partial(by_pyuvdata.average, given.uvh5, new.uvh5, _TIMES, _CHANNELS),
    }
    seconds = medians(calls, rounds, lambda _: remove(*new, exported))
    remove(*new, exported)
    for call in calls.values():
        call()
    ours, *others = _cubes(new, "vis")
    for other in (*others, _of_set(exported, "DATA")):
        np.testing.assert_allclose(other, ours, rtol=0, atol=1e-5 * abs(ours).max())
    remove(exported)
    peers = [seconds["CASA"], seconds["pyuvdata"]]
    yield "Average 8 minutes x 4 channels, to a new file", seconds["plop"], peers
    yield "The same, to a Measurement Set", seconds["ms"], peers
    yield "The average alone, streamed", seconds["alone"], []
    yield "One streamed read", seconds["read"], []


def _flagging(given: Copies, new: Copies, rounds: int) -> Rows:
    def flag(condition: tuple[Any, ...]) -> None:
        with elfs.open(new.plop, "r+") as file:
            file.flag(QueryWindow(file).set(*condition))

    def renew(suffix: str) -> None:
        old, copy = getattr(given, suffix), getattr(new, suffix)
        remove(copy)
        shutil.copytree(old, copy) if old.is_dir() else shutil.copy(old, copy)
        remove()

    before = _of_plop(given.plop, "flag").sum()
    for title, (condition, for_casa, for_pyuvdata) in _FLAGS.items():
        calls: Calls = {
            "plop": partial(flag, condition),
            "ms": partial(casa, "flagdata", new.ms, "manual", for_casa),
            "uvh5": partial(by_pyuvdata.flag, new.uvh5, **for_pyuvdata),
        }
        ours, *peers = medians(calls, rounds, renew).values()
        flags, *others = _cubes(new, "flag")
        if flags.sum() <= before or not all(np.array_equal(flags, one) for one in others):
            raise AssertionError("the flags differ")
        yield f"Flag {title}", ours, peers


def _reading(given: Copies, new: Copies, rounds: int) -> Rows:
    ours = partial(_with_window, given.plop)
    calls: Calls = {
        "ELFS": partial(ours, lambda window: window.file.flag_summary()["antenna"]),
        "CASA": partial(casa, "flagdata", given.ms, "summary", {}),
        "pyuvdata": partial(by_pyuvdata.flagged_by_antenna, given.uvh5),
    }
    table, report, counts = (call() for call in calls.values())
    by_casa = [report.result["antenna"][str(one)]["flagged"] for one in table["antenna"]]
    np.testing.assert_array_equal([by_casa, counts], [table["flagged"]] * 2)
    own, *peers = medians(calls, rounds).values()
    yield "Summary of flags", own, peers

    titles = "Statistics of amplitude", "The same, where CASA also finds quantiles, as by default"
    for title, quantiles in zip(titles, (False, True), strict=True):
        calls = {
            "ELFS": partial(ours, lambda window: window.statistics("amp")),
            "CASA": partial(casa, "visstat", given.ms, quantiles),
            "pyuvdata": partial(by_pyuvdata.statistics, given.uvh5),
        }
        found, report, figures = (call() for call in calls.values())
        expected = [found[name] for name in ("count", "mean", "deviation", "least", "greatest")]
        np.testing.assert_allclose([report.result, figures], [expected] * 2, rtol=1e-6)
        own, *peers = medians(calls, rounds).values()
        yield title, own, peers

    picture = new.plop.with_suffix(".png")
    draw = partial(ours, partial(elfs.plot, target=picture, kind="amp-uvdist", overwrite=True))
    if f"{found['count']:,} points" not in draw().axes[0].get_title():
        raise AssertionError("the picture lacks some points")
    yield "Amplitude against uv distance, to a PNG", medians({"": draw}, rounds)[""], []
    remove(picture)


def _with_window(path: Path, work: Callable[[Any], Any]) -> Any:
    with elfs.open(path) as file:
        return work(QueryWindow(file))


def _stream(window: QueryWindow) -> int:
    return sum(map(len, window))


def _cubes(copies: Copies, kind: str) -> Iterator[Array]:
    """Each copy's "vis" or "flag", by time and baseline, channel and polarization."""
    yield _of_plop(copies.plop, kind)
    yield _of_set(copies.ms, "FLAG" if kind == "flag" else "DATA")
    data = by_pyuvdata.read(copies.uvh5)
    rows = np.lexsort([data.baseline_array, data.time_array])
    yield (data.flag_array if kind == "flag" else data.data_array.conj())[rows][..., _CASA_ORDER]


def _of_plop(path: Path, kind: str) -> Array:
    records = _with_window(path, QueryWindow.read)
    values = records["weight"] <= 0 if kind == "flag" else records["vis"]
    values = values[np.lexsort([-records["pol"], records["baseline"], records["time"]])]
    return np.asarray(values.reshape(-1, 4, values.shape[-1])[:, _CASA_ORDER].swapaxes(1, 2))


def _of_set(path: Path, column: str) -> Array:
    with tables.table(str(path), ack=False) as table:
        rows = np.lexsort([table.getcol(name) for name in ("ANTENNA2", "ANTENNA1", "TIME")])
        return np.asarray(table.getcol(column)[rows])
