"""What the path of a file says of it: by the layout, and by folders such as `patient_id=p01`."""

import posixpath
import re
from collections.abc import Callable

from msgspec.structs import replace

from bsdtw_dask.cohort.intake.input_files import InputFiles
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.layout import Layout, hive_fields, suggested_layout
from bsdtw_dask.readers.listing import plain_path
from bsdtw_dask.storage.catalogue.rules import PLACE_ROLES
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.snapshot import Snapshot

EXAMPLES = 200
"""So many files show whether an input is the folder that it was."""
_NO_FIELDS = ("authority", "device", "recording", "segment")
"""These keys only tell the sources of a file apart."""
OWNING_FIELDS = ("subject", "stay", *PLACE_ROLES)


class Placer:
    """Applies a layout, or none."""

    def __init__(self, pattern: str | None) -> None:
        self.layout = Layout(pattern) if pattern else None

    def path_of(self, file: InputFile) -> str:
        """Of a file that was given by itself, the layout takes the end."""
        if file.path or not self.layout:
            return file.path
        return self.layout.end_of(plain_path(file.file.url))

    def fields_of(self, file: InputFile) -> dict[str, str] | None:
        """None if its path does not fit the layout."""
        fields = self.layout.fields_of(self.path_of(file)) if self.layout else {}
        if fields is None or "=" not in file.file.url:
            return fields
        return hive_fields(plain_path(file.file.url)) | fields

    def checked(self, file: InputFile) -> InputFile:
        """With a refusal, if its path does not fit."""
        if file.refusal or not self.layout or self.fields_of(file) is not None:
            return file
        refusal = (
            f"its path {self.path_of(file)!r} does not fit the layout {self.layout.pattern!r}; "
            "move it, or give another --layout or input"
        )
        return replace(file, refusal=refusal)

    def placed(self, source: Source, file: InputFile | None) -> Source:
        """With the fields of its path. Without a file that fits the layout, it keeps its own."""
        if file:
            path, fields = self.path_of(file), self.fields_of(file)
        else:
            path, fields = source.path, None if self.layout else hive_fields(plain_path(source.url))
        if fields is None or (source.merged_from and not file):
            return source
        fields = with_keys(fields, source.keys, source.part)
        if owning(fields) != owning(source.fields):
            source = replace(source, label="", labels=())
        return replace(source, path=path, fields=fields)

    def check_same_input(self, snapshot: Snapshot, offered: InputFiles) -> None:
        """From another folder the layout may still fit, and take a date for a subject."""
        examples = InputFiles(
            offered.rows[:: len(offered) // EXAMPLES + 1] if offered else offered.rows
        )
        files = {file.origin: file for file in examples.decoded() if file.path}
        for source in snapshot.sources.rows(origin=files) if self.layout else ():
            file = files[source.origin]
            is_same = source.path == file.path or self.placed(source, file).fields == source.fields
            if source.fields and not is_same:
                raise InputError(
                    f"{source.url}: the layout has described it as {source.path!r}, and below this "
                    f"input it is {file.path!r}; give the same input as before, or a --layout that "
                    "suits this one"
                )


def owning(fields: dict[str, str]) -> list[str]:
    """Those of some fields that bear on whose a source is."""
    return [fields.get(name, "") for name in OWNING_FIELDS]


def with_keys(fields: dict[str, str], keys: dict[str, str], part: str) -> dict[str, str]:
    """The fields of a source's path, with what its file says of it.

    Among several sources of a file the keys decide. Of the only one, the path does, and a
    subject that nothing else speaks of is left as a label that a subject table may replace.
    """
    if not keys:
        return fields
    keys = {role: cell for role, cell in keys.items() if role not in _NO_FIELDS}
    is_only_a_number = re.fullmatch(r"(?i)(bed)?\W*[a-z]?\d*[a-z]?", keys.get("bed", "no bed"))
    if is_only_a_number:
        keys["bed"] = " ".join(keys[role] for role in ("ward", "room", "bed") if role in keys)
    if part:
        return fields | keys
    if "bed" in fields or "bed" not in keys:
        keys.pop("subject", None)
    return keys | fields


def advice_on_layout(offered: InputFiles, says_whose: Callable[[InputFile], bool]) -> str:
    """For a store without a layout. Paths that plainly show dates and patients are an error.

    `says_whose` tells whether a file does so itself.
    """
    paths = offered.rows["path"].to_pylist()
    if not any(paths) and len(paths) > 1:  # the shell has named each
        paths = list(map(plain_path, offered))
        shared = len(posixpath.commonprefix(paths).rpartition("/")[0]) + 1
        paths = [path[shared:] for path in paths]
    if not (pattern := suggested_layout(paths)) or says_whose(next(offered.decoded())):
        return ""
    more = " and --admissions" if "{subject}" not in pattern else ""
    remedy = (
        f"pass --layout {pattern!r}{more}, with --join to make each stay one recording; or "
        "--layout '' if each file is a subject of its own"
    )
    if "{date}" in pattern:
        whose = "beds" if more else "patients"
        raise InputError(f"paths such as {max(paths, key=len)!r} show dates and {whose}; {remedy}")
    return f"each file counts as a subject of its own, but several share a folder; {remedy}"
