"""In a browser: working through a cohort, while its store changes."""

import json

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

import bsdtw_dask
from tests.helpers import wait_until
from tests.ui.viewing import (
    choose,
    click,
    listed,
    pick,
    press,
    request,
    script,
    serving,
    settle,
    shows,
    visit,
)

ALL = ["369", "69", "broken", "dead", "fast", "low"]


def test_an_exact_name_wins(server, page):
    visit(page, server, "recording=low")
    press(page, "/", "69", Keys.ENTER)
    assert page["#name"].text == "69"
    wait_until(lambda: listed(page) == ["69", "369"])


def test_each_recording_has_its_marks(server, page):
    visit(page, server, "recording=broken")
    wait_until(lambda: listed(page) == ALL)
    rows = page.texts("#recordings li")
    assert rows[2:4] == ["broken ✖ failed", "dead ⚠ 0% usable"]
    assert rows[5].startswith("low ◆1 ")
    assert "does not begin as an EDF" in page["#warnings"].text


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ("warnings=on", ["dead", "fast"]),
        ("failed=on", ["broken"]),
        ("episodes=hypotension", ["low"]),
        ("episodes=any&column=unit&value=a", ["low"]),
        ("usable=50", ["dead"]),
        ("column=age&value=>=90", ["369", "low"]),
        ("value=B", ["69", "fast"]),
        ("sort=metadata:age", ["fast", "69", "369", "low", "broken", "dead"]),
        ("sort=metadata:age&reversed=on", ["low", "369", "69", "fast", "broken", "dead"]),
        ("sort=warnings", ["fast", "dead", "369", "69", "broken", "low"]),
        ("sort=failed", ["broken", "369", "69", "dead", "fast", "low"]),
        ("sort=episodes&search=l", ["low"]),
        ("sort=usable&search=d", ["dead"]),
        ("reversed=on", ALL[::-1]),
        ("search=69&warnings=on", ["69"]),
    ],
)
def test_sorting_and_filtering(server, query, names):
    rows = json.loads(request(server, f"/recordings?{query}").body)["rows"]
    assert [row["name"] for row in rows] == names


def test_the_keys_keep_to_the_filter_and_say_whom_they_enter(server, page):
    visit(page, server, "recording=69")
    click(page, "#sorting summary")
    Select(page["#sort"]).select_by_visible_text("age")
    Select(page["#column"]).select_by_visible_text("unit")
    page["[name=value]"].send_keys("a\n")
    wait_until(lambda: listed(page) == ["369", "low"])
    assert page["#count"].text == "2 of 6 recordings"
    press(page, "n")
    assert (page["#name"].text, page["#notice"].text) == ("369", "Another patient: 369")
    press(page, "e")
    assert (page["#name"].text, page["#notice"].text) == ("low", "Another patient: low")
    press(page, "E")
    assert page["#error"].text == "There is no earlier episode among the recordings in the list"
    page.driver.back()
    wait_until(lambda: page["#name"].text == "369")
    shows(page, "0:00:2")
    assert page["#error"].text == ""


def test_a_reviewer_picks_up_where_they_stopped(ward, page):
    with serving(ward) as server:
        visit(page, server, "unreviewed=on")
        for name in ALL[:3]:
            assert page["#name"].text == name
            press(page, "r")
            press(page, "n")
    with serving(ward) as server:
        visit(page, server, "unreviewed=on")
        assert page["#name"].text == "dead"
        shows(page, "3 of 6 recordings, 3 reviewed", "#count")
        click(page, "[name=unreviewed]")
        pick(page, "69")
        assert "✓" in page["[aria-current=true]"].text
        press(page, "r")
    reviewed = bsdtw_dask.query(ward, "select recording from recordings where reviewed order by 1")
    assert reviewed.recording.tolist() == ["369", "broken"]


def test_an_edit_that_changes_the_order_skips_nobody(server, page):
    visit(page, server, "sort=warnings&recording=dead")
    press(page, "0")
    choose(page, 0, 1, stop=59)
    press(page, "x")
    assert page["#warnings"].text == ""
    while page["#name"].text == "dead" and not page["#error"].text:
        press(page, "n")
    assert page["#name"].text == "369"


def test_what_a_channel_is_taken_as_does_not_carry_over(server, page):
    signals = "place.about.channels.map(channel => channel.signal)"
    visit(page, server, "recording=369")
    click(page, "#options summary")
    Select(page["#channel"]).select_by_value("II")
    settle(page)
    Select(page["#signal"]).select_by_value("ppg")
    settle(page)
    assert script(page, signals) == ["ppg", "ppg"]
    pick(page, "69")
    assert script(page, signals) == [None, "ppg"]
    assert [page[name].get_property("value") for name in ("#channel", "#signal")] == ["", ""]


@pytest.mark.parametrize("make", [bsdtw_dask.run, bsdtw_dask.ingest])
def test_the_open_viewer_follows_a_run_and_a_removal(make, ward_files, tmp_path, page):
    make(ward_files / "69.npz", store := tmp_path / "r.zarr")
    with serving(store) as server:
        visit(page, server, "recording=369")
        assert "There is no recording 369" in page["#error"].text
        make([ward_files / "69.npz", ward_files / "369.npz"], store)
        shows(page, "The store has changed: 1 recording added", "#notice")
        shows(page, "of 0:01:00")
        assert (page["#error"].text, listed(page)) == ("", ["369", "69"])
        bsdtw_dask.remove(store, recording="369")
        shows(page, "369 was removed from the store", "#notice")
        wait_until(lambda: listed(page) == ["69"])
        assert not page["#lanes"].is_displayed()
        press(page, "n")
        assert (page["#name"].text, page["#error"].text) == ("69", "")


def test_two_stores_keep_their_patients_apart(ward, ward_files, tmp_path):
    bsdtw_dask.run(ward_files / "69.npz", other := tmp_path / "other.zarr")
    with serving(ward, other) as server:
        bsdtw_dask.remove(ward, recording="69")
        assert request(server, "/overview?recording=69").status == 400
        seen = json.loads(request(server, "/overview?recording=69+(2)").body)["seen"]
        request(server, f"/edit?recording=69+(2)&action=review&seen={seen}", b"")
    assert [len(bsdtw_dask.edit(store)) for store in (ward, other)] == [0, 1]
