"""Two plugins. Neither imports bsdtw-dask: pyproject.toml registers them."""

import numpy as np
import xarray as xr


def neurokit(samples: np.ndarray, fs: float) -> np.ndarray:
    """The systolic peaks of NeuroKit2's default method, in seconds."""
    import neurokit2 as nk

    cleaned = nk.ppg_clean(samples, sampling_rate=fs)
    try:
        return nk.ppg_findpeaks(cleaned, sampling_rate=fs)["PPG_Peaks"] / fs
    except IndexError:  # its way of finding nothing
        return np.empty(0)


def read_cms50(path: str) -> xr.Dataset:
    """The serial stream of a Contec CMS50D+ oximeter, saved to a file.

    It sends 60 packets a second, of five bytes. Only the first has its top bit set, and the second
    is the waveform. A packet that is cut short is a missing sample.
    """
    stream = np.fromfile(path, np.uint8)
    starts = np.flatnonzero(stream >= 128)
    whole = np.diff(starts, append=len(stream)) == 5
    if whole.sum() <= len(stream) / 10:
        raise ValueError("it does not hold a CMS50's packets")
    samples = np.where(whole, stream.take(starts + 1, mode="clip"), np.nan)
    return xr.Dataset({"PLETH": ("time", samples)}, attrs={"fs": 60})
