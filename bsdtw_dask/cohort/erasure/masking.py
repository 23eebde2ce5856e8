"""Taking the name of a subject who has withdrawn out of the paths of other people's files."""

import re
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import asdict

from bsdtw_dask.cohort.assembly.rules import Rules, is_distinctive, words_in
from bsdtw_dask.cohort.erasure.blanking import Blanks
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.storage.catalogue.rules import PLACE_ROLES
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.catalogue.withdrawals import TOKEN
from bsdtw_dask.storage.edit_log import Edit
from bsdtw_dask.storage.snapshot import Snapshot

Record = TypeVar("Record", bound=Struct | Edit)
Masks = Mapping[str, str]
"""By a name as a path spells it, what takes its place."""
_TEXTS = ("name", "recording", "channel", "url", "path", "reason", "warning")
_MAPS = ("fields", "facts", "header", "metadata")
"""The fields of sources, recordings, series and edits that a path can get into."""


def names_in(source: Source, rules: Rules) -> Masks:
    """Those in its own name and path, other than any that says whose it is.

    A short one is looked for only in the name of a file that has had samples erased.
    """
    if not rules.withdrawals:
        return {}
    file = safe_name(Location(source.url).name)
    words = filter(is_distinctive, words_in(f"{source.path}/{source.name}/{file}"))
    every = {*words, *(words_in(file) if source.erased else ())}
    tokens = {word: token for word in every if (token := rules.token_for(source.prefix + word))}
    if not tokens:
        return {}
    owning = [source.fields.get(role, "") for role in ("subject", "stay", *PLACE_ROLES)]
    owning += [] if rules.bed_of(source) else [rules.owner_of(source).subject]
    needed = {*words_in("/".join(owning))}
    return {word: token[: len(TOKEN) + 6] for word, token in tokens.items() if word not in needed}


def masked(record: Record, masks: Masks) -> Record:
    """A source, a recording, a series or an edit, without some names."""
    if not masks:
        return record
    names = "|".join(map(re.escape, sorted(masks, key=len, reverse=True)))
    pattern = re.compile(rf"(?:(?<![^\W_])|(?<!\d)(?=\d{{5}}))({names})(?![^\W_])")

    def mask(text: str) -> str:
        return pattern.sub(lambda match: masks[match[1]], text)

    fields = record._asdict() if isinstance(record, Edit) else asdict(record)
    changes: dict[str, Any] = {name: mask(fields[name]) for name in _TEXTS if name in fields}
    if fields.get("status", "ok") != "ok":  # a bed's file that failed was called after itself
        changes |= {
            name: mask(fields[name]) for name in ("subject", "own_subject") if name in fields
        }
    for name in (name for name in _MAPS if name in fields):
        changes[name] = {key: mask(cell) for key, cell in fields[name].items()}
    if "channels" in fields:
        changes["channels"] = tuple(masked(channel, masks) for channel in fields["channels"])
    return type(record)(**fields | changes)


def without_names(
    snapshot: Snapshot, origins: Collection[str], rules: Rules, blanks: Blanks
) -> Snapshot:
    """A snapshot in which some sources, and all that came of them, have no such name."""
    sources = snapshot.sources.rows(origin=origins)
    pairs = [(source, names_in(source, rules)) for source in sources]
    if not (named := [source for source, masks in pairs if masks]):
        return snapshot
    renamed = [masked(source, masks) for source, masks in pairs]
    for old, new in zip(sources, renamed, strict=True):
        if old.channels != new.channels:
            blanks.renew(old)
    masks = {name: mask for _, own in pairs for name, mask in own.items()}
    recordings = snapshot.catalogue.rows(sources={source.id for source in named})
    recordings += snapshot.catalogue.rows(origin={source.origin for source in named})
    names = {recording.name for recording in recordings}
    lists = {"sources": snapshot.sources.changed(renamed)}
    for name in ("catalogue", "series", "edits"):
        pages = snapshot.lists[name]
        rows = pages.rows(**{pages.row_type.key: names})
        lists[name] = pages.changed((masked(row, masks) for row in rows), names)
    return snapshot.replace(**lists)
