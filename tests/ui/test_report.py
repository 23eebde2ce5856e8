import re

import numpy as np
import pytest

import bsdtw_dask
from benchmarks.queries import write_store
from tests.helpers import write_recordings

HOSTILE = "</script><img src=x onerror=alert(1)>"


def test_the_report_in_a_browser(bsdtw, tmp_path, page):
    files = write_recordings(tmp_path / "files", 30, seconds=20)
    (files / "broken.edf").write_text("nonsense")
    np.savez(files / "<b>dead.npz", fs=50, PLETH=np.zeros(1000))
    (tmp_path / "s.csv").write_text(f"subject,ward,<i>\nr000,{HOSTILE},1\n")
    bsdtw("run", files, "-o", tmp_path / "r.zarr", "--metadata", tmp_path / "s.csv", status=1)
    bsdtw_dask.report(tmp_path / "r.zarr", tmp_path / "a.html")
    assert not re.search(r"(src|href)=\"(?!data:)", (tmp_path / "a.html").read_text())

    page.driver.get((tmp_path / "a.html").as_uri())
    names = "#recordings td:first-child"
    assert page.texts(names)[:2] == ["broken", "<b>dead"]
    assert page["#count"].text == "1 to 25 of 32"
    assert len(page.texts(".strip")) == 7
    assert len(page.texts(".strip .systolic_peak circle")) > 60
    assert page.texts(".strip .unusable")
    assert len(page.texts(".template")) == 12
    assert "boosted" in page["#settings"].text
    for _ in range(2):
        page["#recordings th:nth-child(7)"].click()
    assert page.texts(names)[:2] == ["r029", "r028"]
    page["#next"].click()
    assert len(page.texts(names)) == 7
    page["#filter"].send_keys("onerror")
    assert HOSTILE in page.texts("#recordings td")
    assert page.texts("img, b") == []


def test_it_stays_small_for_ten_thousand_recordings(tmp_path, monkeypatch, page):
    monkeypatch.setattr("benchmarks.queries.BEATS_EACH", 20)
    write_store(tmp_path / "r.zarr", 10_000)
    bsdtw_dask.report(tmp_path / "r.zarr", tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 1.5e6
    page.driver.get((tmp_path / "a.html").as_uri())
    assert page["#count"].text == "1 to 25 of 10000"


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
