"""Options that several commands share."""

import argparse
import re
from contextlib import suppress
from typing import Any

import elfs
from elfs.cli.terminal import say
from elfs.errors import ArgumentError
from elfs.selecting.conditions import parse_condition
from elfs.support.quoting import split_names

_READING = ["hdu", "variable", "column", "exclude"]
_READING += ["encoding", "delimiter", "decimal", "date_format", "header_rows", "skip_lines", "text"]


def add_resources(parser: argparse.ArgumentParser) -> None:
    """Add --memory and --threads."""
    parser.add_argument(
        "--memory", default="512MiB", metavar="SIZE", help="memory budget (default: %(default)s)"
    )
    parser.add_argument("--threads", type=int, metavar="N", help="default: one for each core")


def resources(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `add_resources` stands for."""
    return {"memory": options.memory, "threads": options.threads}


def add_sole_writer(parser: argparse.ArgumentParser) -> None:
    """Add --sole-writer."""
    parser.add_argument(
        "--sole-writer",
        action="store_true",
        help="where the file system has no locks: say that nothing else is changing the file",
    )


def add_names(parser: Any, flag: str, summary: str) -> None:
    """Add an option that takes names, separated by commas or given one by one."""
    parser.add_argument(flag, type=split_names, action="extend", metavar="A,B", help=summary)


def add_access(parser: argparse.ArgumentParser) -> None:
    """Add --access."""
    parser.add_argument(
        "--access",
        type=_pattern,
        action="append",
        metavar="KEY=N,...",
        help="a typical read to fit the file to, such as baseline=1,channel=4: how many values it "
        "takes of some keys, or what share. May be repeated; none is the default layout.",
    )


def _pattern(text: str) -> dict[str, float]:
    terms = [] if text == "none" else [one.rsplit("=", 1) for one in re.split("[,&]", text)]
    with suppress(ValueError):
        numbers = {key.strip(): float(number) for key, number in terms}
        if len(numbers) == len(terms):
            return {key: int(n) if n.is_integer() else n for key, n in numbers.items()}
    raise argparse.ArgumentTypeError(
        f"expected such as time=1,channel=4, with each key once, not {text!r}"
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the options for reading a source."""
    group = parser.add_argument_group("reading the source")
    group.add_argument(
        "--hdu", help="the number or name of a FITS table or image, or of a VOTable's table"
    )
    add_names(group, "--variable", "the arrays, or the table, to take from HDF5, netCDF or Zarr")
    group.add_argument("--column", help="of a Measurement Set, to be vis (default: DATA)")
    add_names(group, "--exclude", "columns to leave out")
    group.add_argument("--encoding", help="of text that is not UTF-8 or UTF-16, such as cp1252")
    group.add_argument(
        "--delimiter", help="default: a comma, tab, semicolon, bar or spaces, as found"
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    group.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    group.add_argument(
        "--header-rows",
        type=int,
        choices=[0, 1, 2],
        metavar="N",
        help="of a text table: 0, 1 for names, or 2 for names and units (default: as found)",
    )
    group.add_argument(
        "--skip-lines", type=int, metavar="N", help="above a text table (default: any titles)"
    )
    add_names(group, "--text", "columns of a text table to keep as they are written")


def reading(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `add_reading` stands for."""
    return {name: value for name in _READING if (value := getattr(options, name)) is not None}


def add_conditions(parser: argparse.ArgumentParser) -> None:
    """Add --set and --not."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUES",
        help="a value, a range LOW:HIGH or LOW..HIGH (either end may be left out), or several "
        "with commas; repeats on one key are a union",
    )
    parser.add_argument(
        "--not",
        action="append",
        default=[],
        dest="excluded",
        metavar="KEY=VALUES",
        help="leave out what --set would keep",
    )


def selected(file: "elfs.File", options: argparse.Namespace) -> "elfs.QueryWindow":
    """The window that `add_conditions`' options describe."""
    chosen = elfs.QueryWindow(file)
    for conditions, setter in (options.set, chosen.set), (options.excluded, chosen.exclude):
        for condition in conditions:
            for arguments in parse_condition(file.key, condition):
                setter(*arguments)
    return chosen


def say_if_empty(window: "elfs.QueryWindow") -> None:
    """Say why a window has no records, if it has none."""
    if reason := window.why_empty():
        say(f"no records: {reason}")


def add_window(parser: argparse.ArgumentParser) -> None:
    """Add the options that describe a window."""
    add_conditions(parser)
    parser.add_argument(
        "--average",
        action="append",
        default=[],
        metavar="time=T,channels=N",
        help="of visibilities, such as time=30s, time=scan, channels=4 or channels=all",
    )
    parser.add_argument("--stokes", metavar="IQUV", help="of visibilities: form some of these")
    add_names(parser, "--sort-by", "sort keys, most significant first; add :desc to reverse one")
    add_names(parser, "--columns", "the fields to return (default: all)")
    parser.add_argument(
        "--step",
        action="append",
        default=[],
        metavar="[DIM=]N",
        help="keep every Nth record or index",
    )
    parser.add_argument("--limit", type=int, metavar="N", help="stop after N records")
    parser.add_argument("--precision", type=int, metavar="BYTES", help="of each value, for mloc")
    parser.add_argument(
        "--resolution",
        type=int,
        default=0,
        metavar="LEVEL",
        help="for mloc: every 2^LEVEL-th index",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_resources(parser)


def window(file: "elfs.File", options: argparse.Namespace) -> "elfs.QueryWindow":
    """The window that `add_window`'s options describe."""
    chosen = selected(file, options).columns(*options.columns or [])
    if options.average:
        chosen.average(**_averaging(options.average))
    if options.stokes:
        chosen.stokes(options.stokes)
    for key in options.sort_by or []:
        name, _, order = key.rpartition(":")
        if order.lower() in ("asc", "desc") and name:
            chosen.sort_by(
                name, order=elfs.ASCENDING if order.lower() == "asc" else elfs.DESCENDING
            )
        else:
            chosen.sort_by(key)
    for step in options.step:
        dim, _, count = step.rpartition("=")
        chosen.step(int(count) if count.isdecimal() else count, dim or None)
    if chosen.precision(options.precision).resolution(options.resolution).error_bound:
        say(f"values are within a relative error of {chosen.error_bound:.3g}")
    return chosen.limit(options.limit)


def _averaging(given: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in ",".join(given).split(","):
        name, _, value = (part.strip() for part in item.partition("="))
        if name not in ("time", "channels") or not value:
            raise ArgumentError(f"--average takes such as time=30s or channels=4, not {item!r}")
        found[name] = int(value) if value.isdecimal() else value
    return found
