"""In a browser: only what the reviewer means is changed."""

import numpy as np
import pytest
from selenium.webdriver import Keys

import bsdtw_dask
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.lock import Lock
from tests.helpers import wait_until
from tests.ui.viewing import (
    choose,
    click,
    drawn,
    pick,
    press,
    request,
    script,
    serving,
    shows,
    view,
    visit,
)

ECG, PLETH = 0, 1


def beats(store, recording, channel="PLETH"):
    return bsdtw_dask.select_beats(store, recording=recording, channel=channel)


def log(store, *columns):
    return bsdtw_dask.edit(store)[list(columns or ("recording", "action", "note"))].values.tolist()


def test_adding_deleting_excluding_and_undoing(server, ward, page):
    old = beats(ward, "69")
    visit(page, server, "recording=69")
    choose(page, PLETH, old.systolic_peak[3])
    page["#note"].send_keys("<b>odd\n")
    press(page, "d")
    assert page["#verdict"].text == "PLETH: No beat here"
    np.testing.assert_array_equal(beats(ward, "69").time, np.delete(old.time.values, 3))
    press(page, "a")
    assert page["#verdict"].text == "PLETH: Usable"
    np.testing.assert_allclose(beats(ward, "69").time, old.time, atol=0.02)

    choose(page, PLETH, old.systolic_peak[5], stop=old.systolic_peak[8])
    press(page, "x")
    assert page.texts("#edits button")[0].endswith(" s), 4 beats")
    assert drawn(page, "lane1.excluded", "a") == pytest.approx([1000 * float(old.onset[5])], abs=1)
    choose(page, PLETH, old.time[6])
    assert "a reviewer excluded" in page["#verdict"].text
    press(page, "u")
    assert page["#verdict"].text == "PLETH: Usable"
    assert log(ward) == [["69", "delete", "<b>odd"], ["69", "add", ""]]
    assert page.texts("#edits b") == []


def test_two_tabs_never_undo_each_others_patient(server, ward, page):
    tab_a = page.driver.current_window_handle
    visit(page, server, "recording=69")
    press(page, ".")
    press(page, "d")
    page.driver.switch_to.new_window("tab")
    visit(page, server, "recording=69")
    press(page, "u")
    pick(page, "369")
    press(page, ".")
    page["#note"].send_keys("theirs\n")
    press(page, "d")
    page.driver.close()
    page.driver.switch_to.window(tab_a)
    shows(page, "changed elsewhere", "#notice")
    press(page, "u")
    assert page["#error"].text.startswith("Already undone")
    assert log(ward, "number", "recording", "note") == [[2, "369", "theirs"]]
    assert request(server, "/edit?recording=69&undo=2", b"").status == 409


def test_a_note_belongs_to_the_edit_that_it_was_typed_for(server, ward, page):
    visit(page, server, "recording=69")
    press(page, ".")
    press(page, "d")
    page["#note"].send_keys("a dicrotic wave")
    pick(page, "369")
    press(page, ".")
    press(page, "d")
    press(page, ".")
    page["#note"].send_keys("for nothing")
    pick(page, "fast")
    assert "“for nothing” was typed for no edit" in page["#notice"].text
    press(page, ".")
    press(page, "d")
    assert log(ward) == [
        ["69", "delete", "a dicrotic wave"],
        ["369", "delete", ""],
        ["fast", "delete", ""],
    ]


def test_a_lane_without_stored_beats_excludes_nothing(server, ward, page):
    visit(page, server, "recording=69")
    choose(page, ECG, 2, stop=5)
    press(page, "x")
    assert "II has no stored beats" in page["#error"].text
    route = (
        f"/edit?recording=69&action=exclude&start=1&stop=2&seen={script(page, 'place.about.seen')}"
    )
    assert [request(server, route + lane, b"").status for lane in ("", "&on=II")] == [400, 400]
    assert log(ward) == []
    click(page, "#all")
    assert drawn(page, "lane1.chosen", "b") == pytest.approx([5000], abs=50)
    press(page, "x")
    assert log(ward, "action", "channel") == [["exclude", ""]]


def test_deleting_twice_spares_the_neighbour(server, ward, page):
    old = beats(ward, "fast").time.values
    assert np.diff(old[8:13]).max() < 0.4
    visit(page, server, "recording=fast")
    choose(page, PLETH, old[10])
    press(page, "d", "d")
    press(page, "d")
    assert page["#error"].text == "No beat is chosen; click one"
    np.testing.assert_array_equal(beats(ward, "fast").time, np.delete(old, 10))


def test_a_beat_out_of_view_is_not_deleted(server, ward, page):
    visit(page, server, "recording=69")
    press(page, ".", Keys.PAGE_DOWN)
    press(page, "d")
    assert "out of view" in page["#error"].text
    assert log(ward) == []
    press(page, ".")
    assert page["#error"].text == ""
    assert 10 < script(page, "place.chosen.beat.time") < 20


def test_many_beats_need_a_confirmation(server, ward, page):
    count = beats(ward, "low", "ABP").sizes["beat"]
    visit(page, server, "recording=low")
    press(page, "e")
    press(page, "d")
    question, (start, seconds) = page["#question"].text, view(page)
    assert start < script(page, "place.chosen.start") < script(page, "place.chosen.stop")
    assert script(page, "place.chosen.stop") < start + seconds
    press(page, "d", Keys.ESCAPE)
    assert log(ward) == []
    press(page, "d")
    press(page, Keys.ENTER)
    lost = count - beats(ward, "low", "ABP").sizes["beat"]
    assert lost > 300
    assert question.startswith("Delete ABP 23:26:4")
    assert question.endswith(f"{lost} beats?")
    assert page.texts("#edits button")[0] == "d" + question[1:-1]


def test_a_key_that_is_pressed_ahead_edits_no_other_patient(server, ward, page):
    visit(page, server, "recording=369&start=50")
    script(page, "[...'nxr'].map(key => document.body.dispatchEvent(new KeyboardEvent('keydown', {key, bubbles: true})))")  # fmt: skip  # noqa: E501
    press(page, Keys.SHIFT)
    assert page["#name"].text == "69"
    assert "Nothing was changed" in page["#error"].text
    assert log(ward) == []


def test_an_edit_during_a_run_can_be_tried_again(server, ward, page):
    visit(page, server, "recording=69")
    press(page, ".")
    page["#note"].send_keys("kept\n")
    with Lock(Location.of(ward)):
        press(page, "d")
        assert page["#unsaved"].text.startswith("Not saved: delete PLETH at 0:00:05, “kept”, in 69")
        assert "another run is writing" in page["#unsaved"].text
    pick(page, "dead")
    assert "hardly any of it is usable" in page["#warnings"].text
    click(page, "#unsaved button")
    assert (log(ward), page["#unsaved"].text) == ([["69", "delete", "kept"]], "")


def test_an_edit_of_samples_that_have_since_changed_is_refused(tmp_path, page):
    def run(seed):
        pulse = bsdtw_dask.simulate(30, 50, seed=seed).samples
        np.savez(tmp_path / "a.npz", fs=50, PLETH=pulse)
        bsdtw_dask.run(tmp_path / "a.npz", tmp_path / "r.zarr", refresh=True)

    run(1)
    with serving(store := tmp_path / "r.zarr") as server:
        visit(page, server)
        choose(page, 0, 2, stop=5)
        with Lock(Location.of(store)):
            press(page, "x")
        run(2)
        shows(page, "1 recording changed. This one is among them", "#notice")
        assert page["#verdict"].text == "Click a beat"
        click(page, "#unsaved button")
        assert "has changed since you looked" in page["#unsaved"].text
        click(page, "#unsaved button:last-child")
    assert log(store) == []


def test_after_a_restart_an_old_tab_says_why_it_cannot_edit(ward, page):
    with serving(ward) as first:
        visit(page, first, "recording=dead")
    shows(page, "The viewer has stopped", "#error")
    with serving(ward, port=first.server_port):
        shows(page, "This tab is of an earlier viewer", "#error")
        press(page, "r")
        assert "Not saved: reviewed, in dead. This tab is of an earlier" in page["#unsaved"].text
        assert "hardly any of it is usable" in page["#warnings"].text
        click(page, "#unsaved button:last-child")
    assert log(ward) == []


def test_a_tag_offers_no_edits(bsdtw, ward, page):
    bsdtw_dask.edit(ward, {"recording": "69", "start": 1, "stop": 2, "action": "exclude"})
    bsdtw("tag", ward, "paper")
    with serving(ward, at="paper") as server:
        visit(page, server, "recording=69")
        press(page, ".", "d", "u", "r")
        wait_until(lambda: "Usable" in page["#verdict"].text)
        buttons = page.driver.find_elements("css selector", "aside button")
        assert [one.text.split()[0] for one in buttons if one.is_displayed()] == ["exclude"]
        assert request(server, "/edit?recording=69&undo=1", b"").status == 400
    assert len(log(ward)) == 1
