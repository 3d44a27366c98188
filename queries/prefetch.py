"""Reads ahead on a thread while the caller computes."""

import queue
import threading
from collections.abc import Callable, Generator
from contextlib import closing

from elfs.arrays import Array


def prefetched(
    batches: Generator[Array, None, None], depth: int, cancel: Callable[[], None]
) -> Generator[Array, None, None]:
    """`batches`, kept up to `depth` ahead of the caller. Errors arrive in their turn.

    When this generator is closed or dropped, it calls `cancel` to cut short the batch in the
    making, and the thread ends.
    """
    ready: queue.SimpleQueue[Array | BaseException | None] = queue.SimpleQueue()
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
