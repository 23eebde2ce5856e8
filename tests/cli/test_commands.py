import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask.cli import main as entry
from bsdtw_dask.cli.main import bsdtw as command
from tests.helpers import assert_same_store, write_recordings


@pytest.fixture
def files(tmp_path):
    return write_recordings(tmp_path / "files", 2, seconds=30)


def test_help_imports_nothing_heavy_and_the_accessor_still_registers():
    script = """
import sys, bsdtw_dask.cli.main
assert not {"numpy", "xarray", "dask", "numba"} & set(sys.modules)
import xarray
assert xarray.DataArray([0]).bsdtw.detect
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_command_and_option_is_explained(bsdtw):
    commands = {(name,): one for name, one in command.commands.items()}
    commands |= {
        ("pressure", name): one for name, one in command.commands["pressure"].commands.items()
    }
    for words, one in commands.items():
        assert one.help.split()[0] in bsdtw(*words, "--help").stdout
        assert all(option.help for option in one.params if option.param_type_name == "option")


def test_a_bad_recording_is_listed_and_the_others_finish(bsdtw, files, tmp_path):
    (files / "bad.edf").write_text("nonsense")
    np.savez(files / "ecg.npz", fs=250, II=np.zeros(500))
    result = bsdtw("run", files, "-o", tmp_path / "r.zarr", status=1)
    assert "failed: " + str(files / "bad.edf") in result.stderr
    assert "no pulse channel" in result.stderr
    assert "II (250 Hz)" in result.stderr
    rows = json.loads(bsdtw("info", tmp_path / "r.zarr", "--json").stdout)
    assert [(row["recording"], row["status"]) for row in rows] == [
        ("bad", "failed"),
        ("ecg", "skipped"),
        ("r000", "ok"),
        ("r001", "ok"),
    ]
    assert "r001" in bsdtw("info", tmp_path / "r.zarr").stdout


def test_ingest_then_run_export_query_and_report(bsdtw, files, tmp_path):
    cohort, results = tmp_path / "c.zarr", tmp_path / "r.zarr"
    assert "inputs           2 added" in bsdtw("ingest", files, "-o", cohort).stdout
    assert "inputs           2 unchanged" in bsdtw("ingest", files, "-o", cohort).stdout
    expected = {
        "recording": "r000",
        "channel": "PLETH",
        "signal": "ppg",
        "fs": 50,
        "samples": 1500,
        "missing": 0,
        "units": "",
    }
    assert expected.items() <= json.loads(bsdtw("info", cohort, "--json").stdout)[0].items()
    bsdtw("run", cohort, "-o", results)
    bsdtw("export", results, "-o", tmp_path / "beats.csv")
    beats = pd.read_csv(tmp_path / "beats.csv")
    assert (
        " ".join(list(beats)[:15])
        == "recording subject channel signal time clock onset max_slope systolic_peak "
        "dicrotic_notch diastolic_peak inflection end ibi quality"
    )
    assert (
        bsdtw("query", results, "select count(*) as n from beats", "--csv").stdout
        == f"n\n{len(beats)}\n"
    )
    assert "first 200 rows" in bsdtw("query", results, "from range(999)").stderr
    assert "865" in bsdtw("features", results).stdout
    bsdtw("report", results, "-o", tmp_path / "a.html")
    assert "--overwrite" in bsdtw("report", results, "-o", tmp_path / "a.html", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent -o r.zarr", "no such file"),
        ("run files -o r.zarr --signal abp", "no ABP channel"),
        ("run files -o r.zarr --fs -3", "sampling rate"),
        ("run files -o r.zarr --chunk-minutes 0", "above zero"),
        ("run files -o r.zarr --workers 1 --scheduler tcp://127.0.0.1:1", "not both"),
        ("run files -o r.zarr --metadata absent.csv", "absent.csv"),
        ("run files -o r.zarr --config absent.toml", "absent.toml"),
        ("run nowhere://a -o r.zarr", "nowhere"),
        ("run files -o files/r000.npz/r.zarr", "cannot write"),
        ("info files", "expected a cohort store"),
        ("export files -o a.csv", "expected a results store"),
        ("stream files/r000.npz --fs 50", "r000.npz"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(bsdtw, files, monkeypatch, arguments, message):
    monkeypatch.chdir(files.parent)
    assert message in bsdtw(*arguments.split(), status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["files"]


def test_a_settings_file(bsdtw, files, tmp_path):
    (tmp_path / "s.csv").write_text("subject,ward\nr000,a\nr001,b\n")
    pulse = np.sin(np.linspace(0, np.pi, 40)).round(3).tolist()
    template = f"[template]\nsamples = {pulse}\nfs = 50\nmax_slope = 0.1\nsystolic_peak = 0.3\n"
    template += "dicrotic_notch = 0.5\ndiastolic_peak = 0.6"
    (config := tmp_path / "a.toml").write_text(
        f'method = "iem"\nPolarity = "upright"\nmetadata = "s.csv"\nchannel = "pleth"\n{template}',
        "utf-8-sig",
    )
    bsdtw("run", files, "-o", tmp_path / "r.zarr", "--config", config, "--method", "paper-st")
    results = bsdtw_dask.open_results(tmp_path / "r.zarr")
    assert [results.settings[name] for name in ("method", "polarity")] == ["paper-st", "upright"]
    assert results.settings["template"]["samples"] == pulse
    assert bsdtw_dask.recordings(results).ward.values.tolist() == ["a", "b"]
    for content, message in {
        "metod = 1": "no setting 'metod'",
        "workers = 'many'": "workers",
        "= 3": "line 1",
        "metadata = 3": "3",
    }.items():
        config.write_text(content)
        assert (
            message
            in bsdtw("run", files, "-o", tmp_path / "s.zarr", "--config", config, status=2).stderr
        )


def test_the_ready_icu_settings(bsdtw, files, tmp_path):
    bsdtw(
        "run",
        files,
        "-o",
        tmp_path / "r.zarr",
        "--config",
        Path(__file__).parents[2] / "pipelines" / "icu.toml",
    )
    assert bsdtw_dask.open_results(tmp_path / "r.zarr").sizes["beat"] > 50


def test_demo(bsdtw, tmp_path):
    for _ in range(2):
        output = bsdtw("demo", "-o", tmp_path / "demo").stdout
        assert output.splitlines()[-1] == f"Open the report: {tmp_path / 'demo' / 'report.html'}"
    assert "other than a demo" in bsdtw("demo", "-o", tmp_path, status=2).stderr


def test_a_crash_does_not_look_like_a_finished_run(monkeypatch, capsys):
    monkeypatch.setattr(entry, "bsdtw", lambda *_, **__: 1 / 0)
    monkeypatch.setattr(entry.signal, "signal", lambda *_: None)
    with pytest.raises(SystemExit, match="2"):
        entry.main()
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_run_in_python_is_the_command(bsdtw, files, tmp_path, caplog):
    (files / "broken.npz").write_text("no")
    (tmp_path / "s.csv").write_text("subject,ward\nr000,a\n")
    (config := tmp_path / "a.toml").write_text('method = "iem"\nmetadata = "s.csv"\n')
    command = (
        "run",
        files,
        "-o",
        tmp_path / "command.zarr",
        "--config",
        config,
        "--method",
        "spring",
    )
    planned = json.loads(bsdtw(*command, "--dry-run", "--json", status=1).stdout)
    options = {"config": config, "method": "spring"}
    assert (
        bsdtw_dask.run(files, tmp_path / "r.zarr", dry_run=True, **options).items()
        <= planned.items()
    )
    assert not (tmp_path / "r.zarr").exists()
    bsdtw(*command, status=1)
    beats = bsdtw_dask.run([files], tmp_path / "r.zarr", **options)
    assert_same_store(tmp_path / "r.zarr", tmp_path / "command.zarr")
    assert (beats.settings["method"], beats.ward.values[0]) == ("spring", "a")
    assert f"failed: {files / 'broken.npz'}" in caplog.text
    for wrong, message in (({"metdata": "s.csv"}, "metadata"), ({"workers": 0}, "from 1 up")):
        with pytest.raises(bsdtw_dask.InputError, match=message):
            bsdtw_dask.run(files, tmp_path / "other.zarr", **wrong)
