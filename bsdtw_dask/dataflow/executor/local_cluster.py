"""The cluster that a command starts for itself. Other users of the machine can reach its ports.

So its processes know each other by keys that are made for this run, and its web pages, which can
show a task's error or a log, need a token.
"""

import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Nanny, Scheduler, Security, SpecCluster
from distributed.system import MEMORY_LIMIT
from tornado import routing, web

from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.names import LOOPBACK

logger = logging.getLogger(__name__)
_PRELOAD = """
import atexit, gc, signal, tempfile, dask
signal.signal(signal.SIGINT, signal.SIG_IGN)  # it is for the command to stop its workers
tempfile.tempdir = dask.config.get("temporary-directory")  # and to delete what they leave
gc.set_threshold(50_000)  # importing makes many objects, and no garbage
atexit.register(gc.freeze)
"""
_SETTINGS = {
    "distributed.scheduler.allowed-failures": 1,
    "distributed.worker.http.routes": [],
    # Dask would close a worker for good if it is still restarting 15 seconds after it died.
    "distributed.deploy.lost-worker-timeout": "24h",
    # Dask watches itself less often than it would, since that takes the same cores as the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.memory.monitor-interval": "250ms",
}


@contextmanager
def local_cluster(workers: int | None, dashboard: int | None) -> Iterator[SpecCluster]:
    """By default it has a worker for each core and GiB. `dashboard` is a port."""
    # A new process would otherwise prefer a signal.py in the current folder to Python's own.
    os.environ["PYTHONSAFEPATH"] = "1"
    count = workers or max(min(CPU_COUNT, MEMORY_LIMIT // 2**30), 1)
    security = Security.temporary()
    token = secrets.token_urlsafe(24)
    network = {"host": LOOPBACK, "protocol": "tls", "security": security}
    scheduler = {
        "port": 0,
        "dashboard": dashboard is not None,
        "dashboard_address": f"{LOOPBACK}:{dashboard or 0}",
        "token": token,
    }
    worker = {
        "nthreads": 1,
        "memory_limit": MEMORY_LIMIT // count,
        "dashboard_address": f"{LOOPBACK}:0",
        "silence_logs": logging.CRITICAL,
        "preload": [_PRELOAD],
    }
    with (
        scratch_folder() as scratch,
        dask.config.set(_SETTINGS | {"temporary-directory": str(scratch)}),
        SpecCluster(
            scheduler={"cls": _SchedulerWithLogin, "options": network | scheduler},
            workers={n: {"cls": Nanny, "options": network | worker} for n in range(count)},
            security=security,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        if dashboard is not None:
            port = cluster.scheduler_info["services"]["dashboard"]
            logger.warning("the dashboard is at http://%s:%d/?token=%s", LOOPBACK, port, token)
        yield cluster


class _SchedulerWithLogin(Scheduler):
    """The login is in place before its web server answers a first request."""

    def __init__(self, token: str, **options: Any) -> None:
        super().__init__(**options)
        stranger = _Stranger(f"bsdtw-{self.service_ports['dashboard']}", token)
        self.http_application.add_handlers(".*", [(stranger, _Login, {"stranger": stranger})])


class _Stranger(routing.Matcher):
    """Matches each request, for a page or a socket, that lacks the cookie."""

    def __init__(self, cookie: str, token: str) -> None:
        self.cookie, self.token = cookie, token

    def is_token(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(), self.token.encode())

    def match(self, request: Any) -> dict[str, Any] | None:
        cookie = request.cookies.get(self.cookie)
        return None if cookie and self.is_token(cookie.value) else {}


class _Login(web.RequestHandler):
    """Gives the cookie in return for the token."""

    def initialize(self, stranger: _Stranger) -> None:
        self._stranger = stranger

    def prepare(self) -> None:
        stranger = self._stranger
        if stranger.is_token(self.get_query_argument("token", "")):
            self.set_cookie(stranger.cookie, stranger.token, httponly=True, samesite="Lax")
            self.redirect("/status")
        else:
            self.set_status(HTTPStatus.FORBIDDEN)
            self.finish("Open the address that bsdtw printed.")
