"""Where in a recording the report points: a time, and the command that opens the viewer there."""

import shlex
from typing import Any

import numpy as np

from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.clocks import Clocks


class Places:
    """Each is a series and its seconds from the start; NaN for a recording without any."""

    def __init__(self, results: Results) -> None:
        self._recordings, self._clocks = results["recording"], Clocks.of(results)
        name = results.location.name  # a report that is passed on does not tell the store's path
        tag = [f"--at={results.at}"] if results.at else []
        self._view = shlex.join(["bsdtw", "view", f"./{name}" if name[:1] == "-" else name, *tag])

    def times(self, series: Any, seconds: Any) -> list[str]:
        """By the clock if there is one, and otherwise since the start."""
        series, seconds = np.asarray(series, np.int64), np.asarray(seconds, np.float64)
        clocks = self._clocks.at(series, np.nan_to_num(seconds)).astype("datetime64[s]")
        return [
            ""
            if np.isnan(time)
            else _since_start(time)
            if clock == "NaT"
            else clock.replace("T", " ")
            for time, clock in zip(seconds.tolist(), clocks.astype(str).tolist(), strict=True)
        ]

    def commands(self, series: Any, seconds: Any) -> list[str]:
        """For a shell in the folder that holds the store."""
        return [
            f"{self._view} --recording={shlex.quote(name)}" + (f" --time={time:.0f}" * (time >= 1))
            for name, time in zip(self._recordings[series], np.floor(seconds).tolist(), strict=True)
        ]

    def of(self, series: int, seconds: float) -> dict[str, str]:
        """The `time` and the `command` of one."""
        place = [series], [seconds]
        return {"time": self.times(*place)[0], "command": self.commands(*place)[0]}


def _since_start(seconds: float) -> str:
    minutes, whole = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{whole:02}"
