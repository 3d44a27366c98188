"""`elfs verify`."""

import argparse

import elfs
from elfs.cli.terminal import printable
from elfs.resources import format_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file")


def run(options: argparse.Namespace) -> None:
    with elfs.open(options.file) as file:
        size = format_size(file.verify())
        print(printable(f"{file.path} is intact: {len(file):,} records, {size}"))
