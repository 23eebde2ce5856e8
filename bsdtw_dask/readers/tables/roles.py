"""Which columns of a table say whose a row is, and of which signal."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.readers.channels import is_numeric, kind_of
from bsdtw_dask.readers.recording import PLUGIN_ADVICE
from bsdtw_dask.readers.tables.names import match_key

_ID = "(id|no|nr|num|number|key|code|identifier)"
_KEYS = {
    "subject": rf"(subject|subj|patient|patienten|paciente|participant|person){_ID}?|pa?t{_ID}",
    "authority": "assigningauthority",
    "stay": rf"(icustay|stay|hadm|encounter|admission|visit){_ID}|stay|encounter|csn",
    "site": rf"hospital({_ID}|name)?|facility",
    "ward": rf"ward({_ID}|name)?|clinicalunit|careunit",
    "room": rf"room{_ID}?",
    "bed": rf"(bed|bett)({_ID}|label|name)?",
    "device": rf"(unique)?(device|monitor)({_ID}|name|serial)?|iceid",
    "recording": rf"(case|record|recording|session)({_ID}|name)?|id|visit|location",
    "person": "(patient|subject|pat)name",
}
"""`person` tells patients apart, but is never kept. An `authority` gives out subjects' ids."""
PHILIPS = {"wavesamples", "waveid", "numericid", "physioid", "calibrationscaledlower"}
"""In its warehouse, `Id` and `Channel` number the signal that `Label` names."""
KEY_ROLES = tuple(_KEYS)
_SPELLINGS = {role: [pattern] for role, pattern in _KEYS.items()} | {
    "subject": [_KEYS["subject"], "mrn|pid|lifetimeid|medicalrecordnumber", "mappingid"],
    "bed": [_KEYS["bed"], "location"],
    "signal": [
        "sublabel",
        "(signal|channel|variable|param(eter)?|metric|wave(form)?|lead|track)(name|label|type)?",
        "tname|label|name|item|tag|type|measure(ment)?|observation|sensor",
        "(signal|channel|variable|param(eter)?|metric|wave(form)?|item)(id|code)",
    ],
    "units": ["units?(label|name|ofmeasure)?|(value)?uom", "unitid"],
    "value": ["val(ue)?s?|valuenum|(wave)?samples?|sampledata|reading|amplitude|data|wave(form)?"],
}
"""For each role, the names that it may have, the likeliest first."""
_SURELY_SIGNAL = re.compile("(signal|channel|variable|param|metric|wave|lead|track|sublabel).*")
MOST_TAGS, SHORTEST_RUN = 40, 300
"""An id that has more values, or changes within fewer samples, counts packets."""
Cells = Callable[[int], Sequence[str]]
"""The first filled cells of a column, as text."""


def find_roles(
    names: Sequence[str],
    cells: Cells,
    stated: Mapping[str, str],
    samples: Iterable[int] = (),
    are_blocks: bool = False,
) -> dict[str, int]:
    """The column of each role that a table has. `samples` are the columns that hold numbers.

    With `signal` the table is in long form, and has a `value`. Otherwise it has neither.
    """
    keys, samples = list(map(match_key, names)), set(samples)
    if not PHILIPS.isdisjoint(keys) and "label" in keys:
        keys = ["" if key in ("id", "channel", "waveid") else key for key in keys]
    roles = {
        role: column_named(name, names)
        for role, name in stated.items()
        if name and role in _SPELLINGS
    }
    for role, patterns in _SPELLINGS.items():
        fitting = [c for p in patterns for c, key in enumerate(keys) if re.fullmatch(p, key)]
        if role == "signal":  # a name says more than a number
            fitting.sort(key=lambda c: all(map(str.isdigit, cells(c))))
        for column in fitting if role not in stated else ():
            is_free = column not in roles.values() and role not in roles
            if is_free and _fits(role, keys[column], cells(column), column in samples, are_blocks):
                roles[role] = column
    others = [c for c in sorted(samples) if c not in roles.values()]
    is_lone = len(others) == 1 and ("signal" in stated or kind_of(names[others[0]]) == "unknown")
    if "signal" in roles and "value" not in roles and is_lone:
        roles["value"] = others[0]
    pulses = [c for c in others if kind_of(names[c]) not in ("unknown", "other")]
    if "signal" in stated and stated["signal"] and "value" not in roles:
        raise InputError("no column holds the value of each row; name it in the settings file")
    is_long = {"signal", "value"} <= roles.keys() and ("signal" in stated or not pulses)
    dropped = {"person"} if "subject" in roles else set()
    dropped |= set() if is_long else {"signal", "value", "units"}
    return {role: column for role, column in roles.items() if role not in dropped}


def key_role(name: str) -> str:
    """Which key a column is by its name alone; empty if none, or if its cells would have to say."""
    key = match_key(name)
    roles = (r for r in ("subject", "stay", "bed") if re.fullmatch("|".join(_SPELLINGS[r]), key))
    return next(roles, "") if key not in ("pid", "location") else ""


def place_role(name: str) -> str:
    """Whether a column of admissions or a folder is a site, a ward or a room; empty if none is.

    In a table of samples, `site` is where the sensor is, and `unit` is that of its values.
    """
    key = match_key(name)
    others = {"site": rf"site({_ID}|name)?", "ward": rf"(unit|department|station)({_ID}|name)?"}
    roles = (
        role
        for role in ("site", "ward", "room")
        if re.fullmatch(f"{_KEYS[role]}|{others.get(role, role)}", key)
    )
    return next(roles, "")


def column_named(name: str, names: Sequence[str]) -> int:
    """The column that the settings mean."""
    if match_key(name) not in (keys := list(map(match_key, names))):
        raise unknown_name_error("column", name, names, "for the settings")
    return keys.index(match_key(name))


def _fits(role: str, key: str, cells: Sequence[str], is_number: bool, are_blocks: bool) -> bool:
    """Some names are also those of counters, annotations and signals."""
    distinct = set(cells)
    turns = sum(a != b for a, b in pairwise(cells))
    if role in ("value", "units"):
        return is_number == (role == "value")
    if role == "signal":
        if is_number and (len(distinct) > MOST_TAGS or not all(map(str.isdigit, distinct))):
            return False
        if not is_number and (_SURELY_SIGNAL.fullmatch(key) or (are_blocks and key == "label")):
            return True
        is_known = any(kind_of(cell) != "unknown" or is_numeric(cell) for cell in distinct)
        return is_known or _take_turns(cells)
    if role == "bed" and key == "location":
        return all(re.search(r"\d", cell) for cell in distinct)
    if role in ("recording", "device") or key == "pid":
        return len(distinct) <= MOST_TAGS and (
            turns * (4 if are_blocks else SHORTEST_RUN) <= len(cells) or _take_turns(cells)
        )
    return True


def _take_turns(cells: Sequence[str]) -> bool:
    turns = sum(a != b for a, b in pairwise(cells))
    return 1 < len(set(cells)) <= MOST_TAGS and turns > max(len(cells) / 4, 2 * len(set(cells)))


def refuse_packets(name: str, cells: Sequence[str]) -> None:
    """Rows that take turns among a few tags belong to several signals, and must not be joined."""
    if len(cells) > 200 and _take_turns(cells):
        remedy = (
            f"say in a settings file whether {name!r} is the subject, the bed or the signal"
            if name
            else f"add a line that names the columns; {PLUGIN_ADVICE}"
        )
        raise InputError(f"its rows take turns among {', '.join(sorted(set(cells))[:6])}; {remedy}")
