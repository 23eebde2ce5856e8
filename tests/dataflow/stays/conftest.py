import pytest

from bsdtw_dask.dataflow.tables import beats as beats_table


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
