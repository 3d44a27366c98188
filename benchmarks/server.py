"""A small HTTP server on loopback, which counts what it serves, and can be slow or misbehave."""

import asyncio
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from aiohttp import web


class Server:
    """Serves the files of a folder, from a thread."""

    def __init__(self, folder: Path, delay: float = 0) -> None:
        self.folder, self.delay = folder, delay
        self.requests = self.bytes_sent = self.most_at_once = self._at_once = 0
        self.obeys_ranges = self.sends_tags = True
        self.faults: list[int | str] = []
        """What the next requests get: a status, or "cut" for half a body."""

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self.url = f"http://127.0.0.1:{self._loop.run_until_complete(self._start())}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self) -> int:
        self._runner = web.ServerRunner(
            web.Server(self._answer, access_log=None), shutdown_timeout=1
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=1024).start()
        return int(self._runner.addresses[0][1])

    async def _answer(self, request: Any) -> Any:
        if request.path == "/counts":
            return web.json_response([self.requests, self.bytes_sent])
        self.requests, self._at_once = self.requests + 1, self._at_once + 1
        self.most_at_once = max(self.most_at_once, self._at_once)
        await asyncio.sleep(self.delay)
        self._at_once -= 1
        fault, path = self.faults.pop(0) if self.faults else 0, self.folder / request.path[1:]
        if not path.is_file() or (fault and isinstance(fault, int)):
            return web.Response(status=int(fault) or 404)
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            size, is_ranged = status.st_size, self.obeys_ranges and "Range" in request.headers
            start, stop, _ = (request.http_range if is_ranged else slice(None)).indices(size)
            body = b"" if request.method == "HEAD" else os.pread(file.fileno(), stop - start, start)
        headers = {"Content-Length": str(stop - start), "Accept-Ranges": "bytes"}
        headers |= {"ETag": f'"{status.st_mtime_ns}"'} if self.sends_tags else {}
        headers |= {"Content-Range": f"bytes {start}-{stop - 1}/{size}"} if is_ranged else {}
        self.bytes_sent += len(body)
        reply = web.StreamResponse(
            status=200 if not is_ranged else 206 if size else 416, headers=headers
        )
        with suppress(ConnectionError):
            await reply.prepare(request)
            await reply.write(body[: len(body) // 2] if fault else body)
        if fault:
            request.transport.close()
        return reply


if __name__ == "__main__":
    with Server(Path(sys.argv[1]), float(sys.argv[2])) as serving:
        print(serving.url, flush=True)
        sys.stdin.read()
