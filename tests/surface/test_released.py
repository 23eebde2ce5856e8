"""What the last release offered still stands, but for what the changelog gives a step for."""

import json
from pathlib import Path

import pytest

from tests.surface.describe import surface

(RELEASE,) = Path(__file__).parent.glob("*.json")
OF_SERIES = {
    *("status", "reason", "start", "fs", "duration", "digest", "template", "beat_count"),
    *("usable_intervals", "pulseless_beats", "found_by", "origin", "header", "metadata", "field"),
    *(
        f"{n}_seconds"
        for n in ("usable", "missing", "flat", "clipped", "noise", "inverted", "rise")
    ),
}


def with_the_changelog(part, name, released):
    """What was released, after each of the breaks."""
    if part == "datasets" and name in ("open_results", "open_zarr"):
        return set(released) - OF_SERIES - {"series_index"}
    if part == "python" and name in ("fit_pressure", "evaluate_pressure"):
        return [p.replace("False", "True") if "regularise" in p else p for p in released]
    if part == "python" and name == "detect":
        return [parameter.replace("'ppg'", "None") for parameter in released]
    if "--regularise" in released:
        return released | {"--regularise": released["--regularise"] | {"default": True}}
    return released


def python(old, new):
    """Positions, names and any defaults stay, and whatever is added is optional."""
    required = {parameter for parameter in old if " = " not in parameter}
    new = [bare if (bare := one.partition(" = ")[0]) in required else one for one in new]
    placed = [parameter for parameter in old if "positional" in parameter]
    assert new[: len(placed)] == placed
    assert set(old) <= set(new)
    assert all(" = " in parameter or "var_" in parameter for parameter in set(new) - set(old))


def commands(old, new):
    for name, about in old.items():
        assert set(about["choices"]) <= set(new[name]["choices"])
        assert new[name] | {"choices": []} == about | {"choices": []}
    assert not any(new[name]["required"] for name in new.keys() - old.keys())


def columns(old, new):
    assert set(old) <= set(new)


CHECKS = {"python": python, "commands": commands, "tables": columns, "datasets": columns}


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize(
    ("part", "name", "released"),
    [pytest.param(*entry, id=entry[1]) for entry in json.loads(RELEASE.read_text())],
)
def test_it_still_stands(present, part, name, released):
    CHECKS[part](with_the_changelog(part, name, released), present[part][name])
