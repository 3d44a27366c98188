"""`elfs convert`."""

import argparse
import time
from pathlib import Path

import elfs
from elfs.cli.options import add_names, add_resources
from elfs.cli.terminal import printable, progress_bar
from elfs.resources import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", help="a UVFITS (random groups) file")
    parser.add_argument("target", nargs="?", help="default: the source's name with .plop, here")
    parser.add_argument("--type", help="plop (the default), grid, line or continuum")
    add_names(parser, "--axes", "keys to cluster by, main sort key first (time,baseline,pol)")
    parser.add_argument("--page-size", metavar="SIZE", help="default: chosen from the data")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing target")
    parser.add_argument("--append", action="store_true", help="add the observation to the target")
    add_resources(parser)


def run(options: argparse.Namespace) -> None:
    started = time.perf_counter()
    with progress_bar() as progress:
        file = elfs.convert(
            options.source,
            options.target or f"{Path(options.source).stem}.plop",
            type=options.type,
            axes=options.axes,
            page_size=options.page_size,
            memory=options.memory,
            threads=options.threads,
            overwrite=options.overwrite,
            append=options.append,
            progress=progress,
        )
    with file:
        print(
            printable(
                f"{file.path}: {file.type_name}, {len(file):,} records by {', '.join(file.axes)}; "
                f"{format_size(file.container.size)} in {time.perf_counter() - started:.1f} s"
            )
        )
