"""Which dimension is time, which tells channels or recordings, and whose each is."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError
from tests.arrays.patients import AGES, FS, NAMES, cohort, pulse, rows, save, segments, whose
from tests.helpers import ecg

ONCE, TWICE = ({name: [name] * count for name in NAMES} for count in (1, 2))
LENGTHS = [1000, 800, 900]
END_TO_END = np.concatenate([row[:n] for row, n in zip(rows(), LENGTHS, strict=True)])
DATES = pd.date_range("2024-03-14 10:00", periods=1000, freq="20ms")


def dataset(variables, **coordinates):
    return xr.Dataset(variables, coordinates, {"fs": FS})


def one(name, seed=0, **attributes):
    return xr.Dataset({"ppg": ("time", pulse(name, seed=seed))}, attrs={"fs": FS} | attributes)


def padded():
    rates = [50, 40, 25]
    own = [pulse(name, fs=fs) for name, fs in zip(NAMES, rates, strict=True)]
    samples = [np.pad(x, (0, 1000 - len(x)), constant_values=np.nan) for x in own]
    return xr.Dataset(
        {"ppg": (("patient", "sample"), samples), "fs": ("patient", rates)},
        {"patient": NAMES, "age": ("patient", AGES)},
    )


LABELLED = {
    "a dimension": (cohort, ONCE),
    "time first": (lambda: cohort().transpose("time", "subject"), ONCE),
    "dates": (lambda: cohort().assign_coords(time=DATES).drop_attrs(), ONCE),
    "an unknown dimension with ids": (lambda: cohort().rename(subject="who"), ONCE),
    "a variable of ids": (lambda: cohort().rename_dims(subject="n").reset_index("subject"), ONCE),
    "a rate for each": (padded, ONCE),
    "times for each": (
        lambda: cohort().assign_coords(t=(("subject", "time"), [DATES] * 3)).drop_attrs(),
        ONCE,
    ),
    "an array for each": (
        lambda: dataset({name: ("time", pulse(name), {"age": 1}) for name in NAMES}),
        ONCE,
    ),
    "two arrays for each": (
        lambda: dataset(
            {
                f"{kind}_{n}": ("time", pulse(n, signal=kind))
                for n in NAMES
                for kind in ("ppg", "abp")
            }
        ),
        TWICE,
    ),
    "segments": (
        lambda: dataset(
            {"ppg": (("epoch", "time"), segments()[0])},
            subject=("epoch", segments()[1]),
            age=("epoch", AGES * 2),
        ),
        TWICE,
    ),
    "subjects by sessions": (
        lambda: dataset(
            {"ppg": (("session", "subject", "time"), [rows(), rows(seed=1)])},
            subject=NAMES,
            session=["rest", "tilt"],
            age=("subject", AGES),
        ),
        TWICE,
    ),
    "subjects by channels": (
        lambda: dataset(
            {"data": (("chan", "subject", "time"), [rows(), rows(signal="abp")])},
            subject=NAMES,
            chan=["PLETH", "ABP"],
        ),
        TWICE,
    ),
    "joined along time": (
        lambda: dataset(
            {"ppg": ("obs", END_TO_END)},
            subject=("obs", np.repeat(NAMES, LENGTHS)),
            age=("obs", np.repeat(AGES, LENGTHS)),
        ),
        ONCE,
    ),
    "joined, each with its own time": (
        lambda: xr.concat(
            [one(n).assign_coords(time=np.arange(1000) / FS, patient_id=n) for n in NAMES], "time"
        ).drop_attrs(),
        ONCE,
    ),
    "ragged": (
        lambda: dataset(
            {
                "ppg": ("obs", END_TO_END),
                "n": ("station", LENGTHS, {"sample_dimension": "obs"}),
                "patient_id": ("station", NAMES),
                "age": ("station", AGES),
            }
        ),
        ONCE,
    ),
    "ragged with an index": (
        lambda: dataset(
            {
                "ppg": ("obs", END_TO_END),
                "which": ("obs", np.repeat(range(3), LENGTHS), {"instance_dimension": "subject"}),
            },
            subject=NAMES,
            age=("subject", AGES),
        ),
        ONCE,
    ),
    "a group for each": (
        lambda: xr.DataTree.from_dict({n: one(n, age=a) for n, a in zip(NAMES, AGES, strict=True)}),
        ONCE,
    ),
    "groups of nights": (
        lambda: xr.DataTree.from_dict(
            {f"site/{name}/night{k}": one(name, k) for name in NAMES for k in (1, 2)}
        ),
        TWICE,
    ),
    "groups that say whose they are": (
        lambda: xr.DataTree.from_dict(
            {f"r{k}": one(name, patient_id=name) for k, name in enumerate(NAMES)}
        ),
        ONCE,
    ),
    "arrays that say whose they are": (
        lambda: dataset(
            {
                f"x{k}": ("time", pulse(n), {"subject": n, "age": AGES[k]})
                for k, n in enumerate(NAMES)
            }
        ),
        ONCE,
    ),
    "samples as learning sets call them": (
        lambda: dataset(
            {"x": (("sample", "time"), segments()[0])},
            groups=("sample", segments()[1]),
            age=("sample", AGES * 2),
        ),
        TWICE,
    ),
    "nights that share their subjects": (
        lambda: xr.DataTree.from_dict(
            {"/": cohort().drop_vars("ppg")}
            | {f"night{k}": dataset({"ppg": (("subject", "time"), rows(seed=k))}) for k in (1, 2)}
        ),
        TWICE,
    ),
    "stacked": (
        lambda: (
            LABELLED["subjects by sessions"][0]()
            .stack(row=["subject", "session"])
            .reset_index("row")
        ),
        TWICE,
    ),
    "groups under a table": (
        lambda: xr.DataTree.from_dict(
            {"/": xr.Dataset(coords={"subject": NAMES[::-1], "age": ("subject", AGES[::-1])})}
            | {name: one(name) for name in NAMES}
        ),
        ONCE,
    ),
}
WITHOUT_AGES = (
    "an array",
    "two arrays",
    "subjects by channels",
    "joined, each",
    "groups of",
    "groups that",
)


@pytest.mark.parametrize("door", [".zarr", ".nc", "object", "accessor"])
@pytest.mark.parametrize("kind", LABELLED)
def test_labelled_arrays(tmp_path, kind, door):
    make, expected = LABELLED[kind]
    if door == "accessor":
        beats = make().bsdtw.detect()
    else:
        given = make() if door == "object" else save(tmp_path / f"mine{door}", make())
        beats = bsdtw_dask.detect_cohort(given, tmp_path / "r.zarr", zarr_view=False)
    assert whose(beats) == expected
    if not kind.startswith(WITHOUT_AGES):
        assert beats.age.groupby("subject").max().values.tolist() == AGES


def cube():
    """Segments by channels by samples, with as many channels as segments."""
    lead = ecg(np.arange(0, 21, 0.8), 20, FS)
    return np.array([[lead, pulse(name), pulse(name, signal="abp")] for name in NAMES])


UNLABELLED = {
    "rows with ids": (lambda: {"ppg": segments()[0], "subject": segments()[1]}, TWICE),
    "columns with ids": (lambda: {"ppg": segments()[0].T, "subject_id": segments()[1]}, TWICE),
    "an index into names": (
        lambda: {"ppg": segments()[0], "subject_idx": [0, 1, 2] * 2, "subjects": NAMES},
        TWICE,
    ),
    "a cube": (lambda: {"signals": cube(), "subject": NAMES}, TWICE),
    "a cube with channels": (
        lambda: {"x": cube(), "subject": NAMES, "channels": ["II", "PLETH", "ABP"]},
        TWICE,
    ),
    "offsets": (lambda: {"ppg": END_TO_END, "offsets": [0, 1000, 1800], "subject": NAMES}, ONCE),
    "lengths": (lambda: {"ppg": END_TO_END, "lengths": LENGTHS, "subject": NAMES}, ONCE),
    "an array for each": (lambda: {name: pulse(name) for name in NAMES}, ONCE),
    "the signal above the patients": (
        lambda: {kind: {n: pulse(n, signal=kind) for n in NAMES} for kind in ("ppg", "abp")},
        TWICE,
    ),
}


@pytest.mark.parametrize("ending", [".h5", ".mat", ".npz", ".zarr"])
@pytest.mark.parametrize("kind", UNLABELLED)
def test_arrays_without_dimensions(tmp_path, kind, ending):
    make, expected = UNLABELLED[kind]
    if ending == ".npz" and "above" in kind:
        pytest.skip("it has no groups")
    file = save(tmp_path / f"mine{ending}", make() | {"fs": FS})
    assert whose(bsdtw_dask.run(file, tmp_path / "r.zarr", zarr_view=False)) == expected


def test_ids_that_have_a_unit_of_time_in_them(tmp_path):
    file = save(tmp_path / "a.npz", {f"s{name[1:]}": pulse(name) for name in NAMES})
    assert list(whose(bsdtw_dask.run(file, tmp_path / "r.zarr", fs=FS))) == ["s01", "s02", "s03"]


def test_matlab_cells_and_structs(tmp_path):
    cells = np.empty(3, object)
    cells[:] = [pulse(name, 20 + k) for k, name in enumerate(NAMES)]
    files = {
        "cells": {"ppg": cells, "subjects": np.array(NAMES, object), "age": AGES, "fs": FS},
        "structs": {
            "s": [
                {"SubjectID": n, "age": a, "PPG": pulse(n), "Fs": FS}
                for n, a in zip(NAMES, AGES, strict=True)
            ]
        },
    }
    for name, content in files.items():
        beats = bsdtw_dask.run(save(tmp_path / f"{name}.mat", content), tmp_path / f"{name}.zarr")
        assert whose(beats) == ONCE
        assert beats.age.groupby("subject").max().values.tolist() == AGES


def test_a_matlab_7_3_cube_lies_the_other_way_round(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["Subset/Signals"] = cube().T
        for name in NAMES:
            file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], np.uint16)
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_(b"char")
        references = [[file[f"#refs#/{name}"].ref for name in NAMES]]
        file.create_dataset("Subset/Subject", data=references, dtype=h5py.ref_dtype)
    assert whose(bsdtw_dask.run(tmp_path / "a.mat", tmp_path / "r.zarr", fs=FS)) == TWICE


AMBIGUOUS = {
    "a.npz": {"ppg": rows(), "fs": FS},
    "b.npz": {"data": rows().T, "fs": FS},
    "c.npz": {"ann": rows()[0], "bo": rows()[1], "cy": rows()[2], "fs": FS},
    "f.npz": {"ppg_ann": rows()[0], "ppg_bo": rows()[1], "ppg_cy": rows()[2], "fs": FS},
    "d.zarr": dataset({"ppg": (("n", "time"), rows())}),
    "e.zarr": dataset({"ppg": (("n", "time"), rows())}, n=[0, 1, 2]),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_rows_without_labels_are_refused_until_they_are_stated(tmp_path, name):
    file = save(tmp_path / name, AMBIGUOUS[name])
    with pytest.raises(InputError, match=r"channels, segments or patients; .* --rows"):
        bsdtw_dask.run(file, tmp_path / "r.zarr")
    table = pd.DataFrame({"subject": [0, 1, 2, 3], "age": [1, 2, 3, 4]})
    for stated, recordings, subjects in ("channels", 1, 1), ("segments", 3, 1), ("patients", 3, 3):
        beats = bsdtw_dask.run(file, tmp_path / f"{stated}.zarr", rows=stated, metadata=table)
        found = bsdtw_dask.recordings(beats).to_dataframe()
        assert (len(found), found.recording.nunique(), found.subject.nunique()) == (
            3,
            recordings,
            subjects,
        )
        assert "age" not in found


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"ppg": END_TO_END, "subject": NAMES}, "nothing says which samples are whose"),
        ({"ppg": rows()[:2], "subject_idx": [1, 2], "subjects": [*NAMES]}, "no clear index"),
        ({"ppg": np.concatenate([rows(), rows(seed=1)]), "subject": NAMES[:2]}, "nothing says"),
    ],
)
def test_subjects_that_cannot_be_placed_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        bsdtw_dask.run(save(tmp_path / "a.npz", content), tmp_path / "r.zarr", fs=FS)


def test_groups_of_signals_must_agree_on_their_subjects():
    lines = cohort().copy(data={"ppg": rows(signal="abp")}).rename(ppg="ABP")
    assert whose(xr.DataTree.from_dict({"finger": cohort(), "art": lines}).bsdtw.detect()) == TWICE
    with pytest.raises(InputError, match="give both groups the same subjects"):
        xr.DataTree.from_dict(
            {"finger": cohort(), "art": lines.isel(subject=[2, 1, 0])}
        ).bsdtw.detect()


def test_a_multi_index_labels_the_beats():
    stacked = LABELLED["subjects by sessions"][0]().stack(row=["subject", "session"])
    assert whose(stacked.ppg.bsdtw.detect(FS)) == TWICE


def test_lines_of_a_text_may_be_channels(tmp_path):
    np.savetxt(tmp_path / "one.csv", cube()[0], "%.3f", ",")
    np.savetxt(tmp_path / "three.csv", rows(), "%.3f", ",")
    assert whose(bsdtw_dask.run(tmp_path / "one.csv", tmp_path / "1.zarr", fs=FS)) == {
        "one": ["p01"] * 2
    }
    assert len(whose(bsdtw_dask.run(tmp_path / "three.csv", tmp_path / "3.zarr", fs=FS))) == 3
    stated = bsdtw_dask.run(tmp_path / "three.csv", tmp_path / "s.zarr", fs=FS, rows="segments")
    assert whose(stated) == {"three": NAMES}


def test_names_and_free_text_are_no_metadata(tmp_path):
    data = cohort().assign_coords(
        patient_name=("subject", ["Confidential"] * 3), af=("subject", [True, False, True])
    )
    data.attrs["note"] = "Confidential"
    beats = bsdtw_dask.detect_cohort(save(tmp_path / "a.zarr", data), tmp_path / "r.zarr")
    assert set(beats.coords) == {
        "recording",
        "subject",
        "channel",
        "signal",
        "clock",
        "age",
        "arm",
        "af",
    }
    assert beats.af.groupby("subject").max().values.tolist() == [1, 0, 1]


def test_the_settings_can_name_the_subject(tmp_path):
    data = dataset({"ppg": (("n", "time"), rows())}, code=("n", ["x", "y", "z"]))
    stated = [{"match": "*", "columns": {"subject": "code"}}]
    beats = bsdtw_dask.run(save(tmp_path / "a.zarr", data), tmp_path / "r.zarr", files=stated)
    assert whose(beats) == {"x": ["p01"], "y": ["p02"], "z": ["p03"]}


def test_inspect_shows_what_was_decided(tmp_path, bsdtw):
    file = save(tmp_path / "a.zarr", LABELLED["segments"][0]())
    first = json.loads(bsdtw("inspect", file, "--json").stdout)[0]
    assert (
        first["arrays"]
        == "time runs along 'time'; the 6 rows along 'epoch' are segments (by subject)"
    )
    assert (first["part"], first["keys"]) == ("p01/#1", {"subject": "p01"})
    assert first["metadata"] == {"age": "20", "epoch": "0"}
    assert first["channels"][0]["in_place"]
    assert first["arrays"] in bsdtw("inspect", file).stdout
