"""Ctrl-C, or a lack of memory, at each point of an operation.

Python delivers a signal as a function starts, or as one that is written in C returns, so those are
the points.
"""

import gc
import os
import sys
import sysconfig
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

import pytest

import elfs
from elfs.testing.subject import State, Subject

_PACKAGE = os.path.dirname(elfs.__file__)
_OURS = tuple(os.path.join(_PACKAGE, "..", name) for name in ("elfs", "filetypes", "queries"))
_OURS = tuple(os.path.normpath(folder) + os.sep for folder in _OURS)
_LIBRARIES = ("<frozen", *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")))
_LIFE_CYCLE = ("elfs/base/handle.py", "elfs/devices/draft.py", "elfs/storage/writer.py")
_EVENTS = "call", "c_return"
_ERRORS = KeyboardInterrupt, MemoryError
_OPERATIONS = "first write", "add", "add_many", "change", "commit", "rollback", "compact", "close"
_SAMPLE = 12


class Point(NamedTuple):
    """A place in the code, and how many times it has been passed before."""

    caller: CodeType
    instruction: int
    called: CodeType
    passes: int


def _is_under_test(code: CodeType) -> bool:
    return code.co_filename.startswith(_OURS) or not code.co_filename.startswith(_LIBRARIES)


def _watching(work: Callable[[], object], watch: Callable[[FrameType, str, Any], None]) -> None:
    usual = sys.getprofile(), sys.unraisablehook
    sys.unraisablehook = lambda _: None  # As ever, an interrupt in a finalizer is lost.
    try:
        sys.setprofile(watch)
        work()
    finally:
        sys.setprofile(usual[0])
        sys.unraisablehook = usual[1]


def points_of(work: Callable[[], object], is_exhaustive: bool) -> list[Point]:
    """Each place that `work` passes; and in the life cycle of a handle, each time that it does.

    All that happens within one call to a library counts as its start. Unless it `is_exhaustive`,
    only an even sample of both is given.
    """

    def note(frame: FrameType, event: str, _: object) -> None:
        caller, called = frame if event == "c_return" else frame.f_back, frame.f_code
        if event not in _EVENTS or not caller or called is _watching.__code__:
            return
        if _is_under_test(called) or _is_under_test(caller.f_code):
            place = id(caller.f_code), caller.f_lasti, id(called)  # Code is slow to hash.
            passed.append(Point(caller.f_code, caller.f_lasti, called, passes[place]))
            passes[place] += 1

    passed: list[Point] = []
    passes: Counter[tuple[int, int, int]] = Counter()
    was_collecting = gc.isenabled()
    gc.disable()  # The callbacks of other work's garbage would be points that never come again.
    try:
        _watching(work, note)
    finally:
        if was_collecting:
            gc.enable()
    places = [point for point in passed if not point.passes]
    central = [point for point in passed if point.caller.co_filename.endswith(_LIFE_CYCLE)]
    if not is_exhaustive:
        places, central = (some[:: len(some) // _SAMPLE + 1] for some in (places, central))
    return list(dict.fromkeys([*places, *central]))


def interrupted(work: Callable[[], object], point: Point, error: BaseException) -> bool:
    """Whether `work` came to a point, and let an error pass that was raised there.

    While the caller holds the error, its traceback keeps every frame alive, as a notebook does.
    """
    due_caller, instruction, called, due_passes = point
    passes = count()

    def stop(frame: FrameType, event: str, _: object) -> None:
        if frame.f_code is called and event in _EVENTS:
            caller = frame if event == "c_return" else frame.f_back
            is_there = caller and caller.f_code is due_caller and caller.f_lasti == instruction
            if is_there and next(passes) == due_passes:
                raise error

    try:
        _watching(work, stop)
    except BaseException as raised:
        if raised is not error:
            raise
        return True
    return False


def _can_serve_another_thread(file: Any) -> bool:
    thread = threading.Thread(target=file.rollback, daemon=True)
    thread.start()
    thread.join(60)
    return not thread.is_alive()


class InterruptTests(Subject):
    @pytest.mark.parametrize("operation", _OPERATIONS)
    def test_an_interrupt_at_any_point_leaves_the_old_or_the_new(
        self, path: Path, operation: str, request: pytest.FixtureRequest
    ) -> None:
        content = path.read_bytes()

        def prepare() -> tuple[Any, Callable[[], object]]:
            path.unlink()
            if operation == "first write":
                file = self.example(path, 40, threads=1)
                return file, lambda: file.write_header(first=True)
            path.write_bytes(content)
            file = elfs.open(path, "r+", threads=1)
            if operation == "change":
                return file, lambda: self.change(file, 1)
            self.add(file)
            if operation.startswith("add"):
                return file, lambda: getattr(self, operation)(file)
            return file, getattr(file, operation)

        # The first run also does the imports, which later runs do not repeat.
        file, work = prepare()
        with file:
            stored = [self.state_at(path)]
            shown = [*stored, self.state_of(file)]
            work()
            stored.append(self.state_at(path))
            shown.append(stored[-1] if file.closed else self.state_of(file))
        file, work = prepare()
        with file:
            points = points_of(work, self.is_exhaustive)
        stopped = 0
        for number, point in enumerate(points):
            file, work = prepare()
            stopped += interrupted(work, point, error := _ERRORS[number % 2]())
            try:
                if not file.closed and operation != "change":  # That is many operations.
                    with suppress(elfs.StateError):
                        assert self.state_of(file) in shown
                if file.closed or number % 3 == 2:
                    self._give_up(file, path, stored if operation != "change" else stored[:1])
                else:
                    self._carry_on(file, path, stored)
            except BaseException as failure:
                raise AssertionError(f"after this interrupt: {failure!r}") from error
        assert stopped > 0.8 * len(points) > 8
        request.node.user_properties.append(("interrupts", stopped))

    def _give_up(self, file: Any, path: Path, allowed: list[State]) -> None:
        file.__exit__(KeyboardInterrupt)
        with elfs.open(path, "r+") as survivor:
            assert self.state_of(survivor) in allowed
            survivor.verify()

    def _carry_on(self, file: Any, path: Path, allowed: list[State]) -> None:
        assert _can_serve_another_thread(file)
        file.rollback()
        assert self.state_of(file) == self.state_at(path)
        assert self.state_of(file) in allowed
        self.add(file)
        with pytest.raises(elfs.LockedFileError):
            elfs.open(path, "r+")
        expected = self.state_of(file)
        file.close()
        self._give_up(file, path, [expected])

    def test_an_interrupted_conversion_leaves_the_old_or_the_new(
        self, path: Path, request: pytest.FixtureRequest
    ) -> None:
        def work() -> None:
            self.example(path, 30, overwrite=True, threads=1).close()

        content, old = path.read_bytes(), self.state_at(path)
        work()
        new, stopped = self.state_at(path), 0
        for number, point in enumerate(points := points_of(work, self.is_exhaustive)):
            path.unlink()
            path.write_bytes(content)
            stopped += interrupted(work, point, error := _ERRORS[number % 2]())
            with elfs.open(path, "r+") as survivor:
                assert self.state_of(survivor) in (old, new), error
        assert stopped > 0.8 * len(points) > 8
        request.node.user_properties.append(("interrupts", stopped))
