import pytest

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.tables import beats as beats_table
from bsdtw_dask.storage import parts, view_arrays
from tests.helpers import write_recordings


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(view_arrays, "CHUNK", 100)
    monkeypatch.setattr(view_arrays, "SHARD", 100)
    monkeypatch.setattr(parts, "SMALLEST_PART", 150)
    monkeypatch.setattr(execution, "tasks_wanted", lambda: 1)


@pytest.fixture
def files(tmp_path):
    return write_recordings(tmp_path / "files", 4, first=5)


@pytest.fixture
def table(tmp_path):
    def write(text="subject,age,ward\nr005,61,north\nr006,72,southwing\nr001,30,north\n"):
        (tmp_path / "subjects.csv").write_text(text)
        return "--metadata", tmp_path / "subjects.csv"

    return write


@pytest.fixture
def store(bsdtw, files, table, tmp_path):
    bsdtw("run", files, "-o", tmp_path / "r.zarr", *table())
    bsdtw("features", tmp_path / "r.zarr", "--family", "duration")
    return tmp_path / "r.zarr"


@pytest.fixture
def computed(monkeypatch):
    calls, run = [], beats_table.run_stretches
    monkeypatch.setattr(beats_table, "run_stretches", lambda *a: calls.append(a) or run(*a))
    return calls
