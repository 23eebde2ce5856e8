"""deploy/, as far as it can be checked without Docker, Kubernetes or SLURM."""

import json
import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import yaml

import bsdtw_dask
from bsdtw_dask.cli.main import bsdtw
from tests.helpers import write_recordings

DEPLOY = Path(__file__).parents[1] / "deploy"


def shipped(package, name):
    (file,) = (file for file in distribution(package).files if str(file).endswith(name))
    return file.read_text()


def assert_parses(program, name, *arguments):
    if program == "bsdtw":
        command = bsdtw.commands[name]
    else:
        command = distribution("distributed").entry_points[name].load()
    assert command.make_context(name, list(arguments)).params


def test_compose():
    content = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    jsonschema.validate(
        content, json.loads(shipped("check-jsonschema", "vendor/compose-spec.json"))
    )
    for name, service in content["services"].items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        if name != "store":
            assert_parses(*service["command"])


def test_kubernetes():
    job = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())
    definition = yaml.safe_load(shipped("dask-kubernetes", "crds/daskjob.yaml"))["spec"]
    assert (job["apiVersion"], job["kind"]) == (
        f"{definition['group']}/v1",
        definition["names"]["kind"],
    )
    jsonschema.validate(
        job, definition["versions"][0]["schema"]["openAPIV3Schema"], jsonschema.Draft4Validator
    )
    (worker,) = job["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"]
    assert worker["args"][-2:] == ["--memory-limit", worker["resources"]["limits"]["memory"] + "B"]
    for role in ("worker", "scheduler"):
        assert_parses(*job["spec"]["cluster"]["spec"][role]["spec"]["containers"][0]["args"])
    assert_parses(
        *shlex.split(job["spec"]["job"]["spec"]["containers"][0]["args"][2].partition("||")[0])
    )


def test_the_image_copies_what_exists_and_does_not_run_as_root():
    text = (DEPLOY / "Dockerfile").read_text()
    assert all(
        (DEPLOY.parent / source).exists()
        for line in re.findall("^COPY (.*)", text, re.M)
        for source in line.split()[:-1]
    )
    assert re.findall("^USER (.*)", text, re.M) == ["1000"]


def test_the_image_compiles_the_kernels_into_the_cache_that_it_runs_with():
    _, _, as_user = (DEPLOY / "Dockerfile").read_text().partition("NUMBA_CACHE_DIR=")
    (command,) = re.findall("^RUN (bsdtw .*?) &&", as_user.partition("\nUSER ")[2], re.M)
    assert_parses(*shlex.split(command))


def test_slurm_with_a_stand_in_that_runs_the_job_script_here(tmp_path):
    stand_ins = {
        "sbatch": 'cp "$1" job.sh; bash job.sh >job.log 2>&1 & echo "Submitted batch job $!"',
        "scancel": 'kill "$1" 2>/dev/null || true',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    environment["DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS"] = (
        "['--host', '127.0.0.1', '--no-dashboard', '--dashboard-address', '127.0.0.1:0']"
    )
    options = ["--jobs", "1", "--cores", "1", "--queue", "short", "--host", "127.0.0.1"]
    run = ["run", write_recordings(tmp_path / "files", 2), "-o", "r.zarr"]
    subprocess.run(
        [sys.executable, DEPLOY / "slurm.py", *options, "--", *run],
        cwd=tmp_path,
        env=environment,
        check=True,
        timeout=240,
    )
    script = (tmp_path / "job.sh").read_text()
    assert "#SBATCH -p short" in script
    assert "tls://127.0.0.1" in script
    assert "export PYTHONSAFEPATH=1" in script
    assert (bsdtw_dask.open_results(tmp_path / "r.zarr").beat_count > 50).all()
