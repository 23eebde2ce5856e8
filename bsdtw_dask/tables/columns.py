"""The columns of each table, in their order. The labels come before them, and metadata after."""

from bsdtw_dask.methods.episodes import definitions as episodes
from bsdtw_dask.methods.windows import definitions as windows
from bsdtw_dask.names import SHARES
from bsdtw_dask.storage.variables import SERIES, SHOWN_BEAT, Variable

Declared = dict[str, Variable]
CLOCK = "datetime64[us]"


def declare(dimension: str, *columns: tuple[str, str, str, str]) -> Declared:
    """From the name, data type, units and meaning of each column."""
    return {name: Variable(name, (dimension,), *about) for name, *about in columns}  # type: ignore[arg-type]


BEATS = (
    {"time": SHOWN_BEAT["time"]}
    | declare("beat", ("clock", CLOCK, "", "clock time of `time`"))
    | SHOWN_BEAT
    | declare("beat", ("landmark_channel", "string", "", "the channel that gave the landmarks"))
)

RECORDINGS = {
    name: SERIES[name] for name in ("status", "reason", "start", "fs", "duration")
} | declare(
    "series",
    ("units", "string", "", "of the channel's values, if they are known"),
    ("site", "string", "", "where a pressure was measured"),
    ("beats", "int64", "", "beats found, usable or not"),
    ("pulse_rate", "float64", "1/min", "over the usable time"),
    *((state, "float64", "1", f"share of time that is {state}") for state in SHARES),
    ("inverted", "bool", "", "whether the signal was turned over for most of its usable time"),
    ("pulseless", "float64", "", "heartbeats that raised no pulse, where both channels are usable"),
    (
        "pressure_minutes",
        "float64",
        "min",
        "for which it gave the pressure that hypotension goes by",
    ),
    ("edits", "int64", "", "how many of the store's edits apply to it"),
    ("reviewed", "bool", "", "whether a person has marked its recording as reviewed"),
    ("warnings", "string", "", "what gives reason to doubt it"),
)

_WINDOWS = declare(
    "window", *((name, windows.TYPES[name], *about) for name, about in windows.MEASURES.items())
)
WINDOWS = (
    {name: _WINDOWS[name] for name in ("start", "stop")}
    | declare("window", ("clock", CLOCK, "", "clock time of its start"))
    | _WINDOWS
)
PERIODS = WINDOWS | declare(
    "window",
    *(
        (name, "float64", "mmHg", f"standard deviation of `{pressure}` over the usable beats")
        for name, pressure in windows.PRESSURE_SPREADS.items()
    ),
    (
        "hypotension_minutes",
        "float64",
        "min",
        "with the mean arterial pressure under the threshold",
    ),
)

EPISODES = declare(
    "episode",
    *(
        (name, {"kind": "string", "clock": CLOCK}.get(name, "float64"), *about)
        for name, about in episodes.COLUMNS.items()
    ),
)

NUMERICS = declare(
    "reading",
    ("name", "string", "", "what the monitor calls it"),
    ("time", "float64", "s", "from the recording's start"),
    ("clock", CLOCK, "", "clock time of `time`"),
    ("value", "float64", "", "the reading"),
    ("units", "string", "", "of the value, if they are known"),
)

EDITS = declare(
    "edit",
    ("number", "int64", "", "by which it is undone"),
    ("recording", "string", "", "name of the recording"),
    ("channel", "string", "", "name of the channel; empty for all"),
    ("start", "float64", "s", "from the recording's start"),
    ("stop", "float64", "s", "end of the stretch, if it is one"),
    ("action", "string", "", "exclude, add, delete or review"),
    ("note", "string", "", "the reviewer's words"),
)
