import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError, windows

FS = 50


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Ten minutes at 60 and ten at 90. The second line is 40 mmHg lower for two of those."""
    folder = tmp_path_factory.mktemp("periods")
    lines = np.stack(
        [
            bsdtw_dask.simulate(1200, FS, signal="abp", rate=[60, 90], seed=k).samples
            for k in range(4)
        ]
    )
    lines[1] -= 40 * np.interp(np.arange(60_000) / FS, [695, 705, 815, 825], [0, 1, 1, 0])
    lines[2, 20_000:] = np.nan
    data = xr.Dataset(
        {"ABP": (("subject", "time"), lines, {"units": "mmHg"})},
        {
            "subject": ["1", "2", "3", "4"],
            "age": ("subject", [30, 40, 50, 9]),
            "time": pd.date_range("2024-03-14 23:50", periods=60_000, freq="20ms"),
        },
    )
    bsdtw_dask.detect_cohort(data, folder / "r.zarr")
    return folder / "r.zarr"


def table(store, text, **options):
    (file := store.parent / "periods.csv").write_text(text)
    return windows(store, periods=file, **options).to_dataframe()


def test_a_period_has_the_measures_of_the_window_that_it_is(store):
    even = windows(store).sel(subject="1")
    periods = pd.DataFrame({"subject": 1, "start": even.start, "stop": even.stop, "n": range(4)})
    own = windows(store, periods=periods)
    xr.testing.assert_allclose(own[list(even)].drop_vars("n"), even)
    assert own.n.values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "subject,start,stop,phase\n2,0,600,rest\n2,600,1200,tilt",
        "Patient ID;Phase;Start (min);End (min)\n002;rest;0;10,0\n002;tilt;10;20",
        "recording,start_time,duration,phase\n2,0,600,rest\n2,600,600,tilt",
        "subject,start,stop,phase\n2,,600,rest\n2,600,,tilt",
        "subject,from,to,phase\n2,23:50,00:00,rest\n2,00:00:00,00:10:00,tilt",
        "subject,start,stop,phase\n2,14.03.2024 23:50,15.03.2024 00:00,rest\n"
        "2,15.03.2024 00:00,15.03.2024 00:10,tilt",
    ],
)
def test_times_as_people_write_them(store, text):
    found = table(store, text)
    assert found[["subject", "phase", "start", "stop"]].values.tolist() == [
        ["2", "rest", 0, 600],
        ["2", "tilt", 600, 1200],
    ]
    np.testing.assert_allclose(found.pulse_rate, [60, 90], atol=1)


def test_a_data_frame_of_dates(store):
    start = pd.Timestamp("2024-03-15")
    periods = pd.DataFrame(
        {"start": [start], "duration": [pd.Timedelta("5min")]}, pd.Index(["1"], name="subject")
    )
    assert windows(store, periods=periods).stop.values.tolist() == [900]


def test_a_row_without_times_is_the_whole_recording_but_for_its_padding(store):
    found = table(store, "period\nall")
    assert found.stop.tolist() == [1200, 1200, 400, 1200]
    np.testing.assert_allclose(found.pulse_rate, [75, 75, 60, 75], atol=1)
    np.testing.assert_allclose(found.hypotension_minutes, [0, 2, 0, np.nan], atol=0.15)
    spreads = bsdtw_dask.query(
        store, "select stddev(map) from beats group by subject order by subject"
    )
    np.testing.assert_allclose(found.map_sd, spreads.iloc[:, 0], rtol=1e-6)


def test_minutes_under_the_threshold_are_those_within_the_period(store):
    text = "subject,start,stop\n2,0,760\n2,760,770\n3,600,1200"
    np.testing.assert_allclose(
        table(store, text).hypotension_minutes, [1, 1 / 6, np.nan], atol=0.08
    )
    assert table(store, text, thresholds={"hypotension_mmhg": 140}).hypotension_minutes[0] > 12.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "subject,start,stop\nx,0,60\ny,0,60",
            "It has 'x', 'y', and the results have '1', '2', '3', '4'",
        ),
        ("subject,start,stop\n1,60,0", "row 1 does not stop after it starts"),
        ("subject,start,stop\n1,0,soon", "'soon' in stop is no clear time"),
        ('subject,start,stop\n1,0,"1,200"', "no clear time"),
        ("subject,t0,t1\n1,0,60", "t0 may be a time"),
        ("who,start,stop\n1,0,60\n2,0,60", None),
        ("subject,start,stop\n1,0,60\n,0,60", "row 2 names no subject"),
        ("subject,start,stop\n1,2024-03-14 23:51Z,2024-03-14 23:55Z", "has a zone"),
        ("subject,start,stop\n1,03/04/2024 10:00,03/04/2024 11:00", "write times as"),
    ],
)
def test_what_is_in_doubt_is_refused(store, text, message):
    with pytest.raises(InputError, match=message or "who may say whose a row is"):
        table(store, text)


def test_rows_that_meet_no_signal_get_a_notice(store, caplog):
    assert len(table(store, "subject,start,stop\n1,0,60\n9,0,60\n1,5000,6000")) == 1
    assert "no beats of '9'" in caplog.text
    assert "'3' lie outside" in caplog.text


def test_query_and_export(store, bsdtw, tmp_path, caplog):
    periods = tmp_path / "periods.csv"
    rows = (
        f"{k},{a},{a + 600},{name},nurse {k}\n"
        for k in "1234"
        for a, name in ((0, "rest"), (600, "tilt"))
    )
    periods.write_text("subject,start,stop,phase,seen_by\n" + "".join(rows))
    sql = "select phase, round(avg(pulse_rate)) as rate from windows group by 1 order by 1"
    asked = pd.read_csv(
        io.StringIO(bsdtw("query", store, sql, "--periods", periods, "--csv").stdout)
    )
    assert (
        asked.rate.tolist()
        == bsdtw_dask.query(store, sql, periods=periods).rate.tolist()
        == [60, 90]
    )
    bsdtw("export", store, "-o", tmp_path / "a.csv", "--periods", periods)
    assert pd.read_csv(tmp_path / "a.csv").seen_by.tolist()[:2] == ["nurse 1"] * 2
    bsdtw_dask.export(store, tmp_path / "b.csv", periods=periods, deidentify=tmp_path / "key")
    assert {"phase", "seen_by"} & set(pd.read_csv(tmp_path / "b.csv")) == {"phase"}
    assert "seen_by is left out" in caplog.text
