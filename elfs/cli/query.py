"""`elfs query`."""

import argparse
import os
import sys
from collections.abc import Iterable, Iterator

import attrs

import elfs
from elfs.arrays import Array
from elfs.cli import conditions
from elfs.cli.options import add_names, add_resources
from elfs.cli.terminal import progress_bar, say
from elfs.errors import ArgumentError
from elfs.resources import Progress, format_size, whole_number

_TABLE_ROWS = 20
_ORDERS = {"asc": elfs.ASCENDING, "desc": elfs.DESCENDING}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: elfs query obs.plop --set time=0.1:0.2 --set antenna=3 --sort-by u"
    parser.add_argument("file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUES",
        help="a value, a range LOW:HIGH or LOW..HIGH (either end may be left out), or several "
        "with commas; repeats on one key are a union",
    )
    add_names(parser, "--sort-by", "sort keys, most significant first; add :desc to reverse one")
    add_names(parser, "--columns", "the fields to return (default: all)")
    parser.add_argument("--step", type=int, default=1, metavar="N", help="keep every Nth record")
    parser.add_argument(
        "--limit", type=int, metavar="N", help=f"stop after N records (a table: {_TABLE_ROWS})"
    )
    result = parser.add_mutually_exclusive_group()
    result.add_argument("--count", action="store_true", help="print only the number of records")
    result.add_argument("--explain", action="store_true", help="predict the work; read no data")
    result.add_argument("-o", "--output", metavar="FILE", help="write a .csv or .npy file")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--format", choices=["table", "csv", "json", "npy"], help="default: table")
    form.add_argument(
        "--json", action="store_const", const="json", dest="format", help="print JSON lines"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_resources(parser)


def run(options: argparse.Namespace) -> None:
    if options.limit is not None:
        whole_number(options.limit, "--limit", least=0)
    with elfs.open(options.file, memory=options.memory, threads=options.threads) as file:
        window = _window(file, options)
        if options.count:
            count = window.count_points()
            count = count if options.limit is None else min(count, options.limit)
            print(f'{{"count": {count}}}' if options.format == "json" else count)
        elif options.output:
            _save(window, options)
        else:
            _print(window, options)


def _window(file: elfs.File, options: argparse.Namespace) -> elfs.QueryWindow:
    window = elfs.QueryWindow(file).columns(*options.columns or []).step(options.step)
    for condition in options.set:
        conditions.apply(window, condition)
    for key in options.sort_by or []:
        name, _, order = key.rpartition(":")
        if order.lower() in _ORDERS and name:
            window.sort_by(name, order=_ORDERS[order.lower()])
        else:
            window.sort_by(key)
    return window


def _print(window: elfs.QueryWindow, options: argparse.Namespace) -> None:
    from elfs.cli import output

    if options.explain and options.format == "json":
        output.print_json(attrs.asdict(window.explain()))
    elif options.explain:
        print(window.explain())
    elif options.format == "npy":
        raise ArgumentError("npy needs a file; add --output FILE.npy")
    elif options.format == "json":
        output.print_json_lines(_limited(window, options.limit))
    elif options.format == "csv":
        sys.stdout.buffer.writelines(
            output.csv_chunks(_limited(window, options.limit), window.dtype)
        )
    else:
        limit = _TABLE_ROWS if options.limit is None else options.limit
        output.print_records(window.get_records(limit))
        if options.limit is None and len(window.get_records(1)):
            sys.stdout.flush()
            say(f"showing {limit} of {window.count_points():,} records; see --limit and --output")


def _save(window: elfs.QueryWindow, options: argparse.Namespace) -> None:
    from elfs.cli import output
    from elfs.devices.draft import Draft

    suffix = os.path.splitext(options.output)[1][1:].lower()
    form = options.format or suffix
    if suffix in ("csv", "npy") and form != suffix:
        raise ArgumentError(f"--format {form} contradicts the name {options.output}")
    if form not in ("csv", "npy"):
        raise ArgumentError(f"--output writes .csv and .npy files, not {options.output}")
    if os.path.exists(options.output) and os.path.samefile(options.output, options.file):
        raise ArgumentError(f"{options.output} is the file being queried")
    with Draft(options.output, options.overwrite) as draft, progress_bar() as progress:
        total = window.count_points() if sys.stderr.isatty() else 0
        batches = _reported(_limited(window.prefetch(), options.limit), total, progress)
        if form == "npy":
            output.write_npy(draft, batches, window.dtype)
        else:
            output.write_chunks(draft, output.csv_chunks(batches, window.dtype))
        size = draft.size()
        draft.publish()
    count = (
        window.stats.records if options.limit is None else min(options.limit, window.stats.records)
    )
    say(f"wrote {count:,} records to {options.output} ({format_size(size)})")


def _limited(batches: Iterable[Array], limit: int | None) -> Iterator[Array]:
    for batch in batches:
        yield batch[:limit]
        if limit is not None and (limit := limit - len(batch)) <= 0:
            return


def _reported(batches: Iterable[Array], total: int, progress: Progress) -> Iterator[Array]:
    done = 0
    for batch in batches:
        yield batch
        done += len(batch)
        progress("Writing", done, total)
