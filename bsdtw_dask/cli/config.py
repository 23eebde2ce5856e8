"""A settings file beneath the command line."""

from typing import Any

import click
from click.core import ParameterSource

from bsdtw_dask.commands.settings_file import read_settings

_ONLY_IN_FILES = ("template", "ensemble_size", "live", "alpha", "beta", "gamma", "files")


def with_config(options: dict[str, Any], path: str) -> dict[str, Any]:
    """`options`, with the file's values wherever the command line gave none.

    A command passes over the settings that only another one has.
    """
    source_of = click.get_current_context().get_parameter_source
    stated = {
        name: value
        for name, value in read_settings(path).items()
        if name in _ONLY_IN_FILES or source_of(name) is ParameterSource.DEFAULT
    }
    if options.get("workers") or options.get("scheduler"):
        stated |= {"workers": options["workers"], "scheduler": options["scheduler"]}
    return options | stated
