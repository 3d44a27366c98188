"""`elfs export`."""

import argparse
from pathlib import Path
from typing import Any

import elfs
from elfs.cli import options as shared
from elfs.cli.terminal import progress_bar, say
from elfs.errors import ArgumentError
from elfs.support.resources import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="an ELFS file")
    parser.add_argument(
        "output",
        help="a name ending in .ms, .uvfits, .uvh5, .fits, .parquet, .csv, .tsv or .npy; "
        "or in .plop, for a new ELFS file",
    )
    parser.add_argument("--format", help="default: from the output's name")
    add_precision(parser)
    shared.add_window(parser)


def add_precision(parser: argparse.ArgumentParser) -> None:
    """The flag that `save` reads, besides the output, its format and the window."""
    parser.add_argument(
        "--single", action="store_true", help="write visibilities in single precision, for CASA"
    )


def run(options: argparse.Namespace) -> None:
    with elfs.open(options.file, **shared.resources(options)) as file:
        save(shared.window(file, options), options)


def save(window: elfs.QueryWindow, options: argparse.Namespace) -> None:
    """Export a window, and say so."""
    if options.output == "-":
        raise ArgumentError("to print records, use `elfs query` with --format csv, tsv or json")
    with progress_bar() as progress:
        keywords: dict[str, Any] = {"overwrite": options.overwrite, "progress": progress}
        if options.output.lower().endswith(".plop") and not options.format:
            shared.say_if_empty(window)
            elfs.convert(
                window.prefetch(), options.output, **keywords, **shared.resources(options)
            ).close()
        else:
            elfs.export(
                window.prefetch(),
                options.output,
                format=options.format,
                single=options.single,
                **keywords,
            )
    paths = [Path(options.output), *Path(options.output).rglob("*")]
    size = format_size(sum(one.stat().st_size for one in paths if one.is_file()))
    noun = "values" if isinstance(window.file, elfs.ArrayFile) else "records"
    say(f"wrote {window.count_points():,} {noun} to {options.output} ({size})")
