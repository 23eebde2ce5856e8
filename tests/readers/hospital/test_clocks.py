import numpy as np
import pandas as pd
import pytest

from bsdtw_dask import InputError
from bsdtw_dask.readers.formats import delimited_text
from tests.readers.hospital.exports import FS, pressure, pulse, read, table, with_gap


@pytest.fixture(params=[2**12, 2**21], ids=["small blocks", "one block"])
def saved(request, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "BLOCK_CHARACTERS", request.param)

    def save(frame):
        frame.to_csv(tmp_path / "a.csv", index=False)
        (recording,) = read(tmp_path / "a.csv")
        assert [one.fs for one in recording.waveforms.values()][:1] == [FS]
        return recording

    return save


def stepped(frame, second, seconds):
    frame = frame.copy()
    frame.loc[second * FS :, "time"] += pd.Timedelta(seconds=seconds)
    return frame


@pytest.mark.parametrize(
    ("spelling", "start"),
    [
        ("%a %b %d %H:%M:%S %Y", "2023-12-31T23:59:40"),
        ("%a %b %d %H:%M:%S CET %Y", "2023-12-31T23:59:40"),
        ("%a %b %d %H:%M:%S UTC %Y", "2023-12-31T23:59:40+00:00"),
        ("%Y%m%d%H%M%S", "2023-12-31T23:59:40"),
        ("%Y%m%d%H%M%S.%f", "2023-12-31T23:59:40"),
        ("%Y%m%d%H%M%S.%f-0500", "2023-12-31T23:59:40-05:00"),
        ("%Y%m%dT%H%M%S.%fZ", "2023-12-31T23:59:40+00:00"),
        ("%d-%b-%Y %H:%M:%S.%f", "2023-12-31T23:59:40"),
    ],
)
def test_stamps_across_a_new_year(saved, spelling, start):
    frame = table(start="2023-12-31 23:59:40")
    recording = saved(frame.assign(time=frame.time.dt.strftime(spelling)))
    np.testing.assert_array_equal(pressure(recording), pulse())
    assert recording.start == start


def test_hl7_stamps_as_numbers_in_parquet(tmp_path):
    frame = table(start="2024-03-14 10:00:40")
    stamps = frame.time.dt.strftime("%Y%m%d%H%M%S%f").str[:17].astype(int)
    frame.assign(time=stamps).to_parquet(tmp_path / "a.parquet")
    (recording,) = read(tmp_path / "a.parquet")
    np.testing.assert_array_equal(pressure(recording), pulse())
    assert recording.start == "2024-03-14T10:00:40"


@pytest.mark.parametrize("spelling", ["%b %d %H:%M:%S.%f", "%B %Y %H:%M:%S.%f", "%d %H:%M:%S.%f"])
def test_no_part_of_a_date_is_taken_from_today(saved, spelling):
    frame = table()
    recording = saved(frame.assign(time=frame.time.dt.strftime(spelling)))
    assert (recording.start, "not a whole date" in recording.notices) == ("", True)


def test_a_date_of_birth_is_not_the_date(saved):
    assert saved(table(dob="1950-01-02")).start == "2024-03-14T10:00:00"


@pytest.mark.parametrize("seconds", [0.7, 2, 2.013, 11])
def test_a_clock_that_is_set_back(saved, seconds):
    frame = stepped(table(), 15, -seconds)
    recording = saved(frame.drop(range(22 * FS, 24 * FS)))
    np.testing.assert_array_equal(pressure(recording), with_gap([22, 23]))
    assert f"set back by {seconds} s at data row 751" in recording.notices


def test_a_clock_of_whole_seconds_that_is_set_back(saved):
    frame = stepped(table(), 15, -2)
    np.testing.assert_array_equal(
        pressure(saved(frame.assign(time=frame.time.dt.floor("s")))), pulse()
    )


@pytest.mark.parametrize(("hours", "word"), [(-1, "ends"), (1, "begins")])
def test_summer_time_moves_the_numerics_with_the_samples(saved, hours, word):
    frame = table(start="2024-10-27 01:59:45").assign(
        HR=np.where(np.arange(1500) % 500, np.nan, 70)
    )
    recording = saved(stepped(frame, 15, 3600 * hours))
    np.testing.assert_array_equal(pressure(recording), pulse())
    np.testing.assert_allclose(recording.numerics["HR"][:, 0], [0, 10, 20], atol=1e-6)
    assert f"summer time {word}" in recording.notices


def test_in_long_form_too(saved):
    waves = table(start="2024-10-27 01:59:45").rename(columns={"ABP": "value"}).assign(signal="ABP")
    frame = pd.concat([waves, waves[::500].assign(signal="HR", value=70)]).sort_index(kind="stable")
    np.testing.assert_allclose(
        saved(stepped(frame, 15, -3600)).numerics["HR"][:, 0], [0, 10, 20], atol=1e-6
    )


def test_a_pause_of_an_hour_by_day_is_a_gap(saved):
    assert np.isnan(pressure(saved(stepped(table(), 15, 3600)))).sum() == 3600 * FS


@pytest.mark.parametrize("resolution", ["ms", "s"])
@pytest.mark.parametrize("seconds", [1, 3, 12])
def test_rows_that_are_sent_again_count_once(saved, seconds, resolution):
    frame = table().assign(time=lambda t: t.time.dt.floor(resolution))
    parts = [frame[: 13 * FS], frame[(13 - seconds) * FS : 20 * FS], frame[(20 - seconds) * FS :]]
    recording = saved(pd.concat(parts))
    np.testing.assert_array_equal(pressure(recording), pulse())
    assert f"{2 * seconds * FS} rows were sent again" in recording.notices


@pytest.mark.parametrize("size", [1, 5])
def test_every_small_packet_twice(saved, size):
    rows = np.arange(1500).reshape(-1, size).repeat(2, axis=0).ravel()
    np.testing.assert_array_equal(pressure(saved(table().iloc[rows])), pulse())


def test_packets_that_come_late_are_sorted(saved):
    seconds = [*range(3, 10), 12, 10, 11, *range(13, 30), 0, 1, 2]
    recording = saved(table().iloc[np.arange(1500).reshape(30, FS)[seconds].ravel()])
    np.testing.assert_array_equal(pressure(recording), pulse())
    assert (recording.start, "are sorted" in recording.notices) == ("2024-03-14T10:00:00", True)


def test_another_patient_after_a_step_back_is_not_joined(saved):
    other = table(seed=1, start="2024-03-14 10:00:10").assign(ABP=lambda t: t.ABP + 40)
    with pytest.raises(InputError, match="at data row 1501, and other samples begin") as error:
        saved(pd.concat([table(), other]))
    assert "sort" not in str(error.value)
