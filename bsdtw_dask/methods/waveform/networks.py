"""The fitted networks. `python -m pipelines.fit_networks` writes their file."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel
from bsdtw_dask.kernels.network import TOGETHER, WIDEST, log_odds

FILE = Path(__file__).with_name("networks.npz")


class Network(NamedTuple):
    """Dense layers with rectifiers between them, laid out for the kernel."""

    weights: Floats
    widths: Indices

    @classmethod
    def of(cls, matrices: Sequence[Floats], biases: Sequence[Floats]) -> "Network":
        """From each layer's (inputs, units) matrix and its biases."""
        weights, widths = [], [len(matrices[0])]
        for matrix, bias in zip(matrices, biases, strict=True):
            spare = (0, widths[-1] - len(matrix)), (0, -len(bias) % TOGETHER)
            layer = np.pad(np.vstack([bias, matrix]), spare)
            weights.append(layer.reshape(len(layer), -1, TOGETHER).swapaxes(0, 1).ravel())
            widths.append(layer.shape[1])
        return cls(np.concatenate(weights).astype(np.float32), np.array(widths, np.int64))


@kernel
def judge(network: Network, traits: Floats) -> Doubles:
    """Its log-odds for each column of `traits`."""
    if len(traits) != network.widths[0] or len(traits) > WIDEST:
        raise RuntimeError("a network was fitted on other traits; fit it again")
    return log_odds(traits, network.weights, network.widths)


@cache
def shipped() -> dict[str, Network]:
    """By name."""
    return load(FILE)


def load(file: Path) -> dict[str, Network]:
    """The networks that `save` wrote."""
    with np.load(file, allow_pickle=False) as arrays:
        names = [name for name in arrays if not name.endswith("_widths")]
        return {name: Network(arrays[name], arrays[f"{name}_widths"]) for name in names}


def save(file: Path, networks: dict[str, Network]) -> None:
    """As plain arrays of numbers."""
    arrays = {name: network.weights for name, network in networks.items()}
    widths = {f"{name}_widths": network.widths for name, network in networks.items()}
    np.savez(file, allow_pickle=False, **arrays, **widths)
