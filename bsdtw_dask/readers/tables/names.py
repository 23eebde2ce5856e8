"""What the name of a column or a variable says: a time and its unit, a counter, or a rate."""

import re

_SPREADSHEET_ERRORS = {"#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!"}
MISSING = frozenset(
    {
        *_SPREADSHEET_ERRORS,
        "",
        "-",
        "--",
        "?",
        ".",
        "na",
        "n/a",
        "#n/a",
        "nan",
        "null",
        "none",
        "nat",
    }
)
TIME_UNITS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1e-6: "us µs μs micros microsecond microseconds",
    1e-9: "ns nanos nanosecond nanoseconds",
    60.0: "min mins minute minutes",
    3600.0: "hour hours",
    86400.0: "day days",
}
_TIME_WORDS = {
    "time",
    "timer",
    "times",
    "timestamp",
    "timestamps",
    "datetime",
    "elapsed",
    "t",
    "ts",
}
_TIME_WORDS |= {"zeit", "temps", "tiempo", "tempo", "tijd", "unix", "epoch", "clock", "date"}
_TIME_WORDS |= {"charttime", "zeitstempel", "dttm"}
_COUNTER = re.compile(
    r"(index|idx|samples?|n|no|nr|row|frame|id|n?seq|unnamed: \d+|__index_level_\d+__)\W*"
)
RATE_NAME = re.compile(
    r"(fs|sr|srate|sfreq|sampl(e|ing)[ _]?(rate|freq(uency)?)|samples_per_second)([ _]?hz)?", re.I
)
_NAME_AND_UNITS = re.compile(r"(.*)[(\[]([^()\[\]]*)[)\]]")
_UNIT_CODES = {
    "mmhg": "mmHg",
    "mm[hg]": "mmHg",
    "kilo_pascal": "kPa",
    "cm_h2o": "cmH2O",
    "milli_volt": "mV",
    "milli_sec": "ms",
    "percent": "%",
    "beat_per_min": "bpm",
    "puls_per_min": "bpm",
    "resp_per_min": "1/min",
    "degc": "°C",
    "dimless": "",
}
"""As ISO/IEEE 11073 and UCUM name them."""


def name_and_units(heading: str) -> tuple[str, str]:
    """Take apart a heading such as `ABP (mmHg)`."""
    both = _NAME_AND_UNITS.fullmatch(heading) if heading.endswith((")", "]")) else None
    return (both[1].rstrip(), both[2]) if both else (heading, "")


def units_by_code(code: str) -> str:
    """The usual spelling of units such as MDC_DIM_MMHG."""
    plain = re.sub(r"(?i)^(mdc|nom)_dim_", "", code.strip())
    return _UNIT_CODES.get(plain.lower(), plain)


def words_of(name: str) -> set[str]:
    """The words of a name in lower case. CamelCase is split too."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def time_unit(name: str) -> float | None:
    """The seconds in the unit that a column's name mentions."""
    words = words_of(name)
    return next((unit for unit, names in TIME_UNITS.items() if words & set(names.split())), None)


def is_time(name: str) -> bool:
    """Whether a column is called as a time is."""
    words = words_of(name)
    return bool(words & (_TIME_WORDS | {"ticks", "tics"}) or (len(words) == 1 and time_unit(name)))


def is_ticks(name: str) -> bool:
    """Whether a time column counts in steps of a clock that it does not name."""
    return bool(words_of(name) & {"tick", "ticks", "tic", "tics", "counts", "cycles"})


def is_counter(name: str) -> bool:
    """Whether a column is called as a row number is."""
    return bool(_COUNTER.fullmatch(name.strip().lower()))


def match_key(name: str) -> str:
    """A name without case and punctuation, so that `Subject ID` equals `subjectid`."""
    return re.sub(r"[\W_]", "", name.lower())
