"""Azure's blobs, on its emulator Azurite; and the errors that its library and Google's raise."""

import base64
import json
import shutil
import subprocess

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import bsdtw_dask
from bsdtw_dask.io import remote
from bsdtw_dask.io.location import Location
from tests.helpers import free_ports, running, wait_for_port, write_recordings

KEY, WRONG_KEY = (base64.b64encode(text).decode() for text in (b"not-a-real-key", b"another"))


@pytest.fixture(scope="module")
def azurite(tmp_path_factory):
    if not (program := shutil.which("azurite-blob")):
        pytest.skip("needs Azurite: put `azurite-blob` on the PATH (see docs/development.md)")
    (port,) = free_ports(1)
    options = "--inMemoryPersistence", "--skipApiVersionCheck", "--disableTelemetry", "--silent"
    with running(
        *("env", f"AZURITE_ACCOUNTS=ward:{KEY}", program, "--blobHost", "127.0.0.1"),
        *("--blobPort", port, *options),
        cwd=tmp_path_factory.mktemp("azurite"),
        stdout=subprocess.DEVNULL,
    ):
        wait_for_port(port)
        yield f"AccountName=ward;AccountKey={KEY};BlobEndpoint=http://127.0.0.1:{port}/ward"


def test_sources_and_a_store_on_azurite(azurite, bsdtw, tmp_path, monkeypatch):
    monkeypatch.setenv(remote.OPTIONS, json.dumps({"az://beats": {"connection_string": azurite}}))
    fsspec.filesystem("az", connection_string=azurite).mkdir("beats")
    container, files = Location("az://beats"), write_recordings(tmp_path / "files", 3)
    for file in files.iterdir():
        (container / "raw" / file.name).write(file.read_bytes())
    (container / "raw/empty.hea").write(b"")
    run = "run", container / "raw", "-o", (store := container / "r.zarr"), "--json"
    outcome = json.loads(bsdtw(*run, status=1).stdout)
    assert len(outcome["added"]) == 3
    assert "the file is empty" in outcome["reasons"]["az://beats/raw/empty.hea"]
    assert json.loads(bsdtw(*run, "--allow-known-failures").stdout)["unchanged"] == 3

    bsdtw("run", files, "-o", local := tmp_path / "r.zarr")
    for place in (store, local):
        bsdtw("features", place, "--family", "duration")
        bsdtw("withdraw", place, "--subject", "r001")
        bsdtw("check", place)
    for table in ("beats", "windows", "features"):
        found, expected = (bsdtw_dask.query(one, f"from {table}") for one in (store.url, local))
        assert found.equals(expected)
    bsdtw("export", store, "-o", container / "beats.csv")
    bsdtw("export", local, "-o", tmp_path / "beats.csv")
    assert (container / "beats.csv").read() == (tmp_path / "beats.csv").read_bytes()
    bsdtw("export", store, "-o", container / "parts", "--format", "parquet")
    assert (container / "parts").children() == ["_SUCCESS", "part-0.parquet"]

    wrong = {"connection_string": azurite.replace(KEY, WRONG_KEY)}
    monkeypatch.setenv(remote.OPTIONS, json.dumps({"az://beats": wrong}))
    assert "access is denied" in bsdtw(*run, status=2).stderr


def error_of(library, **fields):
    return type("HttpError", (Exception,), {"__module__": library, **fields})("it went wrong")


@pytest.mark.parametrize(
    ("error", "expected", "attempts"),
    [
        (error_of("azure.core", status_code=403), "access is denied", 1),
        (error_of("azure.core", status_code=400), "the server refused it", 1),
        (error_of("azure.core", status_code=404), "no such file", 1),
        (error_of("azure.core", status_code=503), "out of reach", 2),
        (error_of("azure.core", status_code=None), "out of reach", 2),
        (OSError("Forbidden: b/beats/o/a\nno storage.objects.get access"), "access is denied", 1),
        (error_of("gcsfs.retry", code=401), "access is denied", 1),
        (error_of("gcsfs.retry", code=429), "out of reach", 2),
    ],
)
def test_only_what_may_pass_is_an_outage(monkeypatch, error, expected, attempts):
    def cat_file(*_, **__):
        made.append(1)
        raise error

    made = []
    Location("memory://errors/a").write(b"a")
    monkeypatch.setattr(MemoryFileSystem, "cat_file", cat_file)
    monkeypatch.setattr(remote, "PAUSES", [0])
    with pytest.raises(OSError, match=expected):
        Location("memory://errors/a").read()
    assert len(made) == attempts
