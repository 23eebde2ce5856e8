"""Patients who have the same id from two authorities, such as two hospitals, are two subjects."""

from collections import defaultdict

from msgspec.structs import replace

from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.pages import Pages


def told_apart(sources: list[Source], stored: Pages[Source]) -> list[Source]:
    """Where an id has several authorities, a subject is called `77 (A)`. None is ever renamed."""
    if not any("authority" in source.keys for source in sources):
        return sources
    known = {
        (keys.get("subject"), keys.get("authority")) for keys in map(dict, stored.column("keys"))
    }
    authorities = defaultdict(set)
    for subject, authority in (
        *known,
        *((s.keys.get("subject"), s.keys.get("authority")) for s in sources),
    ):
        if subject and authority:
            authorities[subject.removesuffix(f" ({authority})").casefold()].add(authority)

    def named(source: Source) -> Source:
        subject, authority = source.keys.get("subject"), source.keys.get("authority")
        if not (subject and authority) or (subject, authority) in known:
            return source
        name = {"subject": f"{subject} ({authority})"}
        if len(authorities[subject.casefold()]) == 1 and (name["subject"], authority) not in known:
            return source
        is_field = source.fields.get("subject") == subject
        return replace(
            source, keys=source.keys | name, fields=source.fields | (name if is_field else {})
        )

    return list(map(named, sources))
