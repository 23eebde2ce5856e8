"""The viewer's web server. It listens on loopback, and answers only its own page.

Other users of the machine can reach its port, so every request needs the token: in its path, or
in the cookie that the first visit sets.
"""

import base64
import json
import logging
import secrets
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import numpy as np
from bokeh.resources import Resources
from tornado.httputil import parse_cookie

from bsdtw_dask.analysis.output_files import write_csv
from bsdtw_dask.commands.edit import AlreadyUndoneError
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.methods.episodes.definitions import KINDS, SENSOR_FAULT
from bsdtw_dask.names import LOOPBACK
from bsdtw_dask.ui.drawing.excerpt import COLOURS
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.viewer.figures import ADDED, LEFT, RIGHT
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.requests import Request

logger = logging.getLogger(__name__)

MAX_UPLOADS, LARGEST_UPLOAD = 20, 200 * 2**20
JSON_ROUTES = (
    *("changes", "recordings", "figures", "overview", "stretch"),
    *("beat", "count", "time", "doubt", "episode"),
)
"""The methods of `Request` that are routes which answer in JSON."""
TOKEN = "/token="
TAKEN = ("channel", "signal", "fs")
SCRIPTS = ("place", "list", "drawing", "moving", "choosing", "editing")


class Viewer(ThreadingHTTPServer):
    """Serves a `RecordingList`. Uploads are deleted when it closes."""

    def __init__(self, recording_list: RecordingList, port: int, defaults: dict[str, Any]) -> None:
        """`defaults` has the command's options, of which None is one that was not given."""
        self.recording_list, self.defaults, self.uploaded = recording_list, defaults, 0
        self.token, self._closing = secrets.token_urlsafe(24), ExitStack()
        self.scratch = self._closing.enter_context(scratch_folder())
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port} ({error.strerror}); choose another --port"
            ) from None

    @property
    def url(self) -> str:
        """Where to point a browser."""
        return f"http://{LOOPBACK}:{self.server_port}{TOKEN}{self.token}/"

    @property
    def first_url(self) -> str:
        """The same, at any `recording` and `time` that the command was given."""
        return f"{self.url}#{urlencode(self.given('recording', 'time'))}".removesuffix("#")

    def given(self, *names: str) -> Query:
        """Those of some options that the command was given."""
        return Query({n: str(self.defaults[n]) for n in names if self.defaults.get(n) is not None})

    @property
    def cookie(self) -> str:
        """Its name. A browser keeps one set of cookies for all ports."""
        return f"bsdtw-{self.server_port}"

    def opening_page(self) -> Path:
        """A private file that leads there. Every user can see a browser's command line."""
        page = self.scratch / "open.html"
        page.write_text(f'<meta http-equiv="refresh" content="0; url={self.first_url}">')
        return page

    def server_close(self) -> None:
        """Stop listening."""
        super().server_close()
        self._closing.close()


class _Handler(BaseHTTPRequestHandler):
    server: Viewer
    timeout = 60

    def do_GET(self) -> None:
        pages = {"": self._page, "bokeh.js": self._bokeh, "features.csv": self._features}
        self._route(pages | {name: partial(self._answer, name) for name in JSON_ROUTES})

    def do_POST(self) -> None:
        self._route({"upload": self._upload, "edit": partial(self._answer, "edit")})

    def log_message(self, format: str, *args: Any) -> None:
        logger.debug(format, *args)

    def _route(self, routes: dict[str, Callable[[Query], None]]) -> None:
        """Another site's page, even under a name that resolves to loopback, gets nothing."""
        url, host = urlsplit(self.path), self.headers.get("Host", "")
        folder, _, name = url.path.rpartition("/")
        local = (host.rpartition(":")[0] or host) in (LOOPBACK, "localhost")
        is_own_page = self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        try:
            if not (local and is_own_page and self._has_token(folder, name)):
                is_old_tab = folder.startswith(TOKEN) and name
                error = "this tab is of an earlier viewer; " if is_old_tab else ""
                error += "open the address that `bsdtw view` printed"
                self._json({"error": error}, HTTPStatus.FORBIDDEN)
            elif name not in routes or (folder and not folder.startswith(TOKEN)):
                self._json({"error": "there is no such page"}, HTTPStatus.NOT_FOUND)
            else:
                routes[name](Query(parse_qsl(url.query)))
        except AlreadyUndoneError:
            self._json({"error": "already undone", "undone": True}, HTTPStatus.CONFLICT)
        except InputError as error:
            message = str(error).replace("pass --fs", "enter its rate under Options")
            self._json(
                {"error": message.replace(str(self.server.scratch), "upload")},
                HTTPStatus.BAD_REQUEST,
            )
        except (ConnectionError, TimeoutError):
            logger.debug("the browser went away")

    def _has_token(self, folder: str, name: str) -> bool:
        """An earlier viewer's tab names its own token, and must not act on this one's recordings.

        A bookmark may name an earlier token too, and only asks for the page.
        """
        tokens = [folder.removeprefix(TOKEN)]
        if not (folder.startswith(TOKEN) and name):
            tokens.append(parse_cookie(self.headers.get("Cookie", "")).get(self.server.cookie, ""))
        return any(secrets.compare_digest(t.encode(), self.server.token.encode()) for t in tokens)

    def _begin(self, kind: str, status: HTTPStatus = HTTPStatus.OK, **headers: str) -> None:
        self.send_response(status)
        fixed = {
            "Cache_Control": "no-store",
            "X_Content_Type_Options": "nosniff",
            "X_Frame_Options": "DENY",
            "Referrer_Policy": "same-origin",
        }
        for name, value in ({"Content_Type": f"{kind}; charset=utf-8"} | fixed | headers).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def _json(self, content: dict[str, Any], status: HTTPStatus = HTTPStatus.OK) -> None:
        self._begin("application/json", status)
        self.wfile.write(json.dumps(content, default=_packed).encode())

    def _page(self, _: Query) -> None:
        server = self.server
        start = {
            "routes": f"{TOKEN}{server.token}/",
            "version": len(server.recording_list.changes),
            "taken": server.given(*TAKEN),
            "live": server.defaults.get("live", False),
            "largestUpload": LARGEST_UPLOAD,
            "borders": [LEFT, RIGHT],
            "colours": COLOURS | {"time": ADDED},
            "kinds": [kind for kind in KINDS if kind != KINDS[SENSOR_FAULT]],
        }
        cookie = f"{server.cookie}={server.token}; Path=/; HttpOnly; SameSite=Lax"
        self._begin("text/html", Set_Cookie=cookie)
        self.wfile.write(render("viewer", SCRIPTS, start=start).encode())

    def _bokeh(self, _: Query) -> None:
        """Serve Bokeh's script from the installed package."""
        (file,) = Resources("absolute", components=["bokeh"]).js_files
        self._begin("text/javascript")
        self.wfile.write(Path(file).read_bytes())

    def _answer(self, name: str, query: Query) -> None:
        self._json(getattr(self._request(query), name)())

    def _request(self, query: Query) -> Request:
        return Request(self.server.recording_list, query, self.server.given(*TAKEN))

    def _features(self, query: Query) -> None:
        name, batches = self._request(query).features()
        first, encoded = next(batches), quote(name, safe="")
        self._begin("text/csv", Content_Disposition=f"attachment; filename*=UTF-8''{encoded}")
        write_csv(self.wfile, first.schema, chain([first], batches))

    def _upload(self, query: Query) -> None:
        length = self.headers.get("Content-Length", "")
        if (
            not length.isdecimal()
            or int(length) > LARGEST_UPLOAD
            or self.server.uploaded >= MAX_UPLOADS
        ):
            limit = f"at most {MAX_UPLOADS} uploads of {LARGEST_UPLOAD // 2**20} MB each"
            self._json(
                {"error": f"{limit}; open it with `bsdtw view FILE`"},
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            )
            return
        self.server.uploaded += 1
        name = "".join(
            c
            for c in query.get("name", "").replace("\\", "/").rpartition("/")[2]
            if c.isprintable()
        )
        folder = Path(tempfile.mkdtemp(dir=self.server.scratch))
        file = folder / (name.encode()[-200:].decode(errors="ignore").lstrip(".") or "upload")
        with file.open("wb") as stream:
            for done in range(0, int(length), 2**20):
                stream.write(self.rfile.read(min(2**20, int(length) - done)))
        if file.stat().st_size < int(length):
            raise InputError("the upload was cut short; try again")
        self._json({"recording": self.server.recording_list.add_upload(file)})


def _packed(array: Any) -> dict[str, str]:
    """JSON has no NaN, and is slow with many numbers."""
    return {"doubles": base64.b64encode(np.asarray(array, "<f8").tobytes()).decode()}
