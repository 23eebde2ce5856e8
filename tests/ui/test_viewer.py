import http.client
import io
import json
import threading

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.support.select import Select

import bsdtw_dask
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.storage import signals
from bsdtw_dask.ui import viewer
from bsdtw_dask.ui.library import Library
from tests.helpers import wait_until, write_recordings


@pytest.fixture
def library():
    return Library()


@pytest.fixture
def server(library):
    with viewer.Viewer(library, 0, {"live": False}) as started:
        threading.Thread(target=started.serve_forever, args=[0.02], daemon=True).start()
        yield started
        started.shutdown()


def request(server, path, body=None, **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(
        "GET" if body is None else "POST",
        path,
        body,
        {n.replace("_", "-"): v for n, v in headers.items()},
    )
    response = connection.getresponse()
    return response.status, response.read()


def shows(page, text):
    return wait_until(lambda: text in page["#position"].text, 60)


def test_moving_through_a_results_store(library, server, results, page):
    library.add(str(results))
    page.driver.get(server.url)
    shows(page, "0:00:00 of 0:15:00; PPG at 125 Hz")
    assert len(page.texts("#waveform .onset circle")) > 8
    assert len(page.texts("#trend circle")) > 500
    for button, time in [("#forward", "0:00:10"), ("#forward", "0:00:20"), ("#back", "0:00:10")]:
        page[button].click()
        shows(page, f"{time} of")
    page["#play"].click()
    wait_until(lambda: not page["#position"].text.startswith("0:00:10"))
    page["#pause"].click()
    assert page["#play"].is_enabled()

    Select(page["#recording"]).select_by_visible_text("subject08")
    shows(page, "ABP")
    assert page.texts("#beats th")[3:] == ["SBP (mmHg)", "DBP (mmHg)", "MAP (mmHg)"]
    assert 110 < float(page.texts("#beats td:nth-child(4)")[2]) < 130
    page["#jump"].send_keys("7:25\n")
    shows(page, "0:07:25 of")
    assert len(page.texts("#waveform .unusable")) == 1

    status, body = request(server, "/" + page["#download"].get_dom_attribute("href"))
    assert (status, pd.read_csv(io.BytesIO(body)).shape) == (
        200,
        (bsdtw_dask.select_beats(results, recording="subject08").sizes["beat"], 20 + 865),
    )


def test_uploading_a_file_that_needs_a_rate(server, tmp_path, page):
    np.savetxt(tmp_path / "<b>mine.csv", bsdtw_dask.simulate(30, 100, signal="abp").samples)
    page.driver.get(server.url)
    page["#upload"].send_keys(str(tmp_path / "<b>mine.csv"))
    wait_until(lambda: "enter its rate" in page["#message"].text)
    page["#fs"].send_keys("100\t")
    shows(page, "PPG at 100 Hz")
    Select(page["#signal"]).select_by_value("abp")
    shows(page, "0:00:30; ABP")
    assert page.texts("#recording option") == ["<b>mine.csv"]
    assert len(page.texts("#waveform .dicrotic_notch circle")) > 9


def test_a_live_source_is_followed(library, server, tmp_path, page):
    lines = [f"{value}\n" for value in bsdtw_dask.simulate(40, 50).samples]
    (file := tmp_path / "live.txt").write_text("".join(lines[:1000]))
    library.add_live(file, 50, Selection())
    server.defaults["live"] = True
    page.driver.get(server.url)
    shows(page, "0:00:10 of 0:00:20 so far")
    with file.open("a") as stream:
        stream.writelines(lines[1000:])
    shows(page, "0:00:30 of 0:00:40 so far")
    assert len(page.texts("#waveform .systolic_peak circle")) > 9
    file.write_text("")
    wait_until(lambda: "cut short" in page["#message"].text)


def test_a_long_recording_is_read_only_where_it_is_shown(library, server, tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "CHUNK", 50_000)
    files = write_recordings(tmp_path / "files", 1, seconds=12 * 3600, fs=25)
    bsdtw_dask.ingest(files, tmp_path / "c.zarr")
    chunks, read = [], signals.read_chunk
    monkeypatch.setattr(
        signals, "read_chunk", lambda *given: chunks.append(given[2]) or read(*given)
    )
    library.add(str(tmp_path / "c.zarr"))
    frame = json.loads(request(server, "/frame?start=29995")[1])
    assert len(set(chunks) - {0}) <= 2, "the first chunk settles the polarity"
    times = bsdtw_dask.detect(np.load(files / "r000.npz")["PLETH"], 25).time.values
    assert [row[0] for row in frame["rows"]] == [
        f"{time:.3f}" for time in times if 29995 <= time < 30005
    ]


def test_it_answers_only_its_own_page_and_limits_uploads(server, tmp_path):
    assert server.server_address[0] == "127.0.0.1"
    assert request(server, "/", Host="example.invalid")[0] == 403
    assert request(server, "/upload?name=a.csv", b"1", Origin="http://example.invalid")[0] == 403
    assert (
        request(server, "/upload?name=a.csv", b"", Content_Length=str(viewer.LARGEST_UPLOAD + 1))[0]
        == 413
    )
    assert request(server, "/frame?start=nan")[0] == 400
    assert request(server, "/../zarr.json")[0] == 404
    assert json.loads(request(server, "/upload?name=../../a.csv", b"1\n2\n")[1])["name"] == "a.csv"
