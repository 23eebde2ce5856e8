import datetime

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bsdtw_dask
from bsdtw_dask.cli.main import bsdtw
from bsdtw_dask.dataflow.executor import cluster

SUBJECTS = pd.DataFrame(
    {
        "subject": [f"48151{k}2" for k in range(6)],
        "Full name": [f"Invented Quux{letter * 3}" for letter in "abcdef"],
        "apellido": ["Xyzzy", "Xyzzy", "Plugh", "Plugh", "Frobozz", "Zork"],
        "birth_date": [f"193{k}-07-2{k}" for k in range(6)],
        "phone": [f"555-010-77{k}1" for k in range(6)],
        "kennung": [f"9900112{k}" for k in range(6)],
        "admitted": [f"2024-03-1{k}" for k in range(6)],
        "seen": [f"0{k + 1}/02/2024" for k in range(6)],
        "age": ["93", "89", "41", "90", "104", ">89"],
        "weight": [70.5, 81, 64, 90, 55, 77],
        "ward": ["cardiac"] * 3 + ["surgical"] * 3,
        "bed": ["BED-Q7"] * 3 + ["BED-Q9"] * 3,
    }
)
EDITS = "recording,start,stop,action,note\n4815102/STAY770/night_waves,1,3,exclude,Quuxaaa moved"
START = datetime.datetime(2024, 3, 20, 10)


@pytest.fixture(scope="session")
def hospital(tmp_path_factory):
    """A store with all that can tell who a patient is. Tests must leave it as it is."""
    folder = tmp_path_factory.mktemp("hospital")
    for k, subject in enumerate(SUBJECTS.subject):
        (stay := folder / "waves" / subject / f"STAY77{k}").mkdir(parents=True)
        ppg, abp = (bsdtw_dask.simulate(90, 50, signal=s, seed=k).samples for s in ("ppg", "abp"))
        times = pd.date_range(START, periods=len(ppg), freq="20ms", tz="+01:00" if k == 1 else None)
        waves = {"time": times, "PLETH": ppg, "ABP (mmHg)": abp - 45}
        pd.DataFrame(waves).to_csv(stay / "night_waves.csv", index=False)
        numerics = {"time": times[::500], "HR": 60 + k + np.arange(9), "Age": 93 + np.arange(9) / 9}
        pd.DataFrame(numerics).to_csv(stay / "night_numerics.csv", index=False)
    for slower, name in ((2, subject), (3, "ppg7")):  # their channels are called after them
        np.save(stay / f"{name}.npy", ppg.repeat(slower))
    (stay / "Quuxfff broken.npz").write_text("broken")
    SUBJECTS.to_csv(folder / "subjects.csv", index=False)
    (folder / "edits.csv").write_text(EDITS)
    store = folder / "results.zarr"
    run = ["run", folder / "waves", "-o", store, "--layout", "{subject}/{stay}/*", "--fs", 50]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cluster, "active_client", lambda: True)
        done = CliRunner().invoke(bsdtw, [*map(str, run), "--metadata", f"{folder}/subjects.csv"])
        assert done.exit_code == 1, done.output
        for command in (
            ["features", str(store), "--family", "duration"],
            ["edit", str(store), str(folder / "edits.csv")],
            ["tag", str(store), "Quux-2024-03-20"],
        ):
            done = CliRunner().invoke(bsdtw, command)
            assert done.exit_code == 0, done.output
    return store
