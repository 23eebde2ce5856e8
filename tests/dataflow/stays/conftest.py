import pytest

from bsdtw_dask.dataflow.tables import beats as beats_table
from tests.dataflow.stays.archive import admissions, run


@pytest.fixture
def store(tmp_path):
    return tmp_path / "r.zarr"


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def epochs(monkeypatch):
    """The numbers of those that are computed."""
    seen, run = [], beats_table.run_stretches

    def counting(channels, settings, stretches, total):
        seen.extend(epoch for stretch in stretches for epoch in stretch)
        return run(channels, settings, stretches, total)

    monkeypatch.setattr(beats_table, "run_stretches", counting)
    return seen


@pytest.fixture
def by_bed(bsdtw, tmp_path):
    """Runs the archive by its beds, with rows of admissions or with the text of a table."""

    def call(*table, more=(), layout="{bed}/*", status=0):
        file = tmp_path / "beds.csv"
        if table and isinstance(table[0], str):
            file.write_text("\n".join(table))
        elif table:
            admissions(file, *table)
        given = ("--admissions", file) if table else ()
        return run(bsdtw, tmp_path, "--layout", layout, "--join", *given, *more, status=status)

    return call


@pytest.fixture
def by_folder(bsdtw, tmp_path):
    """Runs an archive that has a folder for each subject."""

    def call(*more, status=0):
        return run(bsdtw, tmp_path, "--layout", "{subject}/*", *more, status=status)

    return call
