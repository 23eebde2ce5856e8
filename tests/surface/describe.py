"""The public surface as plain data. Running this pins the present version."""

import inspect
import json
import tempfile
from pathlib import Path

import click
import xarray as xr

import bsdtw_dask
from bsdtw_dask.cli.main import bsdtw


def signature(function):
    return [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def callables(things):
    found = {}
    for name, thing in things.items():
        if inspect.isclass(thing):
            for member, value in vars(thing).items():
                if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                    found[f"{name}.{member}"] = signature(getattr(value, "fget", value))
        if callable(thing):
            exception = inspect.isclass(thing) and issubclass(thing, Exception)
            found[name] = [] if exception else signature(thing)
    return found


def commands(command, words="bsdtw"):
    found = {words: {}}
    for one in command.params:
        default = one.default if isinstance(one.default, str | int | float) else None
        about = {
            "kind": "flag" if getattr(one, "is_flag", False) else one.type.name,
            "repeatable": one.multiple or one.nargs < 0,
            "required": one.required,
            "default": default or None,
            "choices": list(getattr(one.type, "choices", [])),
        }
        places = [p for p in command.params if isinstance(p, click.Argument)]
        names = [f"argument {places.index(one)}"] if one in places else one.opts
        found[words] |= dict.fromkeys(names, about)
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{words} {name}")
    return found


def columns(folder, cohort):
    results = folder / "results.zarr"
    opened = bsdtw_dask.detect_cohort(cohort, results)
    bsdtw_dask.add_features(results, families="indices")
    samples = cohort.signal("a", "ABP").values
    found = {}
    for table in ("beats", "recordings", "windows", "features", "edits", "episodes", "numerics"):
        found[f"query {table}"] = list(bsdtw_dask.query(results, f"select * from {table}"))
        bsdtw_dask.export(results, file := folder / f"{table}.csv", table=table)
        found[f"export {table}"] = file.read_text().partition("\n")[0].split(",")
    datasets = {
        "detect": bsdtw_dask.detect(samples, 125, "abp"),
        "open_results": opened,
        "open_zarr": xr.open_zarr(results),
        "select_beats": bsdtw_dask.select_beats(results),
        "recordings": bsdtw_dask.recordings(results),
        "windows": bsdtw_dask.windows(results),
        "episodes": bsdtw_dask.episodes(results),
    }
    return found, {name: sorted([*one.variables, *one.attrs]) for name, one in datasets.items()}


def surface(folder):
    samples = bsdtw_dask.simulate(30, 125, signal="abp").samples
    (folder / "a.csv").write_text("\n".join(["ABP", *map(str, samples)]))
    cohort = bsdtw_dask.ingest(folder / "a.csv", folder / "cohort.zarr", fs=125)
    things = {name: getattr(bsdtw_dask, name) for name in bsdtw_dask.__all__}
    things |= {"Cohort": type(cohort), "DataArray.bsdtw": type(xr.DataArray([0]).bsdtw)}
    tables, datasets = columns(folder, cohort)
    python = callables(things)
    del python["Cohort"], python["DataArray.bsdtw"]  # users are handed these, and never make them
    return {"python": python, "commands": commands(bsdtw), "tables": tables, "datasets": datasets}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = [
            f"  {json.dumps([part, name, value])}"
            for part, entries in surface(Path(scratch)).items()
            for name, value in sorted(entries.items())
        ]
    file = Path(__file__).with_name(f"{bsdtw_dask.__version__}.json")
    file.write_text("[\n" + ",\n".join(lines) + "\n]\n")
