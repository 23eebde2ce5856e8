"""The script that fetches test data, against a local server with PhysioNet's folders."""

import functools
import http.server
import json
import shutil
import threading

import numpy as np
import pytest
import wfdb
from click.testing import CliRunner

import bsdtw_dask
from benchmarks import fetch_data, open_sets
from tests.helpers import ecg, f1

FS, SECONDS = 250, 40
PULSE = bsdtw_dask.simulate(SECONDS, FS, signal="abp")
PEAKS = PULSE.landmarks["onset"][1:] - 0.2


def publish(root, path, names, ending=None, **marks):
    (folder := (root / path).parent).mkdir(parents=True, exist_ok=True)
    name, samples = path.rpartition("/")[2], np.c_[ecg(PEAKS, SECONDS, FS), PULSE.samples]
    wfdb.wrsamp(name, FS, ["mV", "mmHg"], names, samples, comments=["Asystole"], write_dir=folder)
    if ending:
        wfdb.wrann(name, ending, (FS * PEAKS).round().astype(int), write_dir=folder, **marks)
    return folder / name


@pytest.fixture
def fetch(tmp_path):
    (root := tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=root)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        url = "--url", f"http://127.0.0.1:{server.server_port}"
        yield lambda *sets: CliRunner().invoke(
            fetch_data.main, [str(tmp_path / "data"), *sets, *url]
        )
        server.shutdown()


def test_each_set_is_fetched_and_prepared(fetch, tmp_path, monkeypatch):
    root, data, symbols = (
        tmp_path / "served",
        tmp_path / "data",
        ["+", "V"] + ["N"] * (len(PEAKS) - 2),
    )
    notes = [f"ann{1 + k % 2}" for k in range(len(PEAKS))]
    publish(
        root,
        "bidmc/1.0.0/bidmc01",
        ["II,", "ABP,"],
        "breath",
        symbol=['"'] * len(PEAKS),
        aux_note=notes,
    )
    for path in ("set-p2/1003", "set-p/101"):
        publish(root, f"challenge-2014/1.0.0/{path}", ["ECG", "BP"], "atr", symbol=symbols)
    alarm = publish(root, "challenge-2015/1.0.0/training/a103l", ["II", "ABP"])
    alarm.with_suffix(".dat").rename(alarm.with_suffix(".mat"))
    (header := alarm.with_suffix(".hea")).write_text(header.read_text().replace(".dat", ".mat"))
    alarm.with_name("RECORDS").write_text("a103l\n")
    records = {"bidmc": "bidmc01", "multimodal": "1003", "paced": "1003 1195", "sleep_abp": "101"}
    records["icu_alarms"] = f"702={fetch_data.checksum_of(str(alarm))}"
    monkeypatch.setattr(fetch_data, "RECORDS", records)

    failed = fetch()
    assert (failed.exit_code, "1195.hea: HTTP Error 404" in failed.output) == (1, True)
    assert sorted(one.name for one in data.iterdir()) == ["bidmc", "multimodal", "reference"]
    records["paced"] = "1003"
    assert fetch().stdout.split()[::3] == ["paced:", "sleep_abp:", "icu_alarms:"]
    for folder in records:
        (record,) = open_sets.records(data, folder, "abp")
        assert len(record.samples) / record.fs == record.reference["seconds"] == SECONDS
        assert f1(record.reference.get("r_peaks") or record.reference["beats"], PEAKS) > 0.97
    assert len(open_sets.references(data, "bidmc")["bidmc01"]["breaths"]) == len(PEAKS[::2])
    assert [s for _, s in open_sets.references(data, "sleep_abp")["p101"]["premature"]] == ["V"]
    assert "Asystole" not in (data / "icu_alarms" / "702.hea").read_text()


def test_it_makes_the_references_that_the_tests_were_written_for(
    data, fetch, tmp_path, monkeypatch
):
    served, wanted = tmp_path / "served" / fetch_data.ALARMS, {"113", "702"}
    served.mkdir(parents=True)
    for file in (data / "icu_alarms" / f"{name}.{e}" for name in wanted for e in ("hea", "mat")):
        shutil.copy(file, served)
    (served / "RECORDS").write_text("\n".join(wanted))
    names = [one for one in fetch_data.RECORDS["icu_alarms"].split() if one[:3] in wanted]
    monkeypatch.setitem(fetch_data.RECORDS, "icu_alarms", " ".join(names))
    assert fetch("icu_alarms").exit_code == 0
    made = json.loads((tmp_path / "data" / "reference" / "icu_alarms.json").read_text())
    for name in wanted:
        known = open_sets.references(data, "icu_alarms")[name]
        assert f1(made[name]["r_peaks"], known["r_peaks"]) > 0.99
        assert len({*map(tuple, made[name]["exclude"])} ^ {*map(tuple, known["exclude"])}) <= 2
