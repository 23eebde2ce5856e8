"""The parsers that we wrote, each as a function of some bytes, with seeds of our own.

They are called below the handler that turns any exception into an `InputError`.
"""

import itertools
import pickle
import tomllib
from collections import deque
from contextlib import suppress

import pyarrow as pa

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.formats import pandas_hdf5, registry, wfdb_header
from bsdtw_dask.readers.overrides import ReadOptions, parse_overrides
from bsdtw_dask.readers.recording import all_numerics
from bsdtw_dask.readers.tables import numbers
from bsdtw_dask.readers.timing import dates
from tests.readers.hospital import exports

MOST_BLOCKS = 40
"""A gap of weeks is allowed, and only its start is filled here."""


def _reader(name):
    def read(data, folder):
        (file := folder / name).write_bytes(data)
        reader, options = registry.split_name(name)[1], ReadOptions(50.0 if len(data) % 2 else None)
        for recording in registry.read(Location(str(file)), reader, options):
            blocks = recording.blocks(range(len(recording.waveforms)))
            for some in (blocks, *(one.readings() for one in all_numerics(recording))):
                deque(itertools.islice(some, MOST_BLOCKS), maxlen=0)

    return read


def _dates(data, _):
    lines = data.decode(errors="replace").split("\n")
    for line in lines:
        dates.is_clock(line), dates.has_date(line), dates.parse_moment(line)
    with suppress(InputError):
        dates.parse_moments(lines)
    clock = dates.ClockParser([])
    for some in (lines[:2], lines[2:]):
        clock.seconds(pa.array([line or None for line in some], pa.string()))
    clock.start()


def _numbers(data, _):
    text = data.decode(errors="replace")
    numbers.number_in(text), numbers.number_in(data), numbers.decimal_marks(text)
    with suppress(ValueError):
        numbers.parse_samples(text)


def _pickle(data, _):
    pandas_hdf5.values_in(data)


def _header(data, folder):
    (file := folder / "a.hea").write_bytes(data)
    wfdb_header.header_references(Location(str(file)))
    wfdb_header.read_header(Location(str(file)))


def _settings(data, _):
    try:
        content = tomllib.loads(data.decode())
    except (ValueError, RecursionError):
        return
    parse_overrides(content.get("files", ()))


def _tables():
    wide, other = exports.table(1, patient_id="p1"), exports.table(1, 1, patient_id="p2")
    long = wide.rename(columns={"ABP": "value"}).assign(label="ABP", unit="mmHg")
    rows = "".join(f"{k / 50},{k % 7},{'' if k % 20 else 70}\n" for k in range(60))
    return [
        wide.to_csv(index=False) + other.to_csv(index=False, header=False),
        long.to_csv(index=False, sep=";", decimal=",") + "p1;2024-03-14 10:00:00;72;HR;bpm\n",
        "time_s,PLETH,HR\n" + rows + rows[len(rows) // 2 :],
        "# Sampling rate: 50\nPPG\n" + "".join(f"{k % 9}\n" for k in range(40)),
        "Interval=\t0.02 s\nChannelTitle=\tPPG\n" + rows.replace(",", "\t"),
        "Time,SNUADC/PLETH\n0,1\n0.02,2\n" + ",3\n,\n,5\n" * 30 + "1.84,4\n",
        "1710410400.0\n64.0\n" + "".join(f"{k % 9}.5\n" for k in range(40)),
        "# fs: 50\n"
        + "\n".join(",".join(str(k * row % 11) for k in range(80)) for row in (1, 2, 3)),
    ]


def _few(write):
    return [write(exports.blocks(5, lost=[2])), write(exports.blocks(3)[::-1], "p2")]


TARGETS = {
    "text": (_reader("a.csv"), _tables),
    "blocks": (
        _reader("a.csv"),
        lambda: [
            text
            for write in (exports.block_csv, exports.spread_csv, exports.warehouse_csv)
            for text in _few(write)
        ],
    ),
    "json_lines": (_reader("a.jsonl"), lambda: _few(exports.openice) + _few(exports.fhir)),
    "hl7": (_reader("a.hl7"), lambda: _few(exports.hl7)),
    "xml": (_reader("a.xml"), lambda: _few(exports.bedmaster)),
    "dates": (
        _dates,
        lambda: [
            "2024-03-14T10:00:00.020+01:00\n2024-03-15 00:00:01Z",
            "Thu Mar 14 10:00:00 CET 2024\nFri Mar 15 10:00:00 2024",
            "20240314100040.020\n20240314100041000+0800",
            "03/04/2021 11:59:59 PM\n\n04/04/2021 12:00:00 AM\n13/04/2021 1:02",
            "23:59:59,5\n00:00:00\n[12:30.1]",
        ],
    ),
    "numbers": (_numbers, lambda: ["1.234,5", "(1'000.5e-3)", "[1, 2,, nan]", "1,5 −2 ３"]),
    "pickles": (
        _pickle,
        lambda: [
            pickle.dumps({"tz": "UTC", 1: ["UTC", None, 0.5]}, protocol) for protocol in (0, 4)
        ],
    ),
    "wfdb_header": (
        _header,
        lambda: [
            "a 2 125/1000(5) 3750 10:00:00 14/03/2024\na.dat 16x2:1+4 50(0)/mmHg 16 0 1 2 0 ABP\n"
            "a.dat 212 200 12 0 0 0 0 II\n# <age>: 70",
            "a/3 2 125 300 23:59:59.5\na_layout 0\n~ 100\na_0001 200\n",
        ],
    ),
    "settings": (
        _settings,
        lambda: [
            '[[files]]\nmatch = "*.csv"\nfs = 125\nstart = 2024-03-14T10:00:00\ntime_unit = "ms"\n'
            'columns = {subject = "who"}\n[files.channels.ABP]\nscale = 0.25\nsite = "pulmonary"'
        ],
    ),
}


def run(name, data, folder):
    """Raises anything but an `InputError`."""
    try:
        TARGETS[name][0](data, folder)
    except InputError:
        return "refusal"
    return "result"


def seeds(name):
    return [one if isinstance(one, bytes) else one.encode() for one in TARGETS[name][1]()]
