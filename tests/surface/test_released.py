"""What a release offered, every later one offers. Never edit a release's file."""

import json
from pathlib import Path

import pytest

from tests.surface.describe import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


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


def tables(old, new):
    assert new[: len(old)] == old


def datasets(old, new):
    assert set(old) <= set(new)


CHECKS = {check.__name__: check for check in (python, commands, tables, datasets)}


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize(
    ("part", "name", "released"),
    [
        pytest.param(*entry, id=f"{file.stem} {entry[1]}")
        for file in RELEASES
        for entry in json.loads(file.read_text())
    ],
)
def test_it_still_stands(present, part, name, released):
    CHECKS[part](released, present[part][name])
