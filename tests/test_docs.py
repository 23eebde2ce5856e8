import doctest
import re
import runpy
import shutil
from pathlib import Path

import pytest

import bsdtw_dask

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "storage_schemas" / "README.md"]


@pytest.mark.parametrize("name", ["how-do-i.md", "plugins.md"])
def test_the_examples(name, results, tmp_path, monkeypatch):
    shutil.copytree(results, tmp_path / "results.zarr")
    (tmp_path / "recordings").symlink_to(results.parent / "recordings")
    monkeypatch.chdir(tmp_path)
    page = str(ROOT / "docs" / name)
    outcome = doctest.testfile(
        page, module_relative=False, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert outcome.failed == 0 < outcome.attempted


def test_the_list_of_features_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "make_feature_list.py"))
    assert generator["PAGE"].read_text() == generator["content"]()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or re.search(rf"(?im)^#+ {anchor.replace('-', '.')}$", target.read_text())


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "results.md").read_text()
    for name in set(bsdtw_dask.__all__) - {"__version__"}:
        assert f"`{name}`" in page
        assert getattr(bsdtw_dask, name).__doc__
