"""Names that every layer shares. This imports no library, so that `--help` stays quick."""

PULSE_SIGNALS = ("ppg", "abp", "ipg")
ECG, OTHER_LEAD = "ecg", "other lead"
"""A lead that has a series of R peaks, and one that may stand in for it."""
ACCELERATION, OTHER_PPG = "acceleration", "helper"
"""What accompanies a PPG in motion: an accelerometer's axis, and another PPG of the same wrist."""
SITES = SYSTEMIC, PULMONARY, VENOUS = "systemic", "pulmonary", "venous"
"""Where a blood pressure is measured."""
LINE_SITES = {"pap": PULMONARY, "cvp": VENOUS}
"""Users know these lines as signals of their own. To the engine they are "abp" at that site."""
SIGNALS = (*PULSE_SIGNALS, *LINE_SITES)
POLARITIES = ("auto", "upright", "inverted")
ROWS = CHANNELS, SEGMENTS, PATIENTS = "channels", "segments", "patients"
"""What the rows of an array may be."""
LOWEST_FS, HIGHEST_FS = 15.0, 20_000.0
"""Hz. Anything slower is a numeric, such as a heart rate each second, and not a waveform."""

METHODS = {
    "boosted": "boosted:find_beats",
    "paper-st": "paper:with_single_template",
    "paper-dt": "paper:with_dynamic_templates",
    "spring": "baselines:spring",
    "threshold": "baselines:threshold",
    "iem": "iem:find_beats",
    "wtw": "wtw.fusion:find_beats",
}
"""Each method's function, within `bsdtw_dask.methods.detectors`."""
MULTI_CHANNEL_METHODS = ("wtw",)
WARPS = ("pdtw", "dtw", "ddtw")
LOOPBACK = "127.0.0.1"

LANDMARKS = ("onset", "max_slope", "systolic_peak", "dicrotic_notch", "diastolic_peak")
R_PEAK = "r_peak"
ANNOTATION_TYPES = (R_PEAK, "time", *LANDMARKS)
"""What a reference annotation may mark."""
TIMES = ("time", *LANDMARKS, "end")
PRESSURES = ("sbp", "dbp", "map")
STATES = ("usable", "missing", "flat", "clipped", "noise")
"""What each moment of a channel is counted as."""
SHARES = (*STATES, "excluded")
"""Those of a stored recording, which a reviewer may have edited."""
COUNTED_STATES = (*STATES, "inverted")
WEIGHTS = tuple(f"weight_{number}" for number in range(1, 17))
"""The columns of weights: one for each channel that a multi-channel method can take."""
USABLE_QUALITY = 0.5
LONGEST_INTERVAL = 5.4
"""Seconds: one dropped beat at the slowest rate. A longer pause counts as a gap."""
ARTEFACTS = (
    "",
    "noise",
    "motion",
    "clipped",
    "flush",
    "damped",
    "implausible",
    "excluded",
    "calibration",
)
"""Why a beat is not usable. Stores hold the index, so reasons are only ever added."""
TABLES = ("beats", "recordings", "windows", "episodes", "features", "numerics", "edits")
LABELS = ("recording", "subject", "channel", "signal")
"""The columns that say whose a row is."""
UNNAMED = "array"
"""The recording, and the subject, of samples in memory that nothing names."""
FILE_FORMATS = ("wfdb", "intervals", "parquet")
CHANNEL_JOINER = " + "
"""Between the names of the channels that gave one series of beats."""


def signal_name(kind: str, site: str) -> str:
    """What users call a kind of signal at a site, such as "pap" for a pulmonary line."""
    return next((n for n, own in LINE_SITES.items() if (kind, site) == ("abp", own)), kind)


def kind_and_site(signal: str) -> tuple[str, str]:
    """The engine's name for a signal, and the site that its name states, if any."""
    return ("abp", LINE_SITES[signal]) if signal in LINE_SITES else (signal, "")
