import http.client
import io
import json
import shutil
import threading

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.select import Select

import bsdtw_dask
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.storage.signals import array_reader
from bsdtw_dask.ui.viewer import server as viewer
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.requests import Request
from tests.analysis.episodes import scenes
from tests.helpers import use_chunks_of, wait_until, write_recordings
from tests.privacy.strangers import statuses


@pytest.fixture
def recording_list():
    return RecordingList()


@pytest.fixture
def server(recording_list):
    with viewer.Viewer(recording_list, 0, {"live": False}) as started:
        threading.Thread(target=started.serve_forever, args=[0.02], daemon=True).start()
        yield started
        started.shutdown()


def request(server, path, body=None, **headers):
    headers = {"Cookie": f"other={{1}}; {server.cookie}={server.token}"} | headers
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(
        "GET" if body is None else "POST",
        path,
        body,
        {n.replace("_", "-"): v for n, v in headers.items()},
    )
    response = connection.getresponse()
    return response.status, response.read()


def shows(page, text, where="#position"):
    return wait_until(lambda: text in page[where].text)


def drawn(page, name, column, figure="lanes"):
    """A column of one of Bokeh's data sources."""
    script = (
        "return place.about && Array.from(model(arguments[0], arguments[1]).data[arguments[2]])"
    )
    return np.array(page.driver.execute_script(script, figure, name, column) or [], float)


def press(page, *keys):
    ActionChains(page.driver).send_keys(*keys).perform()


def pointing(page, lane, time):
    """The mouse, over a channel at so many seconds."""
    x, y = page.driver.execute_script(
        "const panel = Bokeh.index.find_one(documents.lanes.roots()[0].children[arguments[0]]);"
        "const box = panel.el.getBoundingClientRect();"
        "return [box.left + panel.frame.x_scale.compute(toAxis(arguments[1])), box.top + 40]",
        lane,
        time,
    )
    actions = ActionChains(page.driver, duration=0)
    actions.w3c_actions.pointer_action.move_to_location(round(x), round(y))
    actions.w3c_actions.key_action.pause()
    return actions


def place(page):
    return page.driver.execute_script("return [place.start, place.seconds]")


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
    wait_until(lambda: place(page) == [100, 20])
    ActionChains(page.driver).scroll_from_origin(
        ScrollOrigin(page["#lanes"], 0, 0), 0, -300
    ).perform()
    start, seconds = wait_until(lambda: place(page)[1] < 19 and place(page))
    pointing(page, 2, start + 0.8 * seconds).click_and_hold().move_by_offset(-99, 0).move_by_offset(
        -99, 0
    ).release().perform()
    wait_until(lambda: place(page)[0] > start + 1)
    page["#overview"].click()
    wait_until(lambda: 130 < place(page)[0] < 165)
    page["#jump"].send_keys("3:05\n")
    wait_until(lambda: "start=185.00" in page.driver.current_url)
    page.driver.refresh()
    shows(page, "0:03:05 of")

    status, body = request(server, "/" + page["#download"].get_dom_attribute("href"))
    count = bsdtw_dask.select_beats(icu, recording="113", channel="PLETH").sizes["beat"]
    assert (status, pd.read_csv(io.BytesIO(body)).shape) == (200, (count, 22 + 865))


def test_one_key_goes_through_the_doubts(recording_list, server, icu, page):
    recording_list.add(str(icu))
    page.driver.get(server.url)
    shows(page, "ABP: hardly any of it is usable", "#message")
    seen, where = [], "return place.chosen && [place.about.name, place.chosen.time]"
    while page["#name"].text != "135":
        press(page, "n")
        seen.append(
            wait_until(
                lambda: (now := page.driver.execute_script(where)) not in [*seen, None] and now
            )
        )
    assert seen == sorted(seen)
    assert {name for name, _ in seen} >= {"100", "135"}
    press(page, "p")
    wait_until(lambda: page["#name"].text != "135")

    press(page, "/", "13")
    wait_until(lambda: [text.split()[0] for text in page.texts("#recordings li")] == ["113", "135"])


def test_editing_on_the_page(recording_list, server, icu, tmp_path, page):
    recording_list.add(str(store := shutil.copytree(icu, tmp_path / "r.zarr")))
    chosen = {"recording": "113", "channel": "PLETH", "start": 30, "stop": 40}
    old = bsdtw_dask.select_beats(store, **chosen)
    page.driver.get(server.url + "#recording=113&start=30&seconds=10")
    shows(page, "0:00:30 of")
    pointing(page, 2, float(old.systolic_peak[3])).click().perform()
    shows(page, "PLETH: Usable", "#verdict")
    page["#note"].send_keys("<b>odd\n")
    press(page, "d")
    shows(page, "No beat here", "#verdict")
    assert bsdtw_dask.select_beats(store, **chosen).sizes["beat"] == old.sizes["beat"] - 1
    press(page, "a")
    shows(page, "PLETH: Usable", "#verdict")
    np.testing.assert_allclose(bsdtw_dask.select_beats(store, **chosen).time, old.time, atol=0.02)

    pointing(page, 2, 38).key_down(Keys.SHIFT).click().key_up(Keys.SHIFT).perform()
    shows(page, " s from 0:00:3", "#verdict")
    press(page, "x")
    shows(page, "exclude PLETH", "#edits")
    assert drawn(page, "lane2.excluded", "b") == pytest.approx([38_000], abs=50)
    pointing(page, 2, float(old.time[6])).click().perform()
    shows(page, "a reviewer excluded", "#verdict")
    press(page, "u")
    shows(page, "PLETH: Usable", "#verdict")
    assert bsdtw_dask.edit(store)[["action", "note"]].values.tolist() == [
        ["delete", "<b>odd"],
        ["add", ""],
    ]
    assert page.texts("b") == []


def test_every_route_needs_the_token(recording_list, server, results):
    recording_list.add(str(results))
    bare, pages = server.url.partition("token=")[0], ["", "bokeh.js", "features.csv", "nothing"]
    urls = [bare + way + page for way in ("", "token=a/") for page in (*pages, *viewer.JSON_ROUTES)]
    assert set(statuses(*urls, Cookie=f"{server.cookie}=guess")) == {403}
    assert statuses(f"{bare}upload?name=a.csv", f"{bare}edit", method="POST") == [403, 403]
    assert statuses(server.url, f"{server.url}recordings") == [200, 200]


def test_an_edit_needs_this_viewers_own_page(recording_list, server, results, tmp_path):
    recording_list.add(str(store := shutil.copytree(results, tmp_path / "r.zarr")))
    route = "/edit?action=exclude&start=1&stop=2"
    assert request(server, "/token=earlier" + route, b"")[0] == 403
    assert request(server, route, b"", Origin="http://127.0.0.1:1")[0] == 403
    assert request(server, route)[0] == 404
    assert bsdtw_dask.edit(store).empty
    assert request(server, f"/token={server.token}{route}", b"", Cookie="")[0] == 200
    assert len(bsdtw_dask.edit(store)) == 1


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


def test_episodes_and_the_monitors_numerics(bsdtw, recording_list, server, tmp_path, page):
    (files := tmp_path / "files").mkdir()
    line = scenes.channels(200)["ABP"]
    np.savez(files / "a.npz", fs=125, ABP=scenes.decaying(scenes.held(line, 20, 30, 300), 60, 70))
    np.savez(files / "b.npz", fs=125, ABP=scenes.lowered(line, 100, 200, 55))
    readings = {"time": [4, 150], "HR": [71, 0], "NBP Sys": [118, 80], "SpO2": [97, 96]}
    pd.DataFrame(readings).to_csv(files / "a_numerics.csv", index=False)
    bsdtw("run", files, "-o", tmp_path / "r.zarr")
    recording_list.add(str(tmp_path / "r.zarr"))
    page.driver.get(server.url + "#recording=a")
    shows(page, "readings: HR, NBP Sys", "#numerics")
    assert drawn(page, "episodes", "kind", "overview").tolist() == [1, 0]
    assert drawn(page, "pressure.numerics", "y", "overview").tolist() == [118, 80]
    wait_until(lambda: drawn(page, "rate.numerics", "y").tolist() == [71])
    for key, text in (("e", "no_pulse, down to 20"), ("e", "hypotension"), ("E", "no_pulse")):
        press(page, key)
        shows(page, text, "#verdict")
    press(page, "x")
    wait_until(lambda: drawn(page, "episodes", "kind", "overview").tolist() == [1])


def test_uploading_a_file_that_needs_a_rate(server, tmp_path, page):
    np.savetxt(tmp_path / "<b>mine.csv", bsdtw_dask.simulate(30, 100, signal="abp").samples)
    page.driver.get(server.url)
    page["#options summary"].click()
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
    (track,) = recording_list.tracks(0, None)
    if not stored:
        next(tmp_path.rglob("outline")).unlink()
    for seconds in 4.0 ** np.arange(10):
        first, step, values = track.curve(49_382 - seconds, 49_383 + seconds, 6000)
        assert first + step * np.nanargmax(values) == pytest.approx(1_234_567 / 25, abs=2 * step)
        assert (np.nanmax(values), len(values) < 12_500) == (99, True)
    assert np.isnan(values).mean() == pytest.approx(1 / 22.5, abs=0.002)
    monkeypatch.delattr(array_reader, "read_chunk")
    assert np.nanmax(recording_list.tracks(0, None)[0].curve(0, 90_000, 6000)[2]) == 99


def test_a_long_recording_is_read_only_where_it_is_shown(recording_list, tmp_path, monkeypatch):
    use_chunks_of(monkeypatch, 50_000)
    files = write_recordings(tmp_path / "files", 1, seconds=12 * 3600, fs=25)
    bsdtw_dask.ingest(files, tmp_path / "c.zarr")
    chunks, read = [], array_reader.read_chunk
    monkeypatch.setattr(
        array_reader, "read_chunk", lambda *given: chunks.append(given[2]) or read(*given)
    )
    recording_list.add(str(tmp_path / "c.zarr"))
    (lane,) = Request(recording_list, {"start": "29995", "stop": "30005"}).stretch()["lanes"]
    assert len(set(chunks) - {0}) <= 2, "the first chunk settles the polarity"
    times = bsdtw_dask.detect(np.load(files / "r000.npz")["PLETH"], 25).time.values
    shown = [[time for time in some if 29995 <= time < 30005] for some in (lane["beats"], times)]
    assert shown[0] == shown[1] != []


def test_it_answers_only_its_own_page_and_limits_uploads(server, tmp_path):
    assert server.server_address[0] == "127.0.0.1"
    assert request(server, "/", Host="example.invalid")[0] == 403
    assert request(server, "/upload?name=a.csv", b"1", Origin="http://example.invalid")[0] == 403
    assert (
        request(server, "/upload?name=a.csv", b"", Content_Length=str(viewer.LARGEST_UPLOAD + 1))[0]
        == 413
    )
    assert request(server, "/stretch?start=nan")[0] == 400
    assert request(server, "/../zarr.json")[0] == 404
    assert json.loads(request(server, "/upload?name=../../a.csv", b"1\n2\n")[1])["name"] == "a.csv"
