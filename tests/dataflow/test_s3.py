"""End to end against a real S3 server on loopback, which fails every so often."""

import itertools
import os
import subprocess
import threading

import boto3
import fsspec
import pandas as pd
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import bsdtw_dask
from tests.dataflow.test_any_history import History, explore
from tests.helpers import COMMAND, write_recordings
from tests.readers.formats.test_binary_formats import WRITERS

SECRET = "not-a-real-secret"


@pytest.fixture
def server():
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


def test_sources_cohort_and_results_in_a_bucket(tmp_path, server):
    endpoint, errors = server
    keys = {"aws_access_key_id": "not-a-real-key", "aws_secret_access_key": SECRET}
    environment = {
        n: v for n, v in os.environ.items() if not n.startswith("AWS_") and "proxy" not in n.lower()
    }
    environment |= {name.upper(): value for name, value in keys.items()}
    environment |= {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    s3 = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
    s3.create_bucket(Bucket="ward")
    files = write_recordings(tmp_path / "files", 2, seconds=700)
    for name in ("a.hea", "a.bdf", "new.mat", "dated.parquet", "bare.zarr"):
        WRITERS[name](files / name)
    (files / "text.csv").write_text(
        "time,PPG\n" + "".join(f"{i / 50},{i % 40}\n" for i in range(999))
    )
    for file in (file for file in files.rglob("*") if file.is_file()):
        s3.upload_file(str(file), "ward", f"raw/{file.relative_to(files)}")

    def run(*arguments):
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert SECRET not in done.stdout + done.stderr
        return done.stdout

    run("ingest", "s3://ward/raw", "-o", "s3://ward/cohort.zarr", "--workers", 2)
    run("run", "s3://ward/cohort.zarr", "-o", "s3://ward/results.zarr")
    assert "0 channels in" in run("run", "s3://ward/cohort.zarr", "-o", "s3://ward/results.zarr")
    run("features", "s3://ward/results.zarr", "--family", "duration")
    run("export", "s3://ward/results.zarr", "-o", "s3://ward/beats.csv")

    local = bsdtw_dask.detect_cohort(
        bsdtw_dask.ingest(files, tmp_path / "c.zarr"), tmp_path / "r.zarr"
    )
    bsdtw_dask.export(local, tmp_path / "beats.csv")
    assert (
        s3.get_object(Bucket="ward", Key="beats.csv")["Body"].read()
        == (tmp_path / "beats.csv").read_bytes()
    )
    assert pd.read_csv(tmp_path / "beats.csv").recording.nunique() == 8
    assert len(errors) > 5
    for item in s3.list_objects_v2(Bucket="ward")["Contents"]:
        assert not any(part in item["Key"] for part in (".lock", "staging", "journal"))
        if item["Key"].endswith(".json"):
            assert b"not-a-real" not in s3.get_object(Bucket="ward", Key=item["Key"])["Body"].read()


def test_a_short_history_in_a_bucket(server, monkeypatch):
    options = {"key": "not-a-real-key", "secret": SECRET, "endpoint_url": server[0]}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    for name in [n for n in os.environ if n.startswith("AWS_C") or "proxy" in n.lower()]:
        monkeypatch.delenv(name)
    fsspec.filesystem("s3").mkdir("history")

    class InBucket(History):
        place = "s3://history"

    explore(InBucket, 2, 3)
