"""`elfs plot`."""

import argparse

import elfs
from elfs.cli import options as shared
from elfs.cli.terminal import say
from elfs.tools.plotting.figure import KINDS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="an ELFS file")
    parser.add_argument(
        "kind",
        nargs="?",
        choices=KINDS,
        metavar="KIND",
        help=f"{', '.join(KINDS)} (default: from the file)",
    )
    parser.add_argument(
        "-x",
        "--x",
        metavar="FIELD",
        help="a field; amp, phase, real, imag, frequency, channel, uvdist, uvwave, uwave or vwave; "
        "or a dimension",
    )
    parser.add_argument("-y", "--y", metavar="FIELD", help="as for -x")
    parser.add_argument(
        "--color",
        "--colour",
        metavar="KEY",
        help="such as pol, antenna, spw or source; for a waterfall, what it shows (default: amp)",
    )
    parser.add_argument(
        "--panels", metavar="KEY", help="one for each baseline, antenna, spw or the like"
    )
    parser.add_argument("--flagged", action="store_true", help="draw flagged samples too")
    parser.add_argument("-o", "--output", default="plot.png", help="default: %(default)s")
    shared.add_window(parser)


def run(options: argparse.Namespace) -> None:
    with elfs.open(options.file, **shared.resources(options)) as file:
        window = shared.window(file, options).prefetch()
        shared.say_if_empty(window)
        elfs.plot(
            window,
            options.output,
            kind=options.kind,
            x=options.x,
            y=options.y,
            color=options.color,
            panels=options.panels,
            flagged=options.flagged,
            overwrite=options.overwrite,
        )
    say(f"wrote {options.output}")
