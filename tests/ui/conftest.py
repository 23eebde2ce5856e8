import os
import shutil

import pytest
from selenium import webdriver

from bsdtw_dask.commands.run import execute
from bsdtw_dask.commands.run_options import prepare_run
from bsdtw_dask.io.location import Location

OFFLINE = (
    "--headless=new",
    "--window-size=1280,1100",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


@pytest.fixture(scope="session")
def chromium():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for argument in (*OFFLINE, *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="session")
def icu(data, tmp_path_factory):
    """A run on ICU files: one with a dead arterial line, a sound one, and a noisy one."""
    files = [str(data / "icu_alarms" / f"{name}.hea") for name in (100, 113, 135)]
    source, job = prepare_run(files, fs=None, channel=(), signal=None, metadata=None)
    execute(source, Location.of(store := tmp_path_factory.mktemp("icu") / "r.zarr"), job)
    return store


class Page:
    def __init__(self, driver):
        self.driver = driver

    def __getitem__(self, selector):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector):
        return self.driver.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
        )


@pytest.fixture
def page(chromium):
    """No script may fail, and nothing may break the page's security policy."""
    yield Page(chromium)
    chromium.get("about:blank")
    assert [entry for entry in chromium.get_log("browser") if entry["source"] != "network"] == []
