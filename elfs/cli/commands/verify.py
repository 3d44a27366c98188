"""`elfs verify`."""

import argparse

import elfs
from elfs.cli.terminal import printable
from elfs.errors import CorruptFileError
from elfs.support.resources import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="an ELFS file")
    parser.add_argument("--salvage", metavar="OUT", help="save all that is intact to a new file")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing OUT")


def run(options: argparse.Namespace) -> None:
    if options.salvage:
        report = elfs.salvage(options.file, options.salvage, overwrite=options.overwrite)
        for loss in report.losses:
            print(printable(f"lost: {loss}"))
        saved = f"{report.saved:,} {report.counted}"
        print(printable(f"{options.salvage}: saved {saved}, lost {report.lost:,}"))
        return
    with elfs.open(options.file) as file:
        places = list(file.find_damage())
        for place in places:
            print(printable(f"damaged: {place}"))
        if places:
            count = f"{len(places):,} places" if len(places) > 1 else places[0]
            raise CorruptFileError(f"{file.path} is damaged in {count}; --salvage saves the rest")
        size = format_size(file.stored_size())
        print(printable(f"{file.path} is intact: {file.summary()}; {size}"))
