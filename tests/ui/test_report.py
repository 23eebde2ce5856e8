import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask.ui.report import groups
from tests.analysis.episodes import scenes
from tests.helpers import write_recordings
from tests.ui.conftest import window_of
from tests.ui.viewing import script, settle

HOSTILE = "</script><img src=x onerror=alert(1)>"


def test_the_report_in_a_browser(bsdtw, tmp_path, page):
    files = write_recordings(tmp_path / "files", 30, seconds=20)
    (files / "broken.edf").write_text("nonsense")
    np.savez(files / "<b>dead.npz", fs=50, PLETH=np.zeros(1000))
    (tmp_path / "s.csv").write_text(f"subject,ward,<i>\nr000,{HOSTILE},1\n")
    bsdtw("run", files, "-o", tmp_path / "r.zarr", "--metadata", tmp_path / "s.csv", status=1)
    bsdtw_dask.report(tmp_path / "r.zarr", tmp_path / "a.html", with_metadata=True)
    assert not re.search(r"(src|href)=\"(?!data:)", (tmp_path / "a.html").read_text())

    page.driver.get((tmp_path / "a.html").as_uri())
    names = "#recordings td:nth-child(2)"
    assert page.texts(names)[:2] == ["broken", "<b>dead"]
    assert page["#count"].text == "1 to 25 of 32"
    assert page.texts("#recordings td:nth-child(4)")[:3] == ["failed", "unusable", "ok"]
    assert "dead" not in page["#worst"].text
    assert len(page.texts(".strip")) == 7
    assert len(page.texts(".strip .systolic_peak circle")) > 60
    assert page.texts(".strip .unusable")
    assert len(page.texts(".template")) == 12
    assert "boosted" in page["#settings"].text
    for _ in range(2):
        page["#recordings th:nth-child(6)"].click()
    assert page.texts(names)[:2] == ["r029", "r028"]
    page["#next"].click()
    assert len(page.texts(names)) == 7
    page["#filter"].send_keys("onerror")
    assert HOSTILE in page.texts("#recordings td")
    assert page.texts("img, b") == []


def test_icu_recordings_are_shown_by_kind(icu, tmp_path, page):
    bsdtw_dask.report(icu, tmp_path / "a.html")
    page.driver.get((tmp_path / "a.html").as_uri())
    assert page.texts("h2")[:5] == [
        "What needs a person",
        "Episodes",
        "Recordings, the worst first",
        "Arterial pressure",
        "PPG",
    ]
    assert "100, ABP: hardly any" in page["#warnings"].text
    assert len(page.texts("#recordings canvas")) == 6
    page["#filter"].send_keys("ABP")
    row = dict(
        zip(
            page.texts("#recordings th"),
            page.texts("#recordings tbody tr:last-child td"),
            strict=False,
        )
    )
    windows = bsdtw_dask.windows(icu).to_dataframe().set_index(["recording", "channel"])
    for name in ("sbp", "rmssd"):
        assert float(row[name]) == round(windows[name][row["recording"], "ABP"])


def test_outliers_are_judged_within_their_group(bsdtw, tmp_path, page):
    (files := tmp_path / "files").mkdir()
    rates = [60, 62, 64, 66, 68, 140, 136, 138, 140, 142, 144, 146]
    for index, rate in enumerate(rates):
        pulse = bsdtw_dask.simulate(40, 50, rate=rate, seed=index).samples
        other = {"ABP": bsdtw_dask.simulate(40, 50, rate=90, signal="abp").samples}
        np.savez(files / f"r{index}.npz", fs=50, PLETH=pulse, **(other if index == 0 else {}))
    wards = "".join(f"r{index},{'adult' if index < 6 else 'child'}\n" for index in range(12))
    (tmp_path / "s.csv").write_text("subject,ward\n" + wards)
    bsdtw("run", files, "-o", tmp_path / "r.zarr", "--metadata", tmp_path / "s.csv")
    bsdtw("report", tmp_path / "r.zarr", "-o", tmp_path / "a.html")
    page.driver.get((tmp_path / "a.html").as_uri())
    (outlier,) = page.texts("#outliers li")
    assert re.match(r"r5, PLETH: Pulse rate.* is 1[34]\d, against 6\d for ward = adult", outlier)
    assert [text.split(" ")[1] for text in page.texts("#worst figcaption")[:2]] == ["PLETH", "ABP"]
    assert "disagree" in page["#worst figcaption"].text


def test_it_leads_with_what_needs_a_person(bsdtw, tmp_path, page):
    (files := tmp_path / "files").mkdir()
    line = scenes.channels(100)["ABP"]
    for name, stop in (("brief", 56), ("long", 80)):
        np.savez(files / f"{name}.npz", fs=125, ABP=scenes.decaying(line, 50, stop))
    np.savez(files / "dead.npz", fs=125, PLETH=np.zeros(20_000))
    np.savez(files / "hasty.npz", fs=375, PLETH=bsdtw_dask.simulate(100, 125).samples)
    (files / "broken.edf").write_text("nonsense")
    assert "with no_pulse      2" in bsdtw("run", files, "-o", tmp_path / "r.zarr", status=1).stdout
    bsdtw_dask.report(tmp_path / "r.zarr", tmp_path / "a.html")
    page.driver.get((tmp_path / "a.html").as_uri())
    names = [text.split(",")[0] for text in page.texts("li strong")]
    assert names == ["broken", "long", "brief", "hasty", "dead"]
    assert re.search(
        r"3\d s; the pressure fell to 20 mmHg. Look at 0:00:49", page["#no_pulse"].text
    )
    assert len(page.texts("#pulseless .strip")) == 2
    assert page.texts("#episodes td")[:3] == ["no_pulse", "2", "2"]
    assert page.texts("#recordings tr.no_pulse .recording") == ["long", "brief"]
    page["#episodes button"].click()
    assert page["#episode-count"].text == "1 to 2 of 2"
    assert page.texts("#episode-list tbody td")[1:5] == ["long", "ABP", "no_pulse", "0:00:49"]


def test_its_commands_open_the_viewer_there(ward_files, tmp_path, page):
    shutil.copy(ward_files / "low.npz", file := tmp_path / "-it's $(low).npz")
    bsdtw_dask.run(file, store := tmp_path / "my r.zarr")
    bsdtw_dask.report(store, tmp_path / "a.html")
    assert str(tmp_path) not in (tmp_path / "a.html").read_text()
    page.driver.get((tmp_path / "a.html").as_uri())
    page["#episodes button"].click()
    page["#episode-list tbody button"].click()
    clock, command = page.texts("#episode-list td")[4], page["#episode-list code"].text
    words = [sys.executable, "-m", "bsdtw_dask", *shlex.split(command)[1:], "--no-browser"]
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as viewer:
        try:
            page.driver.get(viewer.stdout.readline().split()[4])
            settle(page)
            assert page["#name"].text == file.stem
            assert script(page, "clockAt(place.start + place.seconds / 2)") == clock
        finally:
            viewer.terminate()


def test_what_is_reviewed_or_excluded_needs_nobody(ward, tmp_path, page):
    def needing(name):
        bsdtw_dask.report(ward, tmp_path / name)
        page.driver.get((tmp_path / name).as_uri())
        return page.texts("li strong")

    assert needing("a.html") == ["broken", "fast, PLETH", "dead, PLETH"]
    actions = {"broken": "review", "dead": "exclude", "low": "exclude", "fast": "review"}
    bsdtw_dask.edit(ward, [{"recording": name, "action": one} for name, one in actions.items()])
    assert needing("b.html") == []
    assert not {"fast", "low"} & {text.split(",")[0] for text in page.texts("#worst figcaption")}
    statuses = page.texts("#recordings td:nth-child(4)")
    assert statuses == ["ok"] * 2 + ["excluded"] * 3 + ["reviewed"] * 2
    shares = {state: float(n) for n, state in re.findall(r"([\d.]+)% (\w+)", page["dl + p"].text)}
    assert shares["noise"] < 1 < 70 < shares["excluded"]


def test_the_columns_that_matter_fit_the_page(ward, tmp_path, page):
    bsdtw_dask.report(ward, tmp_path / "a.html")
    with window_of(page, 1280, 800):
        page.driver.get((tmp_path / "a.html").as_uri())
        headings = page.driver.find_elements("css selector", "#recordings th")
        fitting = {one.text for one in headings if one.rect["x"] + one.rect["width"] < 1240}
    assert fitting >= {
        "recording",
        "channel",
        "status",
        "usable %",
        "rate",
        "sbp",
        "timeline",
        "why",
    }


def test_an_ordinary_cohort_has_no_outliers():
    random = np.random.default_rng(0)
    usual = {"rate": 75, "sbp": 120, "dbp": 65}
    table = {name: random.lognormal(np.log(value), 0.12, 10_000) for name, value in usual.items()}
    table["rate"][7] *= 2.5
    members = groups.groups_of({"ward": random.choice([*"abcdef"], 10_000)}, np.ones(10_000, bool))
    found = [one.series for one in groups.outliers(table, members)]
    assert 7 in found
    assert len(found) <= 4


def test_plots_mark_each_landmark_and_shade_a_gap(results):
    ax = bsdtw_dask.plot(results, "subject02", start=445, seconds=25)
    beats = bsdtw_dask.select_beats(results, recording="subject02", start=440, stop=475)
    marks = {line.get_label(): line.get_xdata() for line in ax.lines}
    np.testing.assert_allclose(
        marks["systolic peak"], [t for t in beats.systolic_peak.values if 445 < t < 470]
    )
    (shade,) = ax.patches
    assert (shade.get_x(), shade.get_width()) == pytest.approx((450, 15), abs=1.5)

    samples = bsdtw_dask.simulate(8, 125).samples
    assert len(bsdtw_dask.plot_beats(samples, 125, bsdtw_dask.detect(samples, 125)).lines) == 6
    with pytest.raises(bsdtw_dask.InputError, match="lasts 900 s"):
        bsdtw_dask.plot(results, "subject02", start=1000)
