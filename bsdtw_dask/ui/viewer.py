"""The viewer's web server. It listens on loopback, and answers only its own page."""

import json
import logging
import math
import tempfile
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pyarrow as pa

from bsdtw_dask.analysis.export import write_csv
from bsdtw_dask.analysis.tables import as_arrow
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.features import definitions
from bsdtw_dask.methods.settings import check_rate, check_signal
from bsdtw_dask.methods.steps.landmarks import LONGEST_INTERVAL
from bsdtw_dask.names import LOOPBACK, PRESSURES, PULSE_SIGNALS, in_order
from bsdtw_dask.ui import svg
from bsdtw_dask.ui.library import Library
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.scene import Scene
from bsdtw_dask.ui.tracks import Track

logger = logging.getLogger(__name__)
LONGEST_VIEW, TREND_SECONDS = 300.0, 600.0
MOST_UPLOADS, LARGEST_UPLOAD = 20, 200 * 2**20
Query = dict[str, str]


class Viewer(ThreadingHTTPServer):
    """Serves a `Library`. Uploads are deleted when it closes."""

    def __init__(self, library: Library, port: int, defaults: dict[str, Any]) -> None:
        self.library, self.defaults, self.uploaded = library, defaults, 0
        self.uploads = tempfile.TemporaryDirectory(prefix="bsdtw-")
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port} ({error.strerror}); choose another --port"
            ) from None

    @property
    def url(self) -> str:
        """Where to point a browser."""
        return f"http://{LOOPBACK}:{self.server_port}/"

    def server_close(self) -> None:
        """Stop listening."""
        super().server_close()
        self.uploads.cleanup()


class _Handler(BaseHTTPRequestHandler):
    server: Viewer
    timeout = 60

    def do_GET(self) -> None:
        self._route({"/": self._page, "/frame": self._frame, "/features.csv": self._features})

    def do_POST(self) -> None:
        self._route({"/upload": self._upload})

    def log_message(self, format: str, *args: Any) -> None:
        logger.debug(format, *args)

    def _route(self, routes: dict[str, Callable[[Query], None]]) -> None:
        """Another site's page, even under a name that resolves to loopback, gets nothing."""
        url, host = urlsplit(self.path), self.headers.get("Host", "")
        local = host.rpartition(":")[0] in (LOOPBACK, "localhost") or host in (
            LOOPBACK,
            "localhost",
        )
        try:
            if not local or self.headers.get("Origin", f"http://{host}") != f"http://{host}":
                self._json(
                    {"error": "open the address that `bsdtw view` printed"}, HTTPStatus.FORBIDDEN
                )
            elif url.path not in routes:
                self._json({"error": "there is no such page"}, HTTPStatus.NOT_FOUND)
            else:
                routes[url.path](dict(parse_qsl(url.query)))
        except InputError as error:
            message = str(error).replace("pass --fs", "enter its rate above")
            self._json(
                {"error": message.replace(self.server.uploads.name, "upload")},
                HTTPStatus.BAD_REQUEST,
            )
        except (ConnectionError, TimeoutError):
            logger.debug("the browser went away")

    def _begin(self, kind: str, status: HTTPStatus = HTTPStatus.OK, **headers: str) -> None:
        self.send_response(status)
        fixed = {
            "Cache_Control": "no-store",
            "X_Content_Type_Options": "nosniff",
            "X_Frame_Options": "DENY",
        }
        for name, value in ({"Content_Type": f"{kind}; charset=utf-8"} | fixed | headers).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def _json(self, content: dict[str, Any], status: HTTPStatus = HTTPStatus.OK) -> None:
        self._begin("application/json", status)
        self.wfile.write(json.dumps(content).encode())

    def _page(self, _: Query) -> None:
        start = self.server.defaults | {
            "names": self.server.library.names,
            "largestUpload": LARGEST_UPLOAD,
        }
        self._begin("text/html")
        self.wfile.write(render("viewer", start=start).encode())

    def _chosen(self, query: Query) -> tuple[list[Track], int, str]:
        fs = check_rate(_number(query, "fs", 0)) if "fs" in query else None
        tracks = list(self.server.library.tracks(int(_number(query, "recording", 0)), fs))
        named = [
            i
            for i, track in enumerate(tracks)
            if track.name.casefold() == query.get("channel", "").casefold()
        ]
        pulses = [i for i, track in enumerate(tracks) if track.signal in PULSE_SIGNALS]
        index = (named or pulses or [0])[0]
        known = (
            tracks[index].signal
            if tracks[index].signal in (*PULSE_SIGNALS, "multi", "ecg")
            else "ppg"
        )
        known = "ppg" if known == "ecg" and not tracks[index].is_fused(known) else known
        return tracks, index, check_signal(query["signal"]) if "signal" in query else known

    def _frame(self, query: Query) -> None:
        tracks, index, signal = self._chosen(query)
        seconds = min(max(_number(query, "seconds", 10), 1), LONGEST_VIEW)
        view = frame(tracks[index], signal, _number(query, "start", 0), seconds)
        self._json(
            view | {"channels": [track.name for track in tracks], "channel": tracks[index].name}
        )

    def _features(self, query: Query) -> None:
        tracks, index, signal = self._chosen(query)
        if tracks[index].is_fused(signal):
            raise InputError("features need the beats of one pulse channel; choose a signal type")
        batches = feature_batches(tracks[index], signal)
        first = next(batches)
        self._begin("text/csv", Content_Disposition='attachment; filename="features.csv"')
        write_csv(
            self.wfile, first.schema, (batch for part in ([first], batches) for batch in part)
        )

    def _upload(self, query: Query) -> None:
        length = self.headers.get("Content-Length", "")
        if (
            not length.isdecimal()
            or int(length) > LARGEST_UPLOAD
            or self.server.uploaded >= MOST_UPLOADS
        ):
            limit = f"at most {MOST_UPLOADS} uploads of {LARGEST_UPLOAD // 2**20} MB each"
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
        folder = Path(tempfile.mkdtemp(dir=self.server.uploads.name))
        file = folder / (name.encode()[-200:].decode(errors="ignore").lstrip(".") or "upload")
        with file.open("wb") as stream:
            for done in range(0, int(length), 2**20):
                stream.write(self.rfile.read(min(2**20, int(length) - done)))
        if file.stat().st_size < int(length):
            raise InputError("the upload was cut short; try again")
        self._json({"recording": self.server.library.add_upload(file), "name": file.name})


def _number(query: Query, name: str, default: float) -> float:
    try:
        if math.isfinite(value := float(query.get(name, default))):
            return value
    except ValueError:
        pass
    raise InputError(f"{name} must be a number")


def frame(track: Track, signal: str, start: float, seconds: float) -> dict[str, Any]:
    """All that the page shows of one stretch."""
    growing, duration = track.growing, track.samples / track.fs
    first = round(max(min(start, duration - seconds), 0) * track.fs)
    start, stop = first / track.fs, first / track.fs + seconds
    left = max(min(start + (seconds - TREND_SECONDS) / 2, duration - TREND_SECONDS), 0)
    limits = left, max(min(left + TREND_SECONDS, duration), stop)
    beats = track.beats(signal, limits[0] - LONGEST_INTERVAL, limits[1] + LONGEST_INTERVAL)
    scene = Scene(
        track.read(first, round(stop * track.fs)),
        track.fs,
        start,
        stop,
        beats,
        track.is_fused(signal),
    )

    shown = (beats["time"] >= start) & (beats["time"] < stop)
    columns = {
        "time (s)": (beats["time"], 3),
        "IBI (ms)": (1000 * beats["ibi"], 0),
        "quality": (beats["quality"], 2),
    }
    if signal == "abp":
        columns |= {f"{name.upper()} (mmHg)": (beats[name], 1) for name in PRESSURES}
    cells = [
        ["" if np.isnan(v) else f"{v:.{digits}f}" for v in values[shown]]
        for values, digits in columns.values()
    ]
    within = (beats["time"] >= limits[0]) & (beats["time"] <= limits[1])
    return {
        "waveform": svg.waveform(scene, 320),
        "trend": svg.trend(
            {name: column[within] for name, column in beats.items()}, limits, (start, stop)
        ),
        "trendLimits": limits,
        "headings": list(columns),
        "rows": list(zip(*cells, strict=True)),
        "start": start,
        "duration": duration,
        "fs": track.fs,
        "signal": signal,
        "growing": growing,
        "warning": track.failure,
    }


def feature_batches(track: Track, signal: str) -> Iterator[Any]:
    """Every beat's landmarks and features, ten minutes at a time."""
    chosen = definitions.members_of(definitions.FAMILIES)
    for start in np.arange(0, max(track.samples / track.fs, 1), definitions.BLOCK_SECONDS):
        beats = track.beats(signal, start, start + definitions.BLOCK_SECONDS)
        values = definitions.measure(track.read, track.fs, beats, chosen)
        columns = beats | {feature.name: row for feature, row in zip(chosen, values, strict=True)}
        yield pa.record_batch({name: as_arrow(name, columns[name]) for name in in_order(columns)})
