import json

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import zarr

import bsdtw_dask
from tests.readers.hospital.exports import FS, pressure, pulse, read, with_gap

TENTHS = (10 * pulse()).round()


def as_hdf5(folder, stored, about):
    with h5py.File(folder / "a.h5", "w") as content:
        content["Waveforms/ABP"] = stored
        content["Waveforms/ABP"].attrs.update(about | {"sample_rate": FS, "uom": "mmHg"})
    return folder / "a.h5"


def as_ccdef(folder, stored, about):
    meta = {"sample_rate": FS, "columns": {"ABP": about | {"uom": "mmHg"}}}
    with h5py.File(folder / "a.h5", "w") as content:
        content["waveforms/hemodynamics"] = np.rec.fromarrays([stored, stored], names="ABP,II")
        content["waveforms/hemodynamics"].attrs[".meta"] = json.dumps(meta)
    return folder / "a.h5"


def as_zarr(folder, stored, about):
    array = zarr.open_group(folder / "a.zarr").create_array("ABP", data=stored)
    array.attrs.update(about | {"samples_per_second": FS})
    return folder / "a.zarr"


def as_npz(folder, stored, about):
    np.savez(folder / "a.npz", ABP=stored, fs=FS, **about)
    return folder / "a.npz"


def as_mat(folder, stored, about):
    own = {f"abp_{name.strip('_')}": value for name, value in about.items()}
    scipy.io.savemat(
        folder / "a.mat", {"abp": stored, "ecg": stored, "fs": FS, "ecg_gain": 7} | own
    )
    return folder / "a.mat"


def as_parquet(folder, stored, about):
    field = pa.field("ABP", pa.int16(), metadata={n: str(value) for n, value in about.items()})
    pq.write_table(pa.table([stored], pa.schema([field], {"fs": str(FS)})), folder / "a.parquet")
    return folder / "a.parquet"


def as_text(folder, stored, about):
    (folder / "a.csv").write_text("\n".join(["ABP", *map(str, stored)]))
    (folder / "a.json").write_text(json.dumps({"SamplingFrequency": FS, "ABP": about}))
    return folder / "a.csv"


def as_preamble(folder, stored, about):
    lines = [f"# {name}: {value}" for name, value in (about | {"fs": FS}).items()]
    (folder / "a.csv").write_text("\n".join([*lines, "ABP", *map(str, stored)]))
    return folder / "a.csv"


WRITERS = [as_preamble, as_hdf5, as_ccdef, as_zarr, as_npz, as_mat, as_parquet, as_text]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("zero", "about"),
    [
        (0, {"gain": 10, "nanvalue": -9}),
        (800, {"gain": 10, "baseline": 800, "missing_value": -9}),
        (800, {"scale_factor": 0.1, "add_offset": -80, "_FillValue": -9}),
        (800, {"gain": 0.1, "offset": -80, "fill_value": -9}),
        (
            800,
            {
                "digital_min": 800,
                "digital_max": 2300,
                "physical_min": 0,
                "physical_max": 150,
                "nodata": -9,
            },
        ),
    ],
)
def test_scaling_is_applied(tmp_path, write, zero, about):
    stored = np.where(np.isnan(with_gap([3])), -9, TENTHS + zero).astype("i2")
    (recording,) = read(write(tmp_path, stored, about))
    np.testing.assert_allclose(pressure(recording), with_gap([3]))
    assert not recording.notices


@pytest.mark.parametrize("write", WRITERS)
def test_what_only_looks_like_scaling_gets_a_notice(tmp_path, write):
    (recording,) = read(write(tmp_path, TENTHS.astype("i2"), {"cal_factor": 0.1}))
    np.testing.assert_array_equal(pressure(recording), TENTHS)
    assert "factor, which may be its scaling" in recording.notices


@pytest.mark.parametrize(
    ("stored", "about"),
    [
        ((pulse() / 0.8).round(), {"GAIN": 0.8}),
        (pulse(), {"gain": 1.25}),
        (pulse(), {"offset": 5}),
        (pulse().round(), {"gain": 2, "scale": 3}),
        (pulse().round(), {"cal_factor": 1.5}),
    ],
)
def test_scaling_that_is_not_settled_gives_no_pressures(tmp_path, caplog, stored, about):
    file = as_hdf5(tmp_path, stored, about)
    bsdtw_dask.run(file, tmp_path / "r.zarr")
    beats = bsdtw_dask.query(tmp_path / "r.zarr", "select sbp from beats")
    assert (len(beats) > 30, beats.sbp.count()) == (True, 0)
    assert "state the scale and the offset" in caplog.text
    stated = [{"match": "*.h5", "channels": {"ABP": {"scale": 1}}}]
    bsdtw_dask.run(file, tmp_path / "stated.zarr", files=stated)
    assert bsdtw_dask.query(tmp_path / "stated.zarr", "select sbp from beats").sbp.count() > 30


@pytest.mark.parametrize("about", [{"adc_gain": 10, "baseline": 0}, {"calibrated": True}])
def test_values_that_keep_the_attributes_of_their_counts(tmp_path, about):
    (recording,) = read(as_hdf5(tmp_path, pulse(), about))
    np.testing.assert_array_equal(pressure(recording), pulse())
    assert ([one.units for one in recording.waveforms.values()], recording.notices) == (
        ["mmHg"],
        "",
    )


def test_signals_that_start_at_their_own_times(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as content:
        content.attrs[".meta"] = json.dumps({"time_origin": "2024-03-14 10:00:00.0"})
        content["waveforms/ABP"] = pulse()
        content["waveforms/ABP"].attrs[".meta"] = json.dumps({"sample_rate": FS})
        content["numerics/vitals"] = np.rec.fromarrays(
            [[4.0, 6, 11], [70.0, 71, 72]], names="time,HR"
        )
    (recording,) = read(tmp_path / "a.h5")
    assert recording.start == "2024-03-14T10:00:00"
    assert recording.numerics["numerics/vitals/HR"].tolist() == [[4, 70], [6, 71], [11, 72]]


def test_physiobanks_matrix_with_its_info_file(tmp_path):
    scipy.io.savemat(
        tmp_path / "am.mat", {"val": np.array([TENTHS * 0, TENTHS - 100], "i2")}, format="4"
    )
    (tmp_path / "am.info").write_text(
        "Source: record a  Start: [10:00:00.000 04/03/2024]\n"
        f"Sampling frequency: {FS} Hz  Sampling interval: 0.02 sec\n"
        "Row\tSignal\tGain\tBase\tUnits\n1\tII\t200\t0\tmV\n2\tABP\t10\t-100\tmmHg\n"
    )
    (recording,) = read(tmp_path / "am.mat")
    np.testing.assert_allclose(pressure(recording), pulse())
    assert recording.start == "2024-03-04T10:00:00"
