"""File systems across a network, whose passing faults are retried and never taken for absence."""

import errno
import json
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import fsspec.config
from fsspec.core import url_to_fs
from fsspec.spec import AbstractBufferedFile

from bsdtw_dask.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
"""Seconds between attempts. S3's own client makes several within each."""
AT_ONCE, READ_AHEAD = 32, 2**23
OPTIONS = "BSDTW_STORAGE"
_NETWORKED = (
    "aiohttp",
    "aiobotocore",
    "botocore",
    "urllib3",
    "requests",
    "azure",
    "gcsfs",
    "ftplib",
)
_FINAL = (FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LATER = (408, 429)
"""Of the statuses that blame the request, these ask for it to be sent again."""


class UnreachableError(ConnectionError):
    """It failed at every attempt, but may yet work."""


def options_for(url: str) -> dict[str, Any]:
    """For fsspec: those that the environment gives for the longest beginning of `url`."""
    try:
        table = {
            p.rstrip("/"): dict(o) for p, o in json.loads(os.environ.get(OPTIONS) or "{}").items()
        }
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f'{OPTIONS} must be JSON such as {{"s3://open": {{"anon": true}}}}'
        ) from None
    matching = [prefix for prefix in table if f"{url}/".startswith(f"{prefix}/")]
    return table[max(matching, key=len)] if matching else {}


def _configured(option: str) -> dict[str, Any]:
    return dict(fsspec.config.conf.get("s3", {}).get(option, {}))


def at_once(
    function: Callable[[Item], Result], items: Iterable[Item], threaded: bool
) -> list[Result]:
    """The result for each. Threads are worth it for calls that wait, as across a network."""
    if not threaded:
        return list(map(function, items))
    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(call: Callable[[], Result]) -> Future[Result]:
    """Start it in a thread of its own."""
    future = (pool := ThreadPoolExecutor(1)).submit(call)
    pool.shutdown(wait=False)
    return future


class RetryingFileSystem:
    """An fsspec file system. Listings are not cached, since other processes write there too."""

    def __init__(self, url: str) -> None:
        self._url, options = url, dict[str, Any](use_listings_cache=False)
        if url.startswith("s3"):
            options["max_concurrency"] = 1  # or else it asks for each object's size before reading
            options["config_kwargs"] = {
                "max_pool_connections": AT_ONCE,
                **_configured("config_kwargs"),
            }
        options |= options_for(url)
        self.plain = self.attempt(url_to_fs, url, **options)[0]

    def __getattr__(self, name: str) -> Any:
        return partial(self.attempt, getattr(self.plain, name))

    def exists(self, url: str) -> bool:
        """A server's error is not a no."""
        try:
            return bool(self.info(url))
        except FileNotFoundError:
            return False

    def find(self, url: str, **options: Any) -> Any:
        """A folder that cannot be listed is not an empty one."""

        def on_error(error: Exception) -> None:
            if not isinstance(error, FileNotFoundError) or error.__cause__:
                raise error

        walks = url.startswith(("http", "ftp", "sftp", "ssh"))
        return self.attempt(
            self.plain.find, url, **options, **{"on_error": on_error} if walks else {}
        )

    def cat_file(self, url: str, start: int | None = None, end: int | None = None) -> bytes:
        """A plain web server ignores the range, and a bucket refuses one past the end."""
        try:
            content = bytes(self.attempt(self.plain.cat_file, url, start=start, end=end))
        except OSError as error:
            if error.errno == errno.EINVAL and self.size(url) <= (start or 0):
                return b""
            raise
        return content[start:end] if end and len(content) > end - (start or 0) else content

    def open(self, url: str, mode: str, **options: Any) -> Any:
        """Each of a reader's requests is retried."""
        if mode != "rb" or (size := self.size(url)) is None:
            return self.attempt(self.plain.open, url, mode, **options)
        return AbstractBufferedFile(self, url, block_size=READ_AHEAD, size=size)

    def open_unbuffered(self, url: str, size: int) -> Any:
        """A file of which each read is one request."""
        return AbstractBufferedFile(self, url, cache_type="none", size=size)

    def attempt(self, call: Callable[..., Result], *given: Any, **options: Any) -> Result:
        """Make a call that asks its server, and repeat it while it fails in a way that may pass."""
        pauses = iter(PAUSES)
        while True:
            try:
                return call(*given, **options)
            except Exception as error:
                if (cause := self._passing(error)) is None:
                    raise
                if (pause := next(pauses, None)) is None:
                    reason = f"{self._url} is out of reach ({_detail(cause)})"
                    raise UnreachableError(reason) from None
            time.sleep(pause)

    def _passing(self, error: Exception) -> BaseException | None:
        """What may pass. Over HTTP, fsspec reports any failure as a missing file."""
        hidden = isinstance(error, FileNotFoundError) and self._url.startswith("http")
        cause = (error.__cause__ or error) if hidden else error
        status = _status_of(cause)
        if status in (401, 403) or "Credential" in type(cause).__name__:
            raise PermissionError(f"{self._url}: access is denied; check the credentials") from None
        refused = getattr(cause, "errno", None) == errno.EINVAL  # as for a condition that failed
        if refused or isinstance(cause, (FileNotFoundError, *_FINAL)):
            return None
        if status and status < 500 and status not in _LATER:
            if status in (404, 410):
                raise FileNotFoundError(errno.ENOENT, "there is no such file", self._url) from None
            raise OSError(errno.EINVAL, f"the server refused it ({_detail(cause)})") from None
        networked = type(cause).__module__.partition(".")[0] in _NETWORKED
        return cause if networked or isinstance(cause, OSError | EOFError) else None


def _status_of(error: BaseException) -> int | None:
    """The HTTP status of a failure, under the names that aiohttp, Azure and Google give it."""
    if isinstance(error, OSError) and str(error).startswith("Forbidden: "):  # gcsfs keeps no number
        return 403
    found = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((status for status in found if isinstance(status, int) and status >= 400), None)


def _detail(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__
