"""Runs calls that release the GIL on threads: side by side, or ahead of their consumer."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from itertools import islice
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_threads() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Job(Generic[Item, Result]):
    """Items that any number of threads work through together."""

    def __init__(self, function: Callable[[Item], Result], items: Sequence[Item]) -> None:
        self._function = function
        self._waiting = list(enumerate(items))[::-1]
        self._results: list[Any] = [None] * len(items)
        self._error: BaseException | None = None
        self._running = 0
        self._changed = threading.Condition(threading.Lock())

    def work(self) -> None:
        while True:
            with self._changed:
                if not self._waiting:
                    return
                index, item = self._waiting.pop()
                self._running += 1
            try:
                self._results[index] = self._function(item)
            except BaseException as error:
                with self._changed:
                    self._error = self._error or error
                    self._waiting.clear()
            finally:
                with self._changed:
                    self._running -= 1
                    self._changed.notify()

    def finish(self) -> list[Result]:
        # The caller works too and waits only for calls under way, so nested jobs cannot deadlock.
        self.work()
        with self._changed:
            while self._running:
                self._changed.wait()
        results, self._results = self._results, []
        del self._function
        if self._error:
            raise self._error
        return results


class _Pool:
    """Helper threads, started when first needed. Importing concurrent.futures costs more."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._jobs: queue.SimpleQueue[_Job[Any, Any]] = queue.SimpleQueue()
        self._size = 0
        self._growing = threading.Lock()

    def offer(self, job: _Job[Any, Any], helpers: int) -> None:
        with self._growing:
            while self._size < helpers:
                threading.Thread(target=self._serve, name="elfs-worker", daemon=True).start()
                self._size += 1
        for _ in range(helpers):
            self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._jobs.get().work()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def map_all(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """`[function(item) for item in items]`, on up to `threads` threads."""
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    job = _Job(function, items)
    _pool.offer(job, min(threads, len(items)) - 1)
    return job.finish()


def map_waves(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """`map(function, items)`, a few items at a time. Nothing runs while the consumer does."""
    remaining = iter(items)
    while wave := list(islice(remaining, 2 * threads if threads > 1 else 1)):
        results = map_all(function, wave, threads)[::-1]
        del wave
        while results:
            yield results.pop()


def prefetched(
    batches: Generator[Item, None, None], depth: int, cancel: Callable[[], None] = lambda: None
) -> Generator[Item, None, None]:
    """`batches`, made on a thread up to `depth` ahead of the caller. Errors arrive in their turn.

    When this generator is closed or dropped, it calls `cancel` to cut short the batch in the
    making, and the thread ends.
    """
    ready: queue.SimpleQueue[Item | BaseException | None] = queue.SimpleQueue()
    room = threading.Semaphore(depth)
    stopped = threading.Event()

    def produce() -> None:
        try:
            with closing(batches):
                while room.acquire() and not stopped.is_set():
                    batch = next(batches, None)
                    ready.put(batch)
                    if batch is None:
                        break
        except BaseException as error:
            ready.put(error)

    threading.Thread(target=produce, name="elfs-prefetch", daemon=True).start()
    try:
        while (item := ready.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            room.release()
            yield item
    finally:
        stopped.set()
        cancel()
        room.release()
