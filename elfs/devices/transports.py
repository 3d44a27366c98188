"""Ranges of a remote object, through fsspec.

fsspec's own `cat_file` hides the status and the headers of a reply. It would take a server that
ignores ranges for one that obeys them, and could not tell that an object has changed. So HTTP and
S3 are asked one level down, on fsspec's sessions, with its settings and credentials.
"""

import asyncio
import errno
import re
from typing import Any, NamedTuple

from elfs.errors import DeviceError
from elfs.extras import require
from elfs.geometry import Geometry

_SECONDS_SILENT = 60
_PASSING_STATUSES = {408, 425, 429, 500, 502, 503, 504}
_ERRNOS = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 410: errno.ENOENT}


class PassingError(OSError):
    """A failure that is worth another try."""


class Reply(NamedTuple):
    """Some bytes, the size of the whole object, and a tag that changes when the object does."""

    data: bytes
    size: int
    version: object


class Transport:
    """Serves any file system that fsspec knows."""

    def __init__(self, system: Any, path: str, name: str) -> None:
        self.system, self.path, self._name = system, path, name
        self._size: int | None = None

    async def fetch(self, start: int, stop: int) -> Reply:
        """The bytes of a range, or fewer if the object ends before `stop`."""
        if self._size is None:
            self._size = await asyncio.to_thread(self.system.size, self.path)
        data = await asyncio.to_thread(self.system.cat_file, self.path, start, stop)
        return Reply(data, self._size, None)

    def _size_in(self, content_range: str | None, start: int) -> int:
        found = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", content_range or "")
        if not found or int(found[1]) != start:
            message = "The server ignores requests for ranges; download the file instead"
            raise DeviceError(errno.ENOTSUP, message, self._name)
        return int(found[2])


class HTTP(Transport):
    """HTTP and HTTPS."""

    def __init__(self, system: Any, path: str, name: str) -> None:
        super().__init__(system, path, name)
        self._aiohttp, self._url = require("aiohttp", "remote"), system.encode_url(path)
        timeout = self._aiohttp.ClientTimeout(None, None, _SECONDS_SILENT, _SECONDS_SILENT)
        self._options = {"timeout": timeout, **system.kwargs}
        self._headers = {**self._options.pop("headers", {}), "Accept-Encoding": "identity"}

    async def fetch(self, start: int, stop: int) -> Reply:
        session, headers = await self.system.set_session(), {"Range": f"bytes={start}-{stop - 1}"}
        try:
            async with session.get(
                self._url, headers=self._headers | headers, **self._options
            ) as reply:
                if reply.status == 416 or reply.content_length == 0 == reply.status - 200:
                    return Reply(b"", 0, None)
                if reply.status >= 400:
                    kind = PassingError if reply.status in _PASSING_STATUSES else OSError
                    raise kind(
                        _ERRNOS.get(reply.status, errno.EIO), f"HTTP {reply.status} {reply.reason}"
                    )
                size = self._size_in(reply.headers.get("Content-Range"), start)
                version = reply.headers.get("ETag") or reply.headers.get("Last-Modified")
                return Reply(await reply.read(), size, version)
        except (self._aiohttp.ClientError, TimeoutError) as error:
            raise PassingError(errno.EIO, _reason(error)) from error


class S3(Transport):
    """s3fs makes further tries of its own, so only a failure part-way through a body gets more."""

    async def fetch(self, start: int, stop: int) -> Reply:
        failures = require("botocore.exceptions", "remote").BotoCoreError
        bucket, key, version = self.system.split_path(self.path)
        if not key:
            raise OSError(errno.EISDIR, "Is a bucket, not a file")
        asked = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-{stop - 1}"}
        try:
            reply = await self.system._call_s3(
                "get_object", **asked, **({"VersionId": version} if version else {})
            )
        except failures as error:
            raise OSError(errno.EIO, _reason(error)) from error
        except OSError as error:
            if "InvalidRange" in str(error.__cause__):
                return Reply(b"", 0, None)
            raise
        try:
            size = self._size_in(reply.get("ContentRange"), start)
            return Reply(await reply["Body"].read(), size, reply.get("ETag"))
        except (failures, require("aiohttp", "remote").ClientError, TimeoutError) as error:
            raise PassingError(errno.EIO, _reason(error)) from error
        finally:
            reply["Body"].close()


async def wide_session(**options: Any) -> Any:
    """aiohttp's own limit on connections is less than the geometry's queue."""
    aiohttp = require("aiohttp", "remote")
    if "connector" not in options:
        options["connector"] = aiohttp.TCPConnector(limit=Geometry.load("object-store").queue_depth)
    return aiohttp.ClientSession(**options)


def _reason(error: Exception) -> str:
    return re.sub(r"\?\S+", "", str(error)) or type(error).__name__  # A query may hold a key.
