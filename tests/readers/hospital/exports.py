"""One patient's signals, written in each way that a hospital's systems write them."""

import datetime
import functools
import json

import h5py
import numpy as np
import pandas as pd

import bsdtw_dask
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import discover
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.recording import all_numerics

FS, START, UNIX = 50, datetime.datetime(2024, 3, 14, 10), 1710410400


@functools.cache
def pulse(signal="abp", seconds=30, seed=0, fs=FS):
    """To a tenth of a mmHg, or to three decimals."""
    samples = bsdtw_dask.simulate(seconds, fs, signal=signal, rate=72, seed=seed).samples
    return np.asarray(samples).round(1 if signal == "abp" else 3)


def table(seconds=30, seed=0, start=START, **keys):
    times = pd.Timestamp(start) + pd.to_timedelta(np.arange(seconds * FS) * 1000 // FS, "ms")
    return pd.DataFrame({**keys, "time": times, "ABP": pulse("abp", seconds, seed)})


def blocks(seconds=30, lost=(), seed=0):
    """The second at which each starts, and its pressures."""
    samples = pulse("abp", seconds, seed).reshape(seconds, FS)
    return [(second, samples[second]) for second in range(seconds) if second not in lost]


def with_gap(lost, seconds=30):
    samples = pulse("abp", seconds).reshape(seconds, FS).copy()
    samples[list(lost)] = np.nan
    return samples.ravel()


def at(second):
    return START + datetime.timedelta(seconds=second)


def counts(samples):
    return [round(10 * value) + 800 for value in samples]


def block_csv(some, subject="p1"):
    rows = (
        f'{subject},ABP,mmHg,{FS},{at(second)},"{samples.tolist()}"\n' for second, samples in some
    )
    return "mrn,signal,units,fs,time,values\n" + "".join(rows)


def spread_csv(some, subject="p1"):
    heading = "patient;label;sample_rate;timestamp;" + ";".join(f"s{k}" for k in range(FS))
    rows = (
        f"{subject};ABP;{FS};{1000 * (UNIX + second)};" + ";".join(map(str, samples))
        for second, samples in some
    )
    return "\n".join([heading, *rows]).replace(".", ",") + "\n"


def warehouse_csv(some, subject="p1"):
    heading = (
        "PatientId,TimeStamp,Label,SamplePeriod,UnitLabel,CalibrationAbsLower,CalibrationAbsUpper,"
        "CalibrationScaledLower,CalibrationScaledUpper,InvalidSamples,WaveSamples\n"
    )
    return heading + "".join(
        f"{subject},{at(second)}.000 +00:00,ABP,{1000 // FS},mmHg,0,150,800,2300,NULL,"
        f"0x{np.array(counts(samples), '<u2').tobytes().hex().upper()}\n"
        for second, samples in some
    )


def openice(some, subject="p1"):
    def message(second, **more):
        times = {"device_time": {"sec": 0, "nanosec": 0}}
        times["presentation_time"] = {"sec": UNIX + second, "nanosec": 0}
        return json.dumps({"unique_device_identifier": subject} | times | more) + "\n"

    return "".join(
        message(second, metric_id="MDC_ECG_HEART_RATE", unit_id="MDC_DIM_BEAT_PER_MIN", value=72)
        + message(
            second + 1,
            metric_id="MDC_PRESS_BLD_ART_ABP",
            unit_id="MDC_DIM_MMHG",
            frequency=FS,
            values=samples.tolist(),
        )
        for second, samples in some
    )


def fhir(some, subject="p1"):
    def observation(second, name, **value):
        about = {"resourceType": "Observation", "subject": {"reference": f"Patient/{subject}"}}
        about |= {"code": {"text": name}, "effectiveDateTime": f"{at(second).isoformat()}Z"}
        return json.dumps(about | value) + "\n"

    scale = {"origin": {"value": -80, "unit": "mmHg"}, "factor": 0.1, "period": 1000 / FS}
    return "".join(
        observation(second, "HR", valueQuantity={"value": 72, "unit": "/min"})
        + observation(
            second, "ABP", valueSampledData=scale | {"data": " ".join(map(str, counts(samples)))}
        )
        for second, samples in some
    )


def hl7(some, subject="p1"):
    return "".join(
        f"\x0bMSH|^~\\&|A|B|C|D|{at(second + 1):%Y%m%d%H%M%S}||ORU^R01|1|P|2.6\r"
        f"PID|||{subject}^^^H^MR||Surname^Given\rPV1||I|ICU^1^4\r"
        f"OBR|1||1|CONTINUOUS WAVEFORM|||{at(second):%Y%m%d%H%M%S}000+0000\r"
        "OBX|1|NM|147842^MDC_ECG_HEART_RATE^MDC|1.7.4.1|72|264864^MDC_DIM_BEAT_PER_MIN^MDC|||||R\r"
        "OBX|2|NA|150036^MDC_PRESS_BLD_ART_ABP^MDC|1.1.1.2|"
        + "^".join("32767" if np.isnan(value) else str(round(10 * value)) for value in samples)
        + "|262656^MDC_DIM_DIMLESS^MDC|||||R\r"
        f"OBX|3|NM|0^MDC_ATTR_SAMP_RATE^MDC|1.1.1.2.1|{FS}|264640^MDC_DIM_HZ^MDC|||||R\r"
        "OBX|4|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|1.1.1.2.2|0.1|266016^MDC_DIM_MMHG^MDC|||||R\r"
        "OBX|5|NM|196660^MDC_EVT_INOP^MDC|1.1.1.2.3|32767||||||R\r\x1c\r"
        for second, samples in some
    )


def bedmaster(some, subject="p1"):
    segments = "".join(
        f"<Segment><PatientName>{subject}</PatientName>"
        f'<VitalSigns CollectionTime="{at(second):%m/%d/%Y %I:%M:%S %p}"><VitalSign>'
        '<Parameter>HR</Parameter><Value UOM="bpm">72</Value></VitalSign></VitalSigns>'
        f'<Waveforms CollectionTime="{at(second):%m/%d/%Y %I:%M:%S %p}">'
        f'<WaveformData Label="ABP" UOM="mmHg" Cal="0,150,800,2300" SampleRate="{FS}" '
        f'SamplePeriodInMsec="1000">{",".join(map(str, counts(samples)))}</WaveformData>'
        "</Waveforms></Segment>\n"
        for second, samples in some
    )
    about = "<FileInfo><Unit>ICU</Unit><Bed>4</Bed></FileInfo>"
    return f'<?xml version="1.0" encoding="utf-8"?>\n<BedMasterEx>{about}\n{segments}</BedMasterEx>'


TEXTS = {
    "list.csv": block_csv,
    "spread.csv": spread_csv,
    "warehouse.csv": warehouse_csv,
    "bus.jsonl": openice,
    "feed.hl7": hl7,
    "bed.xml": bedmaster,
}


def block_parquet(file, some):
    rows = [{"start": at(second), "ABP (mmHg)": samples} for second, samples in some]
    pd.DataFrame(rows).to_parquet(file)


def icm(file, some):
    fields = [("startidx", "<i8"), ("starttime", "<u8"), ("length", "<i8"), ("frequency", "<f8")]
    index = [(k * FS, 10**6 * (UNIX + second), FS, FS) for k, (second, _) in enumerate(some)]
    with h5py.File(file, "w") as content:
        content["waves/abp"] = np.concatenate([samples for _, samples in some])
        content["waves/abp"].attrs.update(index=np.array(index, fields), units="mmHg")


def prevent(file, some):
    about = {"Readings Per Sample": FS, "Sample Period (ms)": 1000, "Unit of Measure": "mmHg"}
    samples = np.concatenate([samples for _, samples in some])
    with h5py.File(file, "w") as content:
        content.attrs["Layout Version"] = "4.1.2"
        content["Waveforms/ABP/data"] = (10 * samples).round().astype("i2")[:, None]
        content["Waveforms/ABP/data"].attrs.update(about | {"Scale": 1})
        content["Waveforms/ABP/time"] = [[round(1000 * (UNIX + second))] for second, _ in some]


BINARIES = {"waves.parquet": block_parquet, "icm.hdf5": icm, "prevent.hdf5": prevent}
FORMATS = [*TEXTS, *BINARIES]


def write(file, some):
    if file.name in TEXTS:
        file.write_text(TEXTS[file.name](some), newline="")
    else:
        BINARIES[file.name](file, some)
    return file


class Read:
    """A recording in memory."""

    def __init__(self, recording):
        self.part, self.keys, self.start = recording.part, recording.keys, recording.start
        parts = {index: [] for index in range(len(recording.waveforms))}
        for index, samples in recording.blocks(list(parts)):
            parts[index].append(samples)
        self.waveforms = {one.name: one for one in recording.waveforms}
        self.samples = dict(zip(self.waveforms, map(np.concatenate, parts.values()), strict=True))
        self.numerics = {n.name: np.vstack(list(n.readings())) for n in all_numerics(recording)}
        self.notices = " ".join(recording.notices)


def read(file, fs=None):
    """All recordings of a file."""
    (source,) = discover([file])
    with registry.errors_naming(source.file):
        return [Read(recording) for recording in read_source(source, fs)]


def pressure(recording):
    """The samples of its one pressure."""
    (name,) = (name for name in recording.samples if "abp" in name.lower())
    return recording.samples[name]
