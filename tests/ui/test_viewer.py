import io
import json

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.select import Select

import bsdtw_dask
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.recording import DAY
from bsdtw_dask.storage.signals import array_reader
from bsdtw_dask.ui.viewer import server as viewer
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.requests import Request
from bsdtw_dask.ui.viewer.times import seconds_at
from tests.analysis.episodes import scenes
from tests.helpers import use_chunks_of, wait_until, write_recordings
from tests.privacy.strangers import statuses
from tests.ui.conftest import window_of
from tests.ui.viewing import (
    choose,
    drawn,
    pointing,
    press,
    request,
    script,
    serving,
    settle,
    shows,
    view,
    visit,
)


@pytest.fixture
def server():
    with serving() as started:
        yield started


@pytest.fixture
def recording_list(server):
    return server.recording_list


def test_moving_about_in_icu_recordings(recording_list, server, icu, page):
    recording_list.add(str(icu))
    page.driver.get(server.url + "#recording=113&start=100&seconds=10")
    shows(page, "0:01:40 of 0:05:")
    channels = page.driver.execute_script("return place.about.channels.map(c => [c.name, c.units])")
    assert channels == [["II", "mV"], ["V", "mV"], ["PLETH", "NU"], ["ABP", "mmHg"]]
    wait_until(lambda: len(drawn(page, "lane0.curve", "y")) > 1000)
    beats = bsdtw_dask.select_beats(icu, recording="113", channel="ABP", start=100, stop=110)
    assert np.isin((1000 * beats.onset).round(3), drawn(page, "lane3.marks", "x").round(3)).all()
    assert np.nanmedian(drawn(page, "course3", "sbp", "overview")) == pytest.approx(
        beats.sbp.median(), abs=15
    )

    pointing(page, 3, float(beats.systolic_peak[3])).click().perform()
    shows(page, "ABP: Usable", "#verdict")
    assert f"{float(beats.sbp[3]):.3f} mmHg" in page.texts("#values td")
    assert len(drawn(page, "template", "y", "shape")) == 40
    press(page, ".")
    shows(page, f"{float(beats.time[4]):.3f} s", "#values")

    press(page, Keys.ARROW_RIGHT, Keys.ARROW_DOWN)
    wait_until(lambda: view(page) == [100, 20])
    ActionChains(page.driver).scroll_from_origin(
        ScrollOrigin(page["#lanes"], 0, 30), 0, -300
    ).perform()
    start, seconds = wait_until(lambda: view(page)[1] < 19 and view(page))
    pointing(page, 2, start + 0.8 * seconds).click_and_hold().move_by_offset(-99, 0).move_by_offset(
        -99, 0
    ).release().perform()
    wait_until(lambda: view(page)[0] > start + 1)
    page["#overview"].click()
    wait_until(lambda: 130 < view(page)[0] < 165)
    script(page, "go(place.start, 10)")
    page["#jump"].send_keys("3:05\n")
    wait_until(lambda: "start=180.00" in page.driver.current_url)
    page.driver.refresh()
    shows(page, "0:03:00 of")
    settle(page)

    features = request(server, page["#download"].get_dom_attribute("href")).body
    count = bsdtw_dask.select_beats(icu, recording="113", channel="PLETH").sizes["beat"]
    assert pd.read_csv(io.BytesIO(features)).shape == (count, 22 + 865)


def test_one_key_goes_through_the_doubts(recording_list, server, icu, page):
    recording_list.add(str(icu))
    visit(page, server)
    assert "ABP: hardly any of it is usable" in page["#warnings"].text
    seen = []
    while page["#name"].text != "135":
        press(page, "n")
        seen.append(tuple(script(page, "[place.recording, place.chosen?.start ?? 0]")))
    assert seen == sorted(set(seen))
    assert {name for name, _ in seen} >= {"100", "135"}
    press(page, "p")
    assert page["#name"].text != "135"


def test_every_route_needs_the_token(recording_list, server, results):
    recording_list.add(str(results))
    bare, pages = server.url.partition("token=")[0], ["", "bokeh.js", "features.csv", "nothing"]
    urls = [bare + way + page for way in ("", "token=a/") for page in (*pages, *viewer.JSON_ROUTES)]
    assert set(statuses(*urls, Cookie=f"{server.cookie}=guess")) == {403}
    assert statuses(f"{bare}upload?name=a.csv", f"{bare}edit", method="POST") == [403, 403]
    assert statuses(server.url, f"{server.url}recordings") == [200, 200]


def test_an_edit_needs_this_viewers_own_page(recording_list, server, ward):
    recording_list.add(str(ward))
    seen = json.loads(request(server, "/overview?recording=69").body)["seen"]
    route = f"/edit?recording=69&action=review&seen={seen}"
    assert request(server, "/token=earlier" + route, b"").status == 403
    assert request(server, route, b"", Origin="http://127.0.0.1:1").status == 403
    assert request(server, route).status == 404
    assert bsdtw_dask.edit(ward).empty
    assert request(server, f"/token={server.token}{route}", b"", Cookie="").status == 200
    assert len(bsdtw_dask.edit(ward)) == 1


def test_the_first_visit_sets_a_cookie_for_bookmarks(recording_list, server, results, page):
    recording_list.add(str(results))
    page.driver.get(bare := server.url.partition("token=")[0])
    assert "open the address" in page["body"].text
    page.driver.get(server.opening_page().as_uri())
    wait_until(lambda: page.driver.current_url.startswith(f"{bare}#recording=subject01"))
    for bookmark in (bare, f"{bare}token=earlier/"):
        page.driver.get("about:blank")
        page.driver.get(f"{bookmark}#recording=subject03")
        wait_until(lambda: page.driver.current_url.startswith(f"{bare}#recording=subject03&"))
    page.driver.refresh()
    wait_until(lambda: len(drawn(page, "lane0.curve", "y")))


def test_clock_time(recording_list, server, results, page):
    recording_list.add(str(results))
    page.driver.get(server.url + "#recording=subject03&start=445")
    shows(page, "0:07:25 of 0:15:00, at 2024-03-14 10:07:25")
    press(page, " ")
    shows(page, "0:07:26")


@pytest.mark.parametrize(
    "text", ["23:30:00", "23:30", "2024-03-14 23:30", "14.03.2024 23:30", "300"]
)
def test_a_time_is_read_as_the_axis_shows_it_and_centred(recording_list, server, ward, page, text):
    recording_list.add(str(ward))
    visit(page, server, "recording=low")
    page["#jump"].send_keys(f"{text}\n")
    settle(page)
    assert view(page) == [295, 10]
    assert drawn(page, "lane0.chosen", "a").tolist() == [
        pd.Timestamp("2024-03-14 23:30").value / 1e6
    ]


@pytest.mark.parametrize(
    ("text", "start", "seconds"),
    [
        ("00:10", "2024-03-14T23:00:00", DAY + 4200),
        ("2024-03-15", "2024-03-14T23:00:00", 3600),
        ("03/04/2024 10:00", "2024-04-03T09:00:00", 3600),
        ("3:05", "", DAY + 3 * 3600 + 300),
        ("day 1 3:05:02.5", "", 3 * 3600 + 302.5),
        ("49:00:00", "", 49 * 3600),
    ],
)
def test_of_several_days_the_one_in_view_is_meant(text, start, seconds):
    assert seconds_at(text, start, 3 * DAY, near=DAY + 3600) == seconds


@pytest.mark.parametrize("text", ["0:03:05", "2024-03-15 23:01", "23:01+01:00", "soon", "", "601"])
def test_a_time_outside_the_recording_is_refused(text):
    with pytest.raises(bsdtw_dask.InputError, match="from 2024-03-14 23:00:00 to 2024-03-14 23:10"):
        seconds_at(text, "2024-03-14T23:00:00", 600, 0)


def test_a_click_anywhere_in_a_beat_chooses_it(recording_list, server, ward, page):
    recording_list.add(str(ward))
    beats = bsdtw_dask.select_beats(ward, recording="369")
    visit(page, server, "recording=369&seconds=5")
    for time in (beats.onset[2] + 0.03, beats.end[2] - 0.03):
        choose(page, 1, time)
        assert script(page, "place.chosen.beat.time") == beats.time[2]
    press(page, Keys.PAGE_DOWN, Keys.PAGE_DOWN, ",")
    assert view(page) == [10, 5]
    assert script(page, "place.chosen.beat.time") == beats.time[beats.time < 12.5][-1]


def test_a_download_is_of_the_chosen_lane(recording_list, server, ward, page):
    recording_list.add(str(ward))
    visit(page, server, "recording=low")
    for lane, channel in enumerate(script(page, "place.about.channels.map(one => one.name)")):
        choose(page, lane, 5)
        assert page["#download"].text.endswith(channel)
        answer = request(server, page["#download"].get_dom_attribute("href"))
        assert answer.getheader("Content-Disposition").endswith(f"low_{channel}_features.csv")
        times = bsdtw_dask.select_beats(ward, recording="low", channel=channel).time
        np.testing.assert_allclose(pd.read_csv(io.BytesIO(answer.body)).time, times)


def test_going_through_episodes(bsdtw, recording_list, server, tmp_path, page):
    (files := tmp_path / "files").mkdir()
    line = scenes.channels(200)["ABP"]
    np.savez(files / "a.npz", fs=125, ABP=scenes.decaying(scenes.held(line, 20, 30, 300), 60, 70))
    np.savez(files / "b.npz", fs=125, ABP=scenes.lowered(line, 100, 200, 55))
    bsdtw("run", files, "-o", tmp_path / "r.zarr")
    recording_list.add(str(tmp_path / "r.zarr"))
    visit(page, server, "recording=a")
    assert drawn(page, "episodes", "row", "overview").tolist() == [1, 0]
    for key, text in (("e", "no_pulse, down to 20"), ("e", "hypotension"), ("E", "no_pulse")):
        press(page, key)
        assert text in page["#verdict"].text
    press(page, "x")
    assert script(page, "place.about.episodes.kinds") == ["sensor_fault"]


def test_the_monitors_numerics_beside_an_arterial_line(recording_list, server, ward, page):
    recording_list.add(str(ward))
    visit(page, server, "recording=low")
    lane = script(page, "place.about.channels.findIndex(one => one.name === 'ABP')")
    readings = script(page, f"model('lanes', 'lane{lane}.numerics').data")
    assert (readings["name"], readings["y"]) == (["NBP Sys", "NBP Dia"], [190, 20])
    assert len(set(readings["marker"])) == 2
    low, high = (script(page, f"model('lanes', 'lane{lane}.range').{n}") for n in ("start", "end"))
    assert low < 20 < 190 < high
    assert drawn(page, "rate.numerics", "y", "rates").tolist() == [71]

    keys = "[...byId('legend').querySelectorAll('b')].map(b => [b.textContent, b.style.color])"
    keys, legend = list(map(tuple, script(page, keys))), page["#legend"].text
    assert len(set(keys)) == len(keys)
    coloured = [colour for _, colour in keys if colour != "rgb(29, 35, 41)"]
    assert len(set(coloured)) == len(coloured)
    assert all(name in legend for name in ("monitor's CVP", "PLETH", "ABP", "episode", "excluded"))


@pytest.mark.parametrize("leads", [2, 12])
def test_an_episode_and_the_axis_are_in_view_on_a_small_screen(tmp_path, page, leads):
    both = scenes.channels(200)
    others = {f"ECG {number}": np.gradient(both["PLETH"]) for number in range(leads)}
    line = scenes.lowered(both["ABP"], 100, 200, 55)
    np.savez(tmp_path / "a.npz", fs=125, **others, PLETH=both["PLETH"], ABP=line)
    bsdtw_dask.run(tmp_path / "a.npz", tmp_path / "r.zarr")
    is_seen = """[elementOf(panels()[place.chosen.lane]), byId("rates")].every((part) => {
        const { left, top, bottom } = part.getBoundingClientRect();
        const shown = [top + 2, bottom - 2].map(y => document.elementFromPoint(left + 99, y));
        return bottom - top > 44 && shown.every(one => one?.closest("#lanes, #rates"))
            && top >= byId("lanes").offsetTop && (part.id || bottom <= byId("rates").offsetTop + 1);
    })"""
    with serving(tmp_path / "r.zarr") as server, window_of(page, 1366, 650):
        visit(page, server)
        press(page, "e")
        assert page["#verdict"].text.startswith("ABP")
        wait_until(lambda: script(page, is_seen))
        assert script(page, "document.documentElement.scrollHeight") == 650


def test_uploading_a_file_that_needs_a_rate(server, tmp_path, page):
    np.savetxt(tmp_path / "<b>mine.csv", bsdtw_dask.simulate(30, 100, signal="abp").samples)
    page.driver.get(server.url)
    assert page["#upload"].is_displayed()
    page["#upload"].send_keys(str(tmp_path / "<b>mine.csv"))
    shows(page, "enter its rate", "#message")
    page["#fs"].send_keys("100\t")
    shows(page, "of 0:00:30")
    Select(page["#signal"]).select_by_value("abp")
    wait_until(
        lambda: page.driver.execute_script("return place.about?.channels[0].signal") == "abp"
    )
    assert page.texts("#recordings li") == ["<b>mine.csv"]
    wait_until(lambda: len(drawn(page, "lane0.marks", "x")) > 45)


def test_a_live_source_is_followed(recording_list, server, tmp_path, page):
    lines = [f"{value}\n" for value in bsdtw_dask.simulate(40, 50).samples]
    (file := tmp_path / "live.txt").write_text("".join(lines[:1000]))
    recording_list.add_live(file, 50, Selection())
    server.defaults["live"] = True
    page.driver.get(server.url)
    shows(page, "0:00:10 of 0:00:20 so far")
    with file.open("a") as stream:
        stream.writelines(lines[1000:])
    shows(page, "0:00:30 of 0:00:40 so far")
    wait_until(lambda: np.nanmax(drawn(page, "lane0.marks", "x")) > 38_000)
    file.write_text("")
    shows(page, "cut short", "#message")


@pytest.mark.parametrize("stored", [True, False])
def test_no_view_loses_a_spike(recording_list, tmp_path, monkeypatch, stored):
    samples = np.tile(bsdtw_dask.simulate(600, 25).samples.round(2), 150)
    samples[1_234_567], samples[600_000:700_000] = 99, np.nan
    np.savez(tmp_path / "a.npz", fs=25, PLETH=samples)
    bsdtw_dask.ingest(tmp_path / "a.npz", tmp_path / "c.zarr")
    recording_list.add(str(tmp_path / "c.zarr"))
    _, (track,) = recording_list.tracks("a", None)
    if not stored:
        next(tmp_path.rglob("outline")).unlink()
    for seconds in 4.0 ** np.arange(10):
        first, step, values = track.curve(49_382 - seconds, 49_383 + seconds, 6000)
        assert first + step * np.nanargmax(values) == pytest.approx(1_234_567 / 25, abs=2 * step)
        assert (np.nanmax(values), len(values) < 12_500) == (99, True)
    assert np.isnan(values).mean() == pytest.approx(1 / 22.5, abs=0.002)
    monkeypatch.delattr(array_reader, "read_chunk")
    assert np.nanmax(recording_list.tracks("a", None)[1][0].curve(0, 90_000, 6000)[2]) == 99


def test_a_long_recording_is_read_only_where_it_is_shown(recording_list, tmp_path, monkeypatch):
    use_chunks_of(monkeypatch, 50_000)
    files = write_recordings(tmp_path / "files", 1, seconds=12 * 3600, fs=25)
    bsdtw_dask.ingest(files, tmp_path / "c.zarr")
    chunks, read = [], array_reader.read_chunk
    monkeypatch.setattr(
        array_reader, "read_chunk", lambda *given: chunks.append(given[2]) or read(*given)
    )
    recording_list.add(str(tmp_path / "c.zarr"))
    (lane,) = Request(
        recording_list, Query(recording="r000", start=29995, stop=30005), Query()
    ).stretch()["lanes"]
    assert len(set(chunks) - {0}) <= 2, "the first chunk settles the polarity"
    times = bsdtw_dask.detect(np.load(files / "r000.npz")["PLETH"], 25).time.values
    shown = [[time for time in some if 29995 <= time < 30005] for some in (lane["beats"], times)]
    assert shown[0] == shown[1] != []


def test_it_answers_only_its_own_page_and_limits_uploads(server, tmp_path):
    assert server.server_address[0] == "127.0.0.1"
    assert request(server, "/", Host="example.invalid").status == 403
    assert (
        request(server, "/upload?name=a.csv", b"1", Origin="http://example.invalid").status == 403
    )
    assert (
        request(
            server, "/upload?name=a.csv", b"", Content_Length=str(viewer.LARGEST_UPLOAD + 1)
        ).status
        == 413
    )
    assert request(server, "/stretch?start=nan").status == 400
    assert request(server, "/../zarr.json").status == 404
    assert (
        json.loads(request(server, "/upload?name=../../a.csv", b"1\n2\n").body)["recording"]
        == "a.csv"
    )
