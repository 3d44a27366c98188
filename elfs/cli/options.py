"""Options that several commands share."""

import argparse


def add_resources(parser: argparse.ArgumentParser) -> None:
    """Add --memory and --threads."""
    parser.add_argument(
        "--memory", default="512MiB", metavar="SIZE", help="memory budget (default: %(default)s)"
    )
    parser.add_argument("--threads", type=int, metavar="N", help="default: one for each core")


def add_names(parser: argparse.ArgumentParser, flag: str, summary: str) -> None:
    """Add an option that takes names, separated by commas or given one by one."""
    parser.add_argument(
        flag,
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        metavar="A,B",
        help=summary,
    )
