"""The pages with ten thousand recordings."""

from unittest import mock

import pytest

import bsdtw_dask
from benchmarks.queries import write_store
from tests.helpers import wait_until
from tests.ui.viewing import listed, press, serving, shows, visit


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """It has no signals."""
    with mock.patch("benchmarks.queries.BEATS_EACH", 20):
        write_store(path := tmp_path_factory.mktemp("large") / "r.zarr", 10_000)
    return path


def test_the_report_stays_small(store, tmp_path, page):
    bsdtw_dask.report(store, tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 1.5e6
    page.driver.get((tmp_path / "a.html").as_uri())
    wait_until(lambda: page["#count"].text == "1 to 25 of 10000")


def test_the_viewer_lists_a_hundred_at_a_time(store, page):
    with serving(store) as server:
        visit(page, server, "sort=usable&column=ward&value=ward+3")
        shows(page, "834 of 10,000 recordings", "#count")
        assert (len(listed(page)), page.texts("#more")) == (100, ["734 more"])
        assert "signals" in page["#error"].text
        press(page, "/", "r09999\n")
        assert page["#name"].text == "r09999"
