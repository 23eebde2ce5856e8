"""The columns `units` and `site`: what is known of a channel's values, and of a pressure's line."""

from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.names import CHANNEL_JOINER, SYSTEMIC

SYSTEMIC_SYSTOLE = 80.0
"""A line whose name gives no site is systemic if its mean systolic pressure is above this."""


def line_of(
    signal: str, units: str | None, site: str, pressure_share: float | None, systole: float | None
) -> tuple[str | None, str | None]:
    """The units and the site of a series; None where unknown.

    A line whose beats have pressures is in mmHg, whatever its file said.
    """
    units = "" if signal == "multi" else (units or "").partition(CHANNEL_JOINER)[0]
    if signal == "abp":
        share = float("nan") if pressure_share is None else pressure_share
        if mmhg_per_unit(units) or share > 0.5:
            units = "" if share <= 0.5 else "mmHg"
        site = site or (SYSTEMIC if (systole or 0) > SYSTEMIC_SYSTOLE else "")
    return units or None, site or None
