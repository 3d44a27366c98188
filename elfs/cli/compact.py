"""`elfs compact`."""

import argparse

import elfs
from elfs.cli.options import add_names, add_resources, resources
from elfs.cli.terminal import printable, progress_bar
from elfs.resources import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file")
    add_names(parser, "--axes", "new keys to cluster by, main sort key first")
    parser.add_argument("--page-size", metavar="SIZE", help="default: as the file was written")
    add_resources(parser)


def run(options: argparse.Namespace) -> None:
    with elfs.RecordFile.open(options.file, "r+", **resources(options)) as file:
        size, deleted = file.container.size, len(file.deleted_store() or ())
        with progress_bar() as progress:
            file.compact(options.axes, page_size=options.page_size, progress=progress)
        print(
            printable(
                f"{file.path}: {len(file):,} records, {deleted:,} deleted ones dropped; "
                f"from {format_size(size)} to {format_size(file.container.size)}"
            )
        )
