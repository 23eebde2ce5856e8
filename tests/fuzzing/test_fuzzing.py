"""A short run of the fuzzer from a fixed seed, and what longer ones have found."""

import subprocess
import sys

import pytest

from tests.fuzzing import targets

FINDINGS = [
    ("text", b"1,2\n2,3\n3,1\n1.120.,2\n5,3\n6,1\n"),
    ("blocks", b"patient;timestamp;values\np;1710410400;" + b"1,,,,,,,,," * 6 + b"1" * 300 + b"\n"),
    ("blocks", b"p" * 220 + b";1,5" * 300 + b"\n"),
    (
        "json_lines",
        b'{"resourceType": "Observation", "effectiveDateTime": {"text": ""}, "code": {"text": "HR"}'
        b', "valueQuantity": {"value": 72}}',
    ),
    ("wfdb_header", b"a 1\xb9 125\n"),
]


@pytest.mark.parametrize(("name", "data"), FINDINGS)
def test_a_finding_gives_a_result_or_an_input_error(tmp_path, name, data):
    assert targets.run(name, data, tmp_path) in ("result", "refusal")


@pytest.mark.parametrize("name", targets.TARGETS)
def test_the_seeds_can_be_read(tmp_path, name):
    assert {targets.run(name, seed, tmp_path) for seed in targets.seeds(name)} == {"result"}


def test_a_short_run(tmp_path):
    pytest.importorskip("atheris", reason="Atheris runs only on Linux for x86-64")
    options = "-runs=1000", "-seed=1", f"-artifact_prefix={tmp_path}/"
    # A process inherits its parent's peak memory, which the fuzzer would take for its own. A shell
    # in between, that stays to pass on the status, has next to none.
    shell = "sh", "-c", '"$@"; exit $?', "sh"
    command = *shell, sys.executable, "-m", "tests.fuzzing", "all", *options
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert (done.returncode, "Done 1000 runs" in done.stderr) == (0, True), done.stderr[-3000:]
