"""Fit the networks on the real recordings, and cross-validate that fit by patient.

python -m pipelines.fit_networks             # rewrites the file that ships with the package
python -m pipelines.fit_networks --check     # and prints the held-out figures of the docs
"""

import multiprocessing
from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import open_sets
from bsdtw_dask.kernels.networks.dense import Network
from bsdtw_dask.methods.waveform import networks
from pipelines.fit_networks import fitting, metrics, timing
from pipelines.fit_networks.patients import case_of, fitted_records, patients

SEED, FOLDS = 0, 4
WRIST_COPIES = 6.0
"""There are few wrist recordings, so each is copied more often."""
_shared: dict[str, list] = {}
"""What forked workers inherit."""


def _examples(index: int) -> list[fitting.Example]:
    name, record = _shared["records"][index]
    copies = WRIST_COPIES if name == "troika" else 1.0
    return fitting.examples_of(case_of(record), SEED + index, copies)


def _fit(chosen: np.ndarray) -> dict[str, Network]:
    with threadpool_limits(1):
        fitted = fitting.fit([one for i in chosen for one in _shared["examples"][i]], SEED)
        with fitting.using(fitted):
            return fitted | {"timing": timing.fit((_shared["records"][i][1] for i in chosen), SEED)}


@click.command(help=__doc__)
@click.option("--data", envvar="BSDTW_TEST_DATA", required=True, type=Path)
@click.option("--check", is_flag=True, help="Cross-validate too.")
@click.option("--keep", type=Path, help="A folder for the folds' networks and held-out beats.")
def main(data: Path, check: bool, keep: Path | None) -> None:
    """Fit, and perhaps check."""
    _shared["records"] = records = fitted_records(data)
    forking, everyone = multiprocessing.get_context("fork"), np.arange(len(records))
    _examples(0)  # compiles the kernels once, for all workers
    with forking.Pool() as pool:
        _shared["examples"] = pool.map(_examples, everyone, 8)
    whose = patients([record for _, record in records])
    folds = np.random.default_rng(SEED).permutation(whose.max() + 1)[whose] % FOLDS
    with forking.Pool(2) as pool:
        fitted = pool.imap(_fit, [everyone, *(everyone[folds != k] for k in range(FOLDS * check))])
        networks.save(networks.FILE, next(fitted))
        if not (fits := list(fitted)):
            return
    found: dict[str, list] = {}
    for (name, record), fold in zip(records, folds, strict=True):
        with fitting.using(fits[fold]):
            found.setdefault(name, []).append((record, open_sets.ours()(record)))
    print(f"{len(records)} channels of {whose.max() + 1} patients, in {FOLDS} folds\n")
    metrics.print_all(found, data)
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        for fold, one in enumerate(fits):
            networks.save(keep / f"fold{fold}.npz", one)
        names = [(name, record.name) for name, record in records]
        pd.DataFrame(names, columns=["set", "recording"]).assign(fold=folds).to_csv(
            keep / "folds.csv"
        )
        for name, pairs in found.items():
            tables = [pd.DataFrame(beats).assign(recording=one.name) for one, beats in pairs]
            pd.concat(tables).to_csv(keep / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
