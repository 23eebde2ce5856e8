"""Driving the viewer's page as a reviewer does."""

import http.client
import threading
from contextlib import contextmanager

import numpy as np
from selenium.webdriver import ActionChains, Keys

from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.server import Viewer
from tests.helpers import wait_until


@contextmanager
def serving(*inputs, at=None, port=0, **defaults):
    recording_list = RecordingList()
    for path in inputs:
        recording_list.add(str(path), at)
    with Viewer(recording_list, port, defaults) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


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
    response.body = response.read()
    return response


def script(page, text, *values):
    return page.driver.execute_script(f"return {text}", *values)


def settle(page):
    """Until all that was asked for is done, or waits for an answer."""
    wait_until(lambda: script(page, "!place.waiting || byId('confirm').open"))


def visit(page, server, where=""):
    page.driver.get("about:blank")
    page.driver.get(f"{server.url}#{where}")
    settle(page)


def shows(page, text, where="#position"):
    return wait_until(lambda: text in page[where].text)


def press(page, *keys):
    ActionChains(page.driver).send_keys(*keys).perform()
    settle(page)


def click(page, selector):
    page[selector].click()
    settle(page)


def pick(page, name):
    """A click in the list, which may be drawn anew at any moment."""
    selector = f"#recordings button[value='{name}']"
    wait_until(lambda: page.texts(selector))
    point = script(page, "document.querySelector(arguments[0]).getBoundingClientRect()", selector)
    _at(page, point["x"] + 9, point["y"] + 9).click().perform()
    settle(page)


def _at(page, x, y):
    actions = ActionChains(page.driver, duration=0)
    actions.w3c_actions.pointer_action.move_to_location(round(x), round(y))
    actions.w3c_actions.key_action.pause()
    return actions


def pointing(page, lane, time):
    """The mouse, over a channel at so many seconds."""
    x, y = page.driver.execute_async_script(
        "const [lane, time, done] = arguments, view = Bokeh.index.find_one(panels()[lane]);"
        "requestAnimationFrame(() => requestAnimationFrame(() => {"
        "  const box = view.el.getBoundingClientRect();"
        "  done([box.left + view.frame.x_scale.compute(toAxis(time)), box.top + box.height / 2]);"
        "}))",
        lane,
        float(time),
    )
    return _at(page, x, y)


def choose(page, lane, time, stop=None):
    pointing(page, lane, time).click().perform()
    settle(page)
    if stop is not None:
        pointing(page, lane, stop).key_down(Keys.SHIFT).click().key_up(Keys.SHIFT).perform()
        settle(page)


def drawn(page, name, column, figure="lanes"):
    """A column of one of Bokeh's data sources."""
    text = "place.about && Array.from(model(arguments[0], arguments[1]).data[arguments[2]])"
    return np.array(script(page, text, figure, name, column) or [], float)


def view(page):
    return script(page, "[place.start, place.seconds]")


def listed(page):
    return script(page, "[...byId('recordings').querySelectorAll('button')].map(b => b.value)")
