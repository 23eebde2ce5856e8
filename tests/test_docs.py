import doctest
import inspect
import pkgutil
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import bsdtw_dask
from bsdtw_dask._accessor_hook import Accessor
from bsdtw_dask.storage.cohort import Cohort

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "storage_schemas" / "README.md"]


@pytest.mark.parametrize("name", ["how-do-i.md", "plugins.md", "results.md"])
def test_the_examples(name, results, tmp_path, monkeypatch):
    shutil.copytree(results, tmp_path / "results.zarr")
    (tmp_path / "recordings").symlink_to(results.parent / "recordings")
    monkeypatch.chdir(tmp_path)
    page = str(ROOT / "docs" / name)
    outcome = doctest.testfile(
        page, module_relative=False, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert outcome.failed == 0 < outcome.attempted


def test_the_tutorial(bsdtw, demo_folder, tmp_path, monkeypatch):
    shutil.copytree(demo_folder, tmp_path / "demo")
    monkeypatch.chdir(tmp_path / "demo")
    page = ROOT / "docs" / "tutorial.md"
    commands = re.findall(r"(?s)```console\n\$ bsdtw (.*?)\n(.*?)```", page.read_text())
    assert len(commands) == page.read_text().count("$ bsdtw") > 0
    for command, shown in commands:
        printed = bsdtw(*shlex.split(command)).stdout.splitlines()
        assert [line for line in shown.splitlines() if line not in printed] == [], printed
    assert doctest.testfile(str(page), module_relative=False).failed == 0
    assert Path("wards.png").stat().st_size > 10_000


def test_the_tutorial_on_zarr_and_the_readmes_first_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, flags = str(ROOT / "docs" / "tutorial-zarr.md"), doctest.NORMALIZE_WHITESPACE
    outcome = doctest.testfile(page, module_relative=False, optionflags=flags)
    assert outcome.failed == 0 < outcome.attempted
    Path("periods.csv").write_text("phase,start,stop\nlying,0,360\nstanding,360,720\n")
    monkeypatch.setattr("dask.distributed.Client", lambda: None)  # it would listen on every address
    exec(re.search(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[1], names := {})
    assert names["table"].shape == (2, 2)
    assert names["scores"].agreement.min() > 0.99


def test_the_list_of_features_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "make_feature_list.py"))
    assert generator["PAGE"].read_text() == generator["content"]()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        heading = rf"(?im)^#+ \W*{anchor.replace('-', '.')}\??$"
        assert not anchor or re.search(heading, target.read_text())


def public_objects():
    found = {name: getattr(bsdtw_dask, name) for name in set(bsdtw_dask.__all__) - {"__version__"}}
    for owner in (bsdtw_dask.Stream, Cohort, Accessor):
        methods = inspect.getmembers(owner, inspect.isfunction)
        found |= {f"{owner.__name__}.{n}": method for n, method in methods if n[0] != "_"}
    return dict(sorted(found.items()))


@pytest.mark.parametrize("name", public_objects())
def test_a_public_docstring_has_each_parameter_the_result_and_an_example(name):
    thing = public_objects()[name]
    sections = NumpyDocString(inspect.getdoc(thing))
    assert any(line.startswith(">>>") for line in sections["Examples"])
    if thing is not bsdtw_dask.InputError:
        signature = inspect.signature(thing)
        described = [n.strip(" *") for p in sections["Parameters"] for n in p.name.split(",")]
        assert described == [name for name in signature.parameters if name != "self"]
        assert all(parameter.desc for parameter in sections["Parameters"])
        assert bool(sections["Returns"]) == (signature.return_annotation is not None)


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"(?m)^   (\w+)$", (ROOT / "docs" / "api.rst").read_text())
    assert sorted([*listed, "__version__"]) == sorted(bsdtw_dask.__all__)


def test_what_the_architecture_page_names_exists():
    page = (ROOT / "docs" / "architecture.md").read_text()
    names = re.findall(r"`(\w+(?:\.\w+){2,})`", page)
    assert len(names) > 15
    for name in names:
        pkgutil.resolve_name(f"bsdtw_dask.{name}")
    for file in re.findall(r"`(tests/.*?)`", page):
        assert (ROOT / file).exists()
