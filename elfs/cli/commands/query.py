"""`elfs query`."""

import argparse
import sys
from itertools import chain, islice

import attrs
import numpy as np

import elfs
from elfs.cli import options as shared
from elfs.cli.commands.export import add_precision, save
from elfs.cli.terminal import printable, say
from elfs.errors import ArgumentError
from elfs.support.ndarrays import names_of
from elfs.support.quoting import listing

_TABLE_ROWS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: elfs query obs.plop --set time=0.1:0.2 --set antenna=3 --sort-by u"
    parser.add_argument("file", help="an ELFS file")
    result = parser.add_mutually_exclusive_group()
    result.add_argument("--count", action="store_true", help="print only the number of records")
    result.add_argument("--explain", action="store_true", help="predict the work; read no data")
    result.add_argument(
        "--statistics",
        metavar="QUANTITY",
        help="of a field, or of amp, phase, real, imag and the like",
    )
    result.add_argument("-o", "--output", metavar="FILE", help="write a file, as `export` does")
    shared.add_names(
        parser, "--by", "with --statistics: a row for each antenna, scan, spw or the like"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--format", help="table (the default), csv, tsv, json, or one for --output")
    form.add_argument(
        "--json", action="store_const", const="json", dest="format", help="print JSON lines"
    )
    add_precision(parser)
    shared.add_window(parser)


def run(options: argparse.Namespace) -> None:
    with elfs.open(options.file, **shared.resources(options)) as file:
        window = shared.window(file, options)
        if options.by and not options.statistics:
            raise ArgumentError("--by goes with --statistics")
        if options.count:
            if not (count := window.count_points()):
                shared.say_if_empty(window)
            print(f'{{"count": {count}}}' if options.format == "json" else count)
        elif options.output:
            save(window, options)
        else:
            _print(window, options)


def _print(window: elfs.QueryWindow, options: argparse.Namespace) -> None:
    from elfs.cli import output

    if options.explain and options.format == "json":
        output.print_json(attrs.asdict(window.explain()))
    elif options.explain:
        print(printable(str(window.explain())))
    elif options.statistics:
        shared.say_if_empty(window)
        table = np.atleast_1d(window.statistics(options.statistics, options.by))
        output.print_figures(table, options.format or "table")
    elif options.format == "json":
        shared.say_if_empty(window)
        output.print_json_lines(window, window.file.nulls)
    elif options.format in ("csv", "tsv"):
        elfs.export(window, sys.stdout.buffer, format=options.format)
    elif options.format in (None, "table"):
        limit = _TABLE_ROWS if options.limit is None else options.limit
        # Unlike a read, iteration takes spectra of several shapes.
        records = list(islice(chain.from_iterable(window), limit + 1))
        names, file = names_of(records[0].dtype if records else window.dtype), window.file
        special = file.internals.for_people()
        hidden = output.print_records(
            names, records[:limit], file.nulls, special, keeps_all=bool(options.columns)
        )
        sys.stdout.flush()
        if not records:
            shared.say_if_empty(window)
        elif hidden:
            say(f"no room for {listing(hidden, 12)}; see --columns")
        if len(records) > limit:
            say(f"showing {limit} of {window.count_points():,} records; see --limit and --output")
    else:
        raise ArgumentError(f"{options.format!r} cannot be printed; for a file, add --output")
