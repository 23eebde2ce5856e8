import os
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver

import bsdtw_dask
from bsdtw_dask.commands.run import execute
from bsdtw_dask.commands.run_options import prepare_run
from bsdtw_dask.io.location import Location
from tests.analysis.episodes import scenes
from tests.ui.viewing import serving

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


@contextmanager
def window_of(page, width, height):
    """The size of the page itself."""
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    try:
        yield
    finally:
        page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.fixture(scope="session")
def ward_files(tmp_path_factory):
    """Two plain patients with an ECG, a fast one, a dead sensor, a broken file, and `low`.

    That one has a clock, hypotension from 100 s on, and a monitor whose cuff disagrees.
    """
    files = tmp_path_factory.mktemp("ward")
    for name, rate in (("369", 70), ("69", 80), ("fast", 175)):
        pulse = bsdtw_dask.simulate(60, 125, rate=rate, seed=rate).samples
        pulse[30 * 125 : 33 * 125] = 0 if name != "fast" else pulse[30 * 125 : 33 * 125]
        np.savez(files / f"{name}.npz", fs=125, II=np.gradient(pulse), PLETH=pulse)
    start, both = pd.Timestamp("2024-03-14 23:25Z").timestamp(), scenes.channels(400)
    line = scenes.lowered(both["ABP"], 100, 390, 55)
    np.savez(files / "low.npz", fs=125, start_time=start, PLETH=both["PLETH"], ABP=line)
    readings = {"HR": 71, "NBP Sys": 190, "NBP Dia": 20, "CVP": 8, "SpO2": 97}
    numerics = pd.DataFrame({"time": start + np.array([4, 150])} | readings)
    numerics.to_csv(files / "low_numerics.csv", index=False)
    np.savez(files / "dead.npz", fs=125, PLETH=np.zeros(7500))
    (files / "broken.edf").write_text("nonsense")
    return files


@pytest.fixture(scope="session")
def _ward(ward_files, tmp_path_factory):
    store = tmp_path_factory.mktemp("ward") / "r.zarr"
    subjects = {"subject": ["369", "69", "fast", "low"], "age": [90, 70, 30, 100]}
    metadata = pd.DataFrame(subjects | {"unit": ["A", "B", "B", "A"]})
    bsdtw_dask.run(ward_files, store, metadata=metadata)
    return store


@pytest.fixture
def ward(_ward, tmp_path):
    return shutil.copytree(_ward, tmp_path / "r.zarr")


@pytest.fixture
def server(ward):
    with serving(ward) as started:
        yield started
