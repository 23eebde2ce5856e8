import subprocess
import sys
import time

import pytest

from bsdtw_dask import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.lock import LEASE_SECONDS, Lock, _machine


def test_one_writer_at_a_time(tmp_path):
    store = Location.of(tmp_path / "store")
    with Lock(store), pytest.raises(InputError, match="another run is writing"), Lock(store):
        pass
    with Lock(store):
        assert store.exists()
    assert not store.exists()


def test_a_dead_process_holds_no_lock(tmp_path):
    script = "import os, sys; from bsdtw_dask.io.lock import *"
    script += "; Lock(Location(sys.argv[1])).__enter__(); os._exit(0)"
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    assert (tmp_path / ".lock" / "1").exists()
    with Lock(Location.of(tmp_path)):
        assert (tmp_path / ".lock" / "2").exists()


def test_another_machines_lock_lapses(tmp_path):
    store, claim = Location.of(tmp_path), {"host": "elsewhere", "pid": 1, "started": 0}
    (store / ".lock/1").write_json(claim | {"renewed": time.time()})
    with pytest.raises(InputError, match="process 1 on elsewhere"), Lock(store):
        pass
    (store / ".lock/1").write_json(claim | {"renewed": time.time() - LEASE_SECONDS - 1})
    with Lock(store):
        (store / ".lock/3").write_json(claim | {"renewed": time.time()})
    assert (store / ".lock/3").exists()


@pytest.mark.parametrize("other", ["space", "boot"])
def test_a_container_with_our_hostname_is_not_taken_for_dead(tmp_path, other):
    claim = _machine() | {other: "another", "pid": 2**22 + 1, "started": 0, "renewed": time.time()}
    (Location.of(tmp_path) / ".lock/1").write_json(claim)
    with pytest.raises(InputError, match="another run is writing"), Lock(Location.of(tmp_path)):
        pass


@pytest.mark.parametrize(
    "url",
    ["s3://key:hunter2@bucket/a", "s3://key:hun/ter2@bucket/a", "s3://bucket/a?token=hunter2"],
)
def test_credentials_in_a_url_are_refused_without_being_repeated(url):
    with pytest.raises(InputError, match="credentials") as caught:
        Location.of(url)
    assert "ter2" not in str(caught.value)
