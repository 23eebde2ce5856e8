"""What the name of a dimension, an array or a group says of the things that it tells apart."""

import re
from collections.abc import Sequence

from bsdtw_dask.names import CHANNELS, PATIENTS, SEGMENTS
from bsdtw_dask.readers.channels import is_plain_name, kind_of
from bsdtw_dask.readers.tables.names import is_time, match_key
from bsdtw_dask.readers.tables.roles import key_role

RECORDINGS = "recordings"
"""Rows that are no channels, and whose labels need not be those of patients."""
_ID = "s?(ids?|idx|index|indices|no|nr|num|number|code|key|labels?|names?|list)?"
_PATIENT = "subject|subj|sub|patient|pat|participant|person|individual|volunteer|animal"
_SEGMENT = "segment|seg|window|win|epoch|trial|clip|chunk|block|snippet|excerpt"
_SEGMENT += "|session|ses|visit|run|night|day|condition|task|phase|period|posture|activity"
"""Unless something names their subjects, these are all one subject's."""
_RECORDING = "recording|record|rec|case|file|stay|bed|device"
_CHANNEL = "channel|chan|ch|signal|sig|lead|variable|var|sensor|modality|wavelength|axis|component"
_ROLES = {
    PATIENTS: f"({_PATIENT}){_ID}|[sp]ids?",
    SEGMENTS: f"({_SEGMENT}){_ID}",
    RECORDINGS: f"({_RECORDING}){_ID}|ids?",
    CHANNELS: f"({_CHANNEL}){_ID}",
}
_NUMBERED = r"(?i)(?<![a-z0-9])(?:{})[-_ ]?\d+[a-z]?(?![a-z0-9])"
_A_PATIENT = re.compile(
    _NUMBERED.format(rf"{_PATIENT}|pt|case|id|[ps](?=[-_]?\d\d)")
    + r"|(?<![a-z0-9])(subject|patient|participant)[-_ ][a-z](?![a-z0-9])"
)
_PERHAPS_A_PATIENT = re.compile(_NUMBERED.format("[ps]"))
"""`P1` is also a monitor's first pressure."""
_A_SEGMENT = re.compile(_NUMBERED.format(_SEGMENT))
_A_RECORDING = re.compile(_NUMBERED.format(f"{_SEGMENT}|{_RECORDING}"))
_A_CHANNEL = re.compile(_NUMBERED.format(f"{_CHANNEL}|led|a|ai"))
_PRIVATE = re.compile(r"name|birth|dob|address|phone|email|comment|note|descr|history")
_HARMLESS = re.compile(r"age|sex|gender|weight|height|bmi|group|arm|cohort|condition|ventilation")


def role_by_name(name: str) -> str:
    """What a dimension or a list of this name tells apart; empty if the name does not say."""
    key = match_key(name)
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), "")
    return role or {"subject": PATIENTS, "": ""}.get(key_role(name), RECORDINGS)


def role_by_labels(labels: Sequence[str]) -> str:
    """What things with these names are; empty if they do not say."""
    patients = patients_in(labels)
    if all(label == patients.get(label) for label in labels):
        return PATIENTS
    if all(map(_A_RECORDING.fullmatch, labels)):
        return role_of_recording(labels[0])
    is_known = any(kind_of(label) != "unknown" for label in labels)
    is_plain = all(is_plain_name(label) or _A_CHANNEL.fullmatch(label) for label in labels)
    return CHANNELS if (is_known or is_plain) and len(set(labels)) == len(labels) else ""


def patients_in(names: Sequence[str], are_groups: bool = False) -> dict[str, str]:
    """For those of some names that hold a patient's, such as `ppg_p01`, that patient's."""
    found = {name: match[0] for name in names if (match := _A_PATIENT.search(name))}
    likely = {name: match[0] for name in names if (match := _PERHAPS_A_PATIENT.fullmatch(name))}
    return likely | found if found or are_groups else {}


def recordings_in(names: Sequence[str]) -> dict[str, str]:
    """Likewise for the name of a recording or a segment, such as `night2`."""
    return {name: match[0] for name in names if (match := _A_RECORDING.search(name))}


def role_of_recording(label: str) -> str:
    """Whether one of those names is a segment's."""
    return SEGMENTS if _A_SEGMENT.fullmatch(label) else RECORDINGS


def is_time_name(name: str) -> bool:
    """Whether it is called as a time is. `s01` and `day2` only have a unit of time in them."""
    return is_time(name) and not (
        _PERHAPS_A_PATIENT.fullmatch(name) or _A_RECORDING.fullmatch(name)
    )


def are_row_numbers(labels: Sequence[str], first: int) -> bool:
    """Whether they only count."""
    return set(labels) == set(map(str, range(first, first + len(labels))))


def is_private(name: str) -> bool:
    """Whether an entry of this name may hold a person's name, or free text."""
    return bool(_PRIVATE.search(match_key(name)))


def is_harmless(name: str) -> bool:
    """Whether it is a usual column of a subject table."""
    return bool(_HARMLESS.fullmatch(match_key(name)))
