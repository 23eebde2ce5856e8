"""The settings file: TOML, with a key for each long option of `bsdtw run`."""

import tomllib
from typing import Annotated, Any

from msgspec import Meta, Struct

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.readers.overrides import checked, parse_overrides
from bsdtw_dask.readers.tables.decoding import encoding_of

LARGEST_FILE = 2**22


class _Settings(Struct, omit_defaults=True):
    """Their types. Each value is checked further where an argument of that name would be."""

    method: str | None = None
    polarity: str | None = None
    accelerometer: bool | None = None
    ecg: bool | None = None
    template: dict[str, Any] | None = None
    ensemble_size: int | None = None
    alpha: float | None = None
    beta: float | None = None
    gamma: float | None = None
    live: bool | None = None
    files: Any = None
    signal: str | None = None
    channel: str | list[str] | None = None
    fs: float | None = None
    rows: str | None = None
    metadata: str | None = None
    key: str | None = None
    chunk_minutes: float | None = None
    workers: Annotated[int, Meta(ge=1)] | None = None
    scheduler: str | None = None
    zarr_view: bool | None = None
    layout: str | None = None
    join: bool | None = None
    admissions: str | None = None
    timezone: str | None = None
    date_order: str | None = None


def read_settings(path: PathLike) -> dict[str, Any]:
    """The options that a file states. A table's path is taken from the file's own folder."""
    file = Location.of(path)
    try:
        content = file.read(0, LARGEST_FILE)
        stated = tomllib.loads(content.decode(encoding_of(content)))
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: {error}; check this settings file") from None
    settings = checked(stated, _Settings, file.url)
    if "files" in settings:
        try:
            settings["files"] = parse_overrides(settings["files"])
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
    for name in settings.keys() & {"metadata", "admissions"}:
        if "://" not in settings[name] and not settings[name].startswith(("/", "~")):
            settings[name] = (file.parent / settings[name]).url
    return settings
