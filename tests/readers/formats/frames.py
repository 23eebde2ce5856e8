"""Write the archive beside this file. It needs PyTables, which the tests do not."""

import itertools
import tempfile
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd

TIMES = pd.date_range("2024-03-14 10:00", periods=700, freq="20ms", name="time")
FRAME = pd.DataFrame({"ABP (kPa)": np.arange(700) % 9 / 2, "II": np.arange(700) % 7}, TIMES)
SUBJECTS = ["p1"] * 350 + ["p2"] * 350
FRAMES = {
    "zoned": FRAME.assign(is_ok=True).tz_localize("Europe/Berlin"),
    "subjects": FRAME.assign(subject=SUBJECTS, arm="left").reset_index(),
    "levels": FRAME.assign(subject=SUBJECTS).set_index("subject", append=True).swaplevel(),
}

ARCHIVE = Path(__file__).with_name("frames.zip")

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, ZipFile(ARCHIVE, "w", ZIP_DEFLATED) as archive:
        for (name, frame), form in itertools.product(FRAMES.items(), ("fixed", "table")):
            file = Path(folder, f"{name}-{form}.h5")
            frame.to_hdf(file, key="df", format=form, index=False)
            archive.write(file, file.name)
