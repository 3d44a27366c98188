"""Runs work in a child process, to kill it or to limit it."""

import os
import signal
import traceback
import warnings
from collections.abc import Callable
from typing import Any


def in_child(work: Callable[[], object]) -> int:
    """Run `work` in a forked child; return its exit code, or minus the signal that ended it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Of forking beside idle threads.
        child = os.fork()
    if not child:
        try:
            work()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def killed_at(step: int, work: Callable[[], object]) -> bool:
    """SIGKILL a child just before its nth write, sync or rename. False if it finishes first."""

    def doomed() -> None:
        steps = iter(range(step, -1, -1))

        def counted(call: Callable[..., Any]) -> Callable[..., Any]:
            def wrapper(*arguments: Any, **options: Any) -> Any:
                if not next(steps):
                    os.kill(os.getpid(), signal.SIGKILL)
                return call(*arguments, **options)

            return wrapper

        for name in ("pwrite", "fsync", "ftruncate", "link", "replace"):
            setattr(os, name, counted(getattr(os, name)))
        work()

    code = in_child(doomed)
    assert code in (0, -signal.SIGKILL)
    return bool(code)
