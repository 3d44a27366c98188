"""Parses the command line, runs a command, and reports its errors.

It is built on argparse, and each command is imported only when it runs: typer alone would take
over half of the start-up time that a small query is allowed.
"""

import argparse
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from elfs import __version__
from elfs.cli.terminal import printable, say
from elfs.errors import ArgumentError, ELFSError, ExistingFileError

_COMMANDS = {
    "demo": "simulate an observation, convert it and time a few queries",
    "convert": "convert visibilities, tables or arrays to an ELFS file",
    "info": "list an observation or describe any data, converted or not",
    "query": "print, count or save the records in a window, or their statistics",
    "export": "write a window as a Measurement Set, UVFITS, UVH5, FITS, Parquet, CSV, npy or PLOP",
    "flag": "flag or unflag visibilities, keep versions of the flags, or sum them up",
    "plot": "draw a window, or the layout of a file",
    "advise": "recommend a type and a layout for a source",
    "compact": "repack and repartition a file, dropping its deleted records",
    "verify": "read a whole file and check its checksums",
    "probe": "measure the latency, bandwidth and queue depth under a folder",
    "spread": "copy a file in stripes over several folders, to be read in parallel",
}

_NO_KERNELS = (
    "C kernels not in use; for more speed, install a C compiler and Python's headers, "
    "and then ELFS again with pip's --force-reinstall --no-deps --no-cache-dir"
)
_SECONDS_OF_LONG_WORK = 3.0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"elfs: error: {printable(message)} (see '{self.prog} --help')\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from elfs import kernels

        print(f"elfs {__version__} ({'C kernels in use' if kernels.is_native() else _NO_KERNELS})")
        parser.exit()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        parser = make_parser(arguments)  # Its imports take long enough for a Ctrl-C to land here.
    except KeyboardInterrupt:
        return _interrupted()
    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help()
        return 0
    return _run(options)


def make_parser(arguments: Collection[str] = tuple(_COMMANDS)) -> argparse.ArgumentParser:
    """A parser that knows the options of the commands that are among the arguments."""
    parser = _Parser(prog="elfs", description="Convert scientific data once, and query it fast.")
    parser.add_argument(
        "--version",
        action=_Version,
        nargs=0,
        default=argparse.SUPPRESS,
        help="print the version, and whether the C kernels are in use",
    )
    parser.add_argument(
        "--import",
        action="append",
        default=[],
        dest="modules",
        metavar="MODULE",
        help="first run a module or a .py file that defines a file type, codec or format",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description)
        if name in arguments:
            module = importlib.import_module(f"elfs.cli.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _run(options: argparse.Namespace) -> int:
    # A batch system ends jobs with SIGTERM. Unwinding removes whatever is half written.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(), _note_if_slow():
            said: set[str] = set()

            def show(message: object, *_: object, **__: object) -> None:
                if str(message) not in said:
                    said.add(str(message))
                    say(f"warning: {message}")

            warnings.showwarning = show
            for module in options.modules:
                _import(module)
            options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # As after `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return _interrupted()
    except (ELFSError, OSError, MemoryError) as error:
        say(f"error: {_describe(error)}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, usual or signal.SIG_DFL)
    return 0


def _interrupted() -> int:
    say("interrupted")
    return 130


@contextmanager
def _note_if_slow() -> Iterator[None]:
    """pip hides a failed build of the optional kernels, so long work without them says so."""
    from elfs import kernels

    note = threading.Timer(_SECONDS_OF_LONG_WORK, say, [f"note: {_NO_KERNELS}"])
    try:
        if not kernels.is_native():
            note.start()
        yield
    finally:
        note.cancel()


def _import(name: str) -> None:
    """As `python -m` would find it; or from a file, as if its folder were the current one."""
    folder, module = os.path.split(name.removesuffix(".py")) if name.endswith(".py") else ("", name)
    if name.endswith(".py") and not os.path.isfile(name):
        raise ArgumentError(f"there is no file {name}")
    sys.path.append(os.path.abspath(folder))
    try:
        importlib.import_module(module)
    except (ImportError, SyntaxError, ValueError, TypeError) as error:
        raise ArgumentError(f"{name} cannot be imported: {error}") from error


def _describe(error: Exception) -> str:
    if isinstance(error, ExistingFileError):
        return f"{error.filename} exists; pass --overwrite to replace it"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "out of memory; try a smaller --memory" if isinstance(error, MemoryError) else str(error)
