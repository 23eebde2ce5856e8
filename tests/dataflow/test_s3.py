"""End to end in a bucket on loopback: a stand-in that fails every so often, and a real server."""

import contextlib
import io
import itertools
import json
import os
import shutil
import subprocess
import threading

import fsspec
import pandas as pd
import pytest
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import manifests, parts
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.root import RESULTS
from tests.arrays.patients import cohort, save
from tests.dataflow.test_any_history import History, explore
from tests.helpers import COMMAND, assert_same_beats, free_ports, wait_for_port, write_recordings
from tests.readers.formats.test_binary_formats import WRITERS

KEY, SECRET = "not-a-real-key", "not-a-real-secret"


@pytest.fixture(params=["stand_in", "seaweed"])
def server(request):
    """Its address, and the errors that it has made up, if it does so."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def seaweed(tmp_path_factory):
    if not (weed := shutil.which("weed")):
        pytest.skip(
            "needs SeaweedFS, a real S3 server: put `weed` on the PATH (see docs/development.md)"
        )
    folder, services = tmp_path_factory.mktemp("seaweed"), ("master", "volume", "filer", "s3")
    names = [f"{service}.port{kind}" for service in services for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = [weed, "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3"]
    command += ["-master.telemetry=false", "-volume.max=100", "-master.volumeSizeLimitMB=64"]
    command += ["-s3.port.iceberg=0", *(f"-{name}={port}" for name, port in ports.items())]
    keys = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
    with subprocess.Popen(command, env=keys, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for_port(ports["s3.port"])
            yield f"http://127.0.0.1:{ports['s3.port']}", None
        finally:
            process.kill()


@pytest.fixture
def stand_in():
    application, requests, errors = (
        DomainDispatcherApplication(create_backend_app),
        itertools.count(1),
        [],
    )

    def flaky(environment, respond):
        if next(requests) % 41:
            return application(environment, respond)
        environment["wsgi.input"].read(int(environment.get("CONTENT_LENGTH") or 0))
        errors.append(status := ("500 Internal Server Error", "503 Slow Down")[len(errors) % 2])
        respond(status, [("Content-Length", "0")])
        return []

    listening = make_server("127.0.0.1", 0, flaky, threaded=True)
    threading.Thread(target=listening.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{listening.server_port}", errors
    listening.shutdown()


def test_sources_cohort_and_results_in_a_bucket(bsdtw, tmp_path, server, bucket):
    endpoint, errors = server
    environment = {n: v for n, v in os.environ.items() if not n.startswith("AWS_")}
    environment |= {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
    environment |= {"AWS_ENDPOINT_URL": endpoint, "AWS_EC2_METADATA_DISABLED": "true"}
    environment["AWS_DEFAULT_REGION"] = "eu-west-1"
    files = write_recordings(tmp_path / "files", 2, seconds=700)
    for name in ("a.hea", "a.bdf", "new.mat", "dated.parquet", "bare.zarr"):
        WRITERS[name](files / name)
    (files / "text.csv").write_text(
        "time,PPG\n" + "".join(f"{i / 50},{i % 40}\n" for i in range(999))
    )
    for file in (file for file in files.rglob("*") if file.is_file()):
        (bucket / f"raw/{file.relative_to(files)}").write(file.read_bytes())

    cohort, results = bucket / "cohort.zarr", bucket / "results.zarr"
    command = [*COMMAND, "ingest", f"{bucket}/raw", "-o", cohort.url, "--workers", "2"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, SECRET in done.stdout + done.stderr) == (0, False), done.stderr
    bsdtw("run", cohort, "-o", results)
    assert "0 channels in" in bsdtw("run", cohort, "-o", results).stdout
    bsdtw("features", results, "--family", "duration")
    bsdtw("export", results, "-o", bucket / "beats.csv")

    local = bsdtw_dask.ingest(files, tmp_path / "c.zarr")
    bsdtw_dask.export(bsdtw_dask.detect_cohort(local, tmp_path / "r.zarr"), tmp_path / "beats.csv")
    assert (bucket / "beats.csv").read() == (tmp_path / "beats.csv").read_bytes()
    assert (pd.read_csv(tmp_path / "beats.csv").recording.nunique(), len(local.failures)) == (6, 2)
    assert all("the same samples" in reason for reason in local.failures.values())
    assert errors is None or len(errors) > 5
    for file in bucket.walk():
        assert not any(part in file.url for part in (".lock", "checkpoints/", ".partial"))
        assert not file.name.endswith(".json") or b"not-a-real" not in file.read()


@pytest.fixture
def bucket(server, monkeypatch, request):
    options = {"key": KEY, "secret": SECRET, "endpoint_url": server[0]}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    for name in [n for n in os.environ if n.startswith("AWS_C") or "proxy" in n.lower()]:
        monkeypatch.delenv(name)
    fsspec.filesystem("s3").mkdir(
        name := request.node.originalname.replace("_", "-")[:40].strip("-")
    )
    return Location(f"s3://{name}")


def test_a_users_zarr_is_read_in_its_bucket(bucket, tmp_path):
    data = cohort(120)
    for file in Location.of(save(tmp_path / "mine.zarr", data.chunk(subject=2, time=2500))).walk():
        (bucket / file.url.removeprefix(f"{tmp_path}/")).write(file.read())
    before = bucket.walk()
    beats = bsdtw_dask.detect_cohort((bucket / "mine.zarr").url, tmp_path / "r.zarr")
    assert_same_beats(data.bsdtw.detect(), beats)
    assert bucket.walk() == before
    assert not list(tmp_path.glob("r.zarr/cohort/signals/*/c"))


def test_a_night_with_nothing_new_costs_the_listing_alone(bucket, bsdtw, tmp_path, monkeypatch):
    def signal(record, name, rate=50):
        return f"{record} 1 {rate} 1500\n{record}.dat 16 200 16 0 0 0 0 {name}\n"

    headers = {"a": signal("a", "PLETH"), "an": signal("an", "HR", 1), "lead": signal("lead", "II")}
    headers |= {"b": "b/1 1 50 1500\nb_1 1500\n", "b_1": signal("b_1", "PLETH"), "empty": ""}
    for seed, (name, text) in enumerate(headers.items()):
        counts = 200 * bsdtw_dask.simulate(30, 50, seed=seed).samples
        (bucket / f"raw/{name}.hea").write(text.encode())
        (bucket / f"raw/{name}.dat").write(counts.astype("<i2").tobytes())
    command = "run", bucket / "raw", "-o", tmp_path / "r.zarr", "--json"
    outcome = json.loads(bsdtw(*command, status=1).stdout)
    assert len(outcome["added"]) == 2
    assert "the file is empty" in outcome["reasons"][f"{bucket}/raw/empty.hea"]
    assert (bucket / "raw/empty.hea").read(0, 99) == b""
    (bucket / "raw/empty.hea").remove()
    bsdtw("withdraw", tmp_path / "r.zarr", "--subject", "a")

    requests, call = [], s3fs.S3FileSystem._call_s3

    def counting(self, method, *more, **about):
        requests.append((method, about.get("Key")))
        return call(self, method, *more, **about)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counting)
    outcome = json.loads(bsdtw(*command).stdout)
    assert (outcome["unchanged"], len(outcome["withdrawn"]), len(outcome["skipped"])) == (1, 1, 1)
    assert requests
    assert not [key for _, key in requests if key and key.endswith((".hea", ".dat"))]


@pytest.mark.parametrize("server", ["stand_in"], indirect=True)
def test_a_server_that_ignores_the_condition_is_refused(bucket, bsdtw, tmp_path, monkeypatch):
    call = s3fs.S3FileSystem._call_s3

    def without_it(self, *given, **about):
        about.pop("IfNoneMatch", None)
        return call(self, *given, **about)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", without_it)
    done = bsdtw("run", write_recordings(tmp_path, 1), "-o", bucket / "r.zarr", status=2)
    assert "ignores the condition" in done.stderr
    assert not bucket.walk()


def test_a_short_history_in_a_bucket(bucket):
    class InBucket(History):
        place = bucket.url

    explore(InBucket, 2, 2)


@pytest.mark.parametrize("server", ["seaweed"], indirect=True)
def test_of_eight_who_create_a_manifest_one_wins(bucket):
    def wins(writer):
        with contextlib.suppress(InputError):
            Manifest(RESULTS, number, writer=str(writer)).create(bucket)
            return True

    for number in range(1, 4):
        winners = [k for k, won in enumerate(at_once(wins, range(8), threaded=True)) if won]
        assert winners == [int(manifests.read(bucket, number).writer)]


@pytest.mark.parametrize("server", ["seaweed"], indirect=True)
def test_large_parts_and_partitions_in_a_bucket(bucket, bsdtw, results, monkeypatch):
    monkeypatch.setattr(parts, "FETCHED_WHOLE", 0)
    bsdtw("merge", results, "-o", store := (bucket / "r.zarr").url, "--no-zarr-view")
    bsdtw("check", store)
    sql = "select ibi, quality from beats"
    assert bsdtw_dask.query(store, sql).equals(bsdtw_dask.query(results, sql))
    for column in ("subject", "ward"):
        options = {"format": "parquet", "partition_by": column, "overwrite": True}
        rows = bsdtw_dask.export(store, (bucket / "out [1]").url, **options)
    files = (bucket / "out [1]").walk()
    assert [file.name for file in files] == ["_SUCCESS", *["part-0.parquet"] * 3]
    assert sum(len(pd.read_parquet(io.BytesIO(file.read()))) for file in files[1:]) == rows
