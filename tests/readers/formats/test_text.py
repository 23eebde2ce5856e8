import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bsdtw_dask import InputError
from bsdtw_dask.readers.formats import delimited_text
from bsdtw_dask.readers.timing import stamps
from tests.helpers import load

VALUES = np.round(1500 + 900 * np.sin(np.arange(3000) / 9), 2)
START = datetime.datetime(2021, 3, 14, 23, 59, 50)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def call(content, fs=None, name="a.csv", encoding="utf-8"):
        lines = content if isinstance(content, str | bytes) else "\n".join(content) + "\n"
        (folder / name).write_bytes(lines if isinstance(lines, bytes) else lines.encode(encoding))
        return load(folder / name, fs)

    return call


def assert_is(loaded, values=VALUES, fs=125):
    (channel,) = (c for c in loaded.channels if c.signal in ("ppg", "unknown"))
    assert channel.fs == pytest.approx(fs, rel=1e-9)
    np.testing.assert_array_equal(channel.samples, values)


@settings(max_examples=120)
@given(st.data())
def test_however_a_table_is_saved_it_reads_like_a_clean_one(read, data):
    separator = data.draw(st.sampled_from([",", ";", "\t", "|", ", "]))
    comma = separator[0] != "," and data.draw(st.booleans())
    unit, scale = data.draw(st.sampled_from([("s", 1), ("ms", 1000)]))
    values = VALUES[: data.draw(st.integers(50, 1200))].copy()
    values[data.draw(st.lists(st.integers(0, len(values) - 1), max_size=4))] = np.nan
    empty, quote = (
        data.draw(st.sampled_from(["", "NaN", "NA", "-", "#N/A"])),
        data.draw(st.sampled_from(["", '"'])),
    )
    rows = [
        [f"{i / 125 * scale:.3f}", empty if v != v else f"{v}", "0.5"] for i, v in enumerate(values)
    ]
    rows = [[cell.replace(".", ",") if comma else cell for cell in row] for row in rows]
    headings = [
        [["Time", "Pléth PPG", "RESP"], [unit, "µV", "mV"]],
        [[f"TIME ({unit})", " pleth ", "Resp"]],
        [[f"time_{unit}", "PPG", "resp"]],
    ]
    trailing = separator * data.draw(st.booleans())
    lines = [
        separator.join(quote + cell + quote for cell in row) + trailing
        for row in data.draw(st.sampled_from(headings)) + rows
    ]
    for place in data.draw(st.lists(st.integers(1, len(lines)), max_size=3)):
        lines.insert(place, data.draw(st.sampled_from(["", separator * 2])))
    title = data.draw(
        st.sampled_from(
            [
                [],
                ["Export of bed 4"],
                ["Ward 7, 2021-03-04", ""],
                ["# a comment"],
                [f"Report{separator * 2}"],
            ]
        )
    )
    ending = data.draw(st.sampled_from(["\n", "\r\n", "\r"]))
    content = ending.join(title + lines) + ending * data.draw(st.integers(0, 3))
    encoding = data.draw(
        st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited_text, "BLOCK_CHARACTERS", data.draw(st.sampled_from([701, 2**21])))
        assert_is(read(content, encoding=encoding), values)


@settings(max_examples=150)
@given(st.text('0123456789,;.\t \n"-:eatimPPG', max_size=300) | st.binary(max_size=60))
def test_any_bytes_give_samples_or_a_clear_error(read, content):
    try:
        outcome = all(channel.samples.ndim == 1 for channel in read(content, 100).channels)
    except InputError as error:
        outcome = "a.csv: " in str(error) and "; " in str(error)
    assert outcome


@pytest.mark.parametrize(
    "lines",
    [
        [f"{v}" for v in VALUES],
        ["PPG", *(f"{v}".replace(".", ",") for v in VALUES)],
        [f"{v:.2f}".replace(".", ",") for v in VALUES],
        ["PPG", *(f'"{v:,.2f}"' for v in VALUES)],
        ["Export", "2021", "PPG", "-", *map(str, VALUES)],
        ["\t".join(map(str, VALUES)) + "\t"],
        ["PPG," + ",".join(map(str, VALUES))],
        [" ".join(map(str, VALUES))],
        [",PPG,event", *(f"{i},{v},{'moved' * (i == 2000)}" for i, v in enumerate(VALUES))],
        ["Sample;PPG", *(f"{i};{v:.6e}" for i, v in enumerate(VALUES))],
    ],
)
def test_without_a_time_column_the_rate_is_never_guessed(read, lines):
    assert_is(read(lines, 125))
    with pytest.raises(InputError, match="pass --fs"):
        read(lines)


def test_rates_that_a_file_states(read):
    assert_is(read(["# Sampling rate (Hz): 125", "PPG", *map(str, VALUES)]))
    assert_is(read(["1551453301.00", "64.000000", *map(str, VALUES)], name="BVP.csv"), fs=64)
    assert_is(read([f"  {i / 125:8.3f}   {v}" for i, v in enumerate(VALUES)], name="a.txt"))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%m-%d-%Y %H:%M:%S.%f",
        "%y-%m-%d %H:%M:%S.%f",
        "%d/%m/%y;%H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S",
    ],
)
def test_dates_however_spelt_and_across_midnight(read, spelling):
    stamps = [(START + datetime.timedelta(seconds=i / 125)).strftime(spelling) for i in range(3000)]
    loaded = read(
        [
            f"{'Date;' * (';' in spelling)}When;PPG",
            *(f"{t};{v}" for t, v in zip(stamps, VALUES, strict=True)),
        ]
    )
    assert_is(loaded)
    assert loaded.start.startswith(START.isoformat()) == ("d" in spelling)


@pytest.mark.parametrize("date", ["04/03/2021", "04-03-2021", "Thu 4/3/2021", "21-03-14"])
def test_a_date_that_may_be_read_two_ways_is_not_guessed(read, caplog, date):
    loaded = read(
        ["time,PPG", *(f"{date} 10:00:{i / 125:06.3f},{v}" for i, v in enumerate(VALUES))]
    )
    assert_is(loaded)
    assert loaded.start == ""
    assert "day or the month first" in caplog.text


@pytest.mark.parametrize("block", [1000, 2**18])
@pytest.mark.parametrize(
    ("stamp", "slack"),
    [
        (lambda i: i / 125, 0),
        (lambda i: 1.6e12 + 8 * i, 0),
        (lambda i: np.round(i / 125, 2), 1),
        (lambda i: i // 32 * 0.256, 0),
        (lambda i: i // 16 * 0.128 + i % 16 * 1e-4, 1),
        (lambda i: i / 125 + np.random.default_rng(0).uniform(0, 0.005, len(i)), 1),
    ],
)
def test_a_gap_in_exact_coarse_bursty_or_jittered_stamps_becomes_missing_samples(
    read, monkeypatch, stamp, slack, block
):
    monkeypatch.setattr(stamps, "BLOCK", block)
    kept = np.r_[0:1024, 1664:3000]
    (channel,) = read(
        ["time,PPG", *(f"{t},{v}" for t, v in zip(stamp(kept), VALUES[kept], strict=True))]
    ).channels
    assert channel.fs == 125
    assert np.isnan(channel.samples).sum() == pytest.approx(640, abs=slack)
    np.testing.assert_array_equal(channel.samples[~np.isnan(channel.samples)], VALUES[kept])
    assert np.isnan(channel.samples).argmax() == 1024


def test_single_dropped_rows_are_missing_samples(read):
    values = np.where(np.arange(3000) % 97 == 50, np.nan, VALUES)
    assert_is(read(["t,PPG", *(f"{i / 125},{v}" for i, v in enumerate(values) if v == v)]), values)


def test_blank_rows_without_a_time_column(read, caplog):
    cells = list(map(str, VALUES))
    assert_is(read([*cells[:9], "", *cells[9:], "", "", "", ""], 125))
    assert "skipped" in caplog.text
    assert_is(
        read([*cells[:9], *[""] * 5, *cells[14:]], 125),
        np.where((np.arange(3000) // 1 >= 9) & (np.arange(3000) < 14), np.nan, VALUES),
    )


def test_compressed(read, tmp_path):
    content = "\n".join(map(str, VALUES)).encode()
    for ending, pack in {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}.items():
        assert_is(read(pack(content), 125, f"a.CSV.{ending}"))
    with zipfile.ZipFile(tmp_path / "a.csv.zip", "w") as archive:
        archive.writestr("a.csv", content)
    assert_is(load(tmp_path / "a.csv.zip", 125))
    with pytest.raises(InputError, match="whole"):
        read(gzip.compress(content)[:-200], 125, "a.csv.gz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [*rows[:2000], "16.0,oops", *rows[2001:]], "line 2002 has 'oops'"),
        (lambda rows: [*rows[:2000], "16.0,1,2", *rows[2001:]], "line 2002 has 3 cells"),
        (lambda rows: ["about 0,1", *rows[1:]], "line 2 has 'about 0'"),
        (lambda rows: [*rows, "99999999,1"], "time jumps by 1157 days"),
        (lambda rows: rows + [f"{i / 125},{-v}" for i, v in enumerate(VALUES)], "at data row 3001"),
        (lambda rows: rows[::-1], "runs backwards"),
        (lambda rows: [f"{i},1.5" for i in range(99)], "counts in ones"),
        (lambda rows: [], "no rows of numbers"),
    ],
)
def test_what_cannot_be_read_is_named(read, change, message):
    with pytest.raises(InputError, match=f"a.csv: .*{message}"):
        read(["time,PPG", *change([f"{i / 125},{v}" for i, v in enumerate(VALUES)])])


@pytest.mark.parametrize("name", ["time", "Time (days)"])
@pytest.mark.parametrize(
    ("day", "start"),
    [(45_000, "2023-03-15T00:00:00"), (738_960, "2023-03-15T00:00:00"), (60_018, "")],
)
def test_serial_dates_give_a_start_where_it_is_known_who_counts_so(read, name, day, start):
    loaded = read([f"{name},PPG", *(f"{day + i / 125 / 86400},{v}" for i, v in enumerate(VALUES))])
    assert_is(loaded, VALUES)
    assert loaded.start == start


def test_two_integers_or_a_decimal_comma(read):
    with pytest.raises(InputError, match="add a header line"):
        read(["512,25", "498,75", "505,5"] * 20, 125)


def test_a_spreadsheets_error_value_is_a_missing_sample(read):
    loaded = read(["PPG", "#DIV/0!", *map(str, VALUES[1:])], 125)
    assert_is(loaded, np.r_[np.nan, VALUES[1:]])
