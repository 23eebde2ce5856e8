"""The columns `units` and `site`: what is known of a channel's values, and of a pressure's line."""

import numpy as np

from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.names import CHANNEL_JOINER, SYSTEMIC
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results

SYSTEMIC_SYSTOLE = 80.0
"""A line whose name gives no site is systemic if its mean systolic pressure is above this."""


def line_columns(results: Results) -> Columns:
    """For each series. A line whose beats have pressures is in mmHg, whatever its file said."""
    is_line, share = results["signal"] == "abp", results["pressure_share"]
    stated = [(text or "").partition(CHANNEL_JOINER)[0] for text in results["units"].tolist()]
    units = np.array(stated, object)
    claims_pressure = is_line & np.array([bool(mmhg_per_unit(text)) for text in stated], bool)
    units[claims_pressure | (is_line & (share > 0.5))] = "mmHg"
    units[(claims_pressure & (share <= 0.5)) | (results["signal"] == "multi")] = ""
    sites = results["site"].astype(object)
    sites[is_line & (sites == "") & (results["mean_systole"] > SYSTEMIC_SYSTOLE)] = SYSTEMIC
    for column in (units, sites):
        column[column == ""] = None
    return {"units": units, "site": sites}
