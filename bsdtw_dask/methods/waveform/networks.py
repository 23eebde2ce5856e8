"""The fitted networks, and their files. `python -m pipelines.fit_networks` fits them."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bsdtw_dask.kernels.networks.dense import Network
from bsdtw_dask.kernels.networks.inputs import INPUTS
from bsdtw_dask.methods.waveform.numpy_files import load_numpy

FILE = Path(__file__).with_name("networks.npz")


@cache
def shipped_networks() -> dict[str, Network]:
    """The networks that come with the package, by their names in `INPUTS`."""
    return load(FILE)


def load(file: Path) -> dict[str, Network]:
    """Read what `save` wrote. Weights that were fitted on other inputs are refused."""
    arrays = load_numpy(file)
    names = [name for name in INPUTS if name in arrays]
    for name in names:
        if arrays[f"{name}_inputs"].tolist() != INPUTS[name]:
            raise RuntimeError(f"{file}: {name} was fitted on other inputs; fit it again")
    return {name: Network(arrays[name], arrays[f"{name}_widths"]) for name in names}


def save(file: Path, networks: dict[str, Network]) -> None:
    """Write each network's weights and widths, and the names of its inputs."""
    arrays: dict[str, Any] = {}
    for name, (weights, widths) in networks.items():
        arrays |= {name: weights, f"{name}_widths": widths, f"{name}_inputs": INPUTS[name]}
    np.savez_compressed(file, allow_pickle=False, **arrays)
