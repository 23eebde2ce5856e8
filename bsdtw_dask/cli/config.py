"""The settings file: TOML, with a key for each long option of `bsdtw run`."""

import tomllib
from typing import Any

import click
from click.core import ParameterSource

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import parse_overrides
from bsdtw_dask.readers.tables.decoding import encoding_of

LARGEST_FILE = 2**22
_ONLY_IN_FILES = ("template", "ensemble_size", "live", "files")
_KEYS = (
    *("method", "polarity", "accelerometer", "ecg", *_ONLY_IN_FILES),
    *("signal", "channel", "fs", "metadata", "key", "chunk_minutes", "workers", "scheduler"),
    *("zarr_view", "layout", "join", "admissions"),
)


def with_config(options: dict[str, Any], path: str) -> dict[str, Any]:
    """`options`, with the file's values wherever the command line gave none.

    A command passes over the settings that only another one has.
    """
    file, context = Location.of(path), click.get_current_context()
    parameters = {parameter.name: parameter for parameter in context.command.params}
    merged = dict(options)
    try:
        content = file.read(0, LARGEST_FILE)
        for spelling, value in tomllib.loads(content.decode(encoding_of(content))).items():
            if (key := spelling.lower().replace("-", "_")) not in _KEYS:
                raise InputError(
                    f"there is no setting {spelling!r}; choose from {', '.join(_KEYS)}"
                )
            if key in _ONLY_IN_FILES:
                merged[key] = parse_overrides(value) if key == "files" else value
            elif key in parameters and context.get_parameter_source(key) is ParameterSource.DEFAULT:
                values = [value] if key == "channel" and isinstance(value, str) else value
                merged[key] = parameters[key].type_cast_value(context, values)
                if (
                    key in ("metadata", "admissions")
                    and "://" not in merged[key]
                    and not merged[key].startswith(("/", "~"))
                ):
                    merged[key] = (file.parent / merged[key]).url
    except click.BadParameter as error:
        raise InputError(f"{file}: {key}: {error.message}") from None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{file}: {error}; check this settings file") from None
    if options.get("workers") or options.get("scheduler"):
        merged |= {"workers": options["workers"], "scheduler": options["scheduler"]}
    return merged
