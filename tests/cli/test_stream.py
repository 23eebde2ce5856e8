import datetime
import io
import json
import subprocess
import threading

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask.readers import live
from tests.helpers import COMMAND

SAMPLES = bsdtw_dask.simulate(40, 125).samples.round(4)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(live, "IDLE_SECONDS", 0)


def test_beats_come_out_while_standard_input_is_still_open():
    with subprocess.Popen(
        [*COMMAND, "stream", "--fs", "125"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        process.stdin.write("".join(f"{v}\n" for v in SAMPLES[:1250]))
        process.stdin.flush()
        lines = [process.stdout.readline() for _ in range(5)]
        process.stdin.write("".join(f"{v}\n" for v in SAMPLES[1250:]))
        process.stdin.close()
        beats = [json.loads(line) for line in lines + process.stdout.readlines()]
        watchdog.cancel()
    assert process.returncode == 0
    assert [beat["time"] for beat in beats] == bsdtw_dask.detect(
        SAMPLES, 125, live=True
    ).time.values.tolist()
    assert beats[0]["ibi"] is None


def test_csv_with_features_and_a_garbled_line(bsdtw, tmp_path):
    (tmp_path / "a.txt").write_text(
        "\n".join(["PLETH", *map(str, SAMPLES[:4000]), "12#", *map(str, SAMPLES[4001:])]), "utf-16"
    )
    result = bsdtw("stream", tmp_path / "a.txt", "--fs", 125, "--csv", "--features")
    table, expected = (
        pd.read_csv(io.StringIO(result.stdout)),
        bsdtw_dask.features(SAMPLES, 125, bsdtw_dask.detect(SAMPLES, 125)),
    )
    assert table.shape == (expected.sizes["beat"], 15 + 865)
    np.testing.assert_allclose(table.AM_SPP_wrtSPO, expected.AM_SPP_wrtSPO, atol=0.01)
    assert "'12#' in place of a number" in result.stderr
    assert "pass --fs" in bsdtw("stream", tmp_path / "a.txt", status=2).stderr


def test_a_monitors_export_gives_its_own_rate_and_keeps_its_gap(bsdtw, tmp_path):
    start = datetime.datetime(2021, 3, 4, 10, 15)
    stamps = [
        (start + datetime.timedelta(seconds=0.256 * (i // 32))).strftime("%d-%m-%Y %H:%M:%S.%f")[
            :-3
        ]
        for i in range(5000)
    ]
    lines = [f"{stamps[i]},{SAMPLES[i]},\r\n" for i in np.r_[:2560, 3200:5000]]
    (tmp_path / "NOM_PLETHWaveExport.csv").write_text("".join(lines), "utf-8-sig", newline="")
    output = bsdtw("stream", tmp_path / "NOM_PLETHWaveExport.csv", "--no-live").stdout
    expected = bsdtw_dask.detect(np.where(np.arange(5000) // 640 == 4, np.nan, SAMPLES), 125)
    assert [
        json.loads(line)["time"] for line in output.splitlines()
    ] == expected.time.values.tolist()


def test_a_growing_file_is_followed_and_half_a_line_waits(tmp_path):
    (file := tmp_path / "a.txt").write_text("1\n2\n3")
    lines = live.arriving_lines(file, 60)
    assert next(lines) == ["1", "2"]
    with file.open("a") as stream:
        stream.write("4\n5\n")
    assert next(lines) == ["34", "5"]
    file.write_text("")
    with pytest.raises(bsdtw_dask.InputError, match="cut short"):
        next(lines)
