"""Text for people. Names from files are shown, never obeyed as escape codes or markup."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from elfs.support.quoting import printable as printable
from elfs.support.quoting import table_lines


def say(message: str) -> None:
    """Write a message to standard error."""
    print(f"elfs: {printable(message)}", file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]], text_columns: int = 0) -> None:
    """Print aligned columns: the first few to the left, and the rest to the right."""
    for line in table_lines(rows, range(text_columns)):
        print(line)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A progress callback that draws on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:]
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        tasks = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(printable(stage), total=total)
            bar.update(tasks[stage], completed=done)

        yield report
