"""`elfs compact`."""

import argparse

import elfs
from elfs.cli.options import add_access, add_names, add_resources, add_sole_writer, resources
from elfs.cli.terminal import printable, progress_bar
from elfs.support.resources import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="an ELFS file")
    add_names(parser, "--axes", "new keys to cluster by, main sort key first")
    parser.add_argument("--page-size", metavar="SIZE", help="default: as the file was written")
    add_access(parser)
    add_sole_writer(parser)
    add_resources(parser)


def run(options: argparse.Namespace) -> None:
    with (
        elfs.open(
            options.file, "r+", sole_writer=options.sole_writer, **resources(options)
        ) as file,
        progress_bar() as progress,
    ):
        size, dropped = file.stored_size(), ""
        if isinstance(file, elfs.RecordFile):
            dropped = f", {len(file.internals.deleted_store() or ()):,} deleted ones dropped"
            access = {"access": options.access} if options.access else {}
            file.compact(options.axes, page_size=options.page_size, progress=progress, **access)
        elif options.axes or options.page_size or options.access:
            raise elfs.ArgumentError("an array file keeps its blocks; convert again to change them")
        else:
            file.compact()
        sizes = f"from {format_size(size)} to {format_size(file.stored_size())}"
        report = f"{file.path}: {file.summary()}{dropped}; {sizes}"
    print(printable(report))
