"""Tags, which keep a snapshot under a name, and the log of a store's commits."""

import re
from functools import partial
from typing import Any

from bsdtw_dask.cohort.assembly.rules import is_distinctive, words_in
from bsdtw_dask.cohort.erasure.withdrawn import subjects_of
from bsdtw_dask.dataflow.transaction import THIS_COMMIT, changing
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import manifests
from bsdtw_dask.storage.root import kind_of_store
from bsdtw_dask.storage.snapshot import Snapshot


def tag(store: Location, name: str, delete: bool = False) -> None:
    """Keep the present snapshot under a name, or let a kept one go. A tag is never moved."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise InputError(f"{name!r:.70} cannot name a tag; use up to 64 letters, digits and _.-")
    with changing(store, kind_of_store(store), f"tag {'--delete ' * delete}{name}") as transaction:
        tags = transaction.tags
        if not delete and name not in tags:
            _check_names_nobody(transaction.snapshot, name)
        if delete and tags.pop(name, None) is None:
            raise unknown_name_error("tag", name, list(tags) or ["none"], store.url)
        if not delete and tags.setdefault(name, THIS_COMMIT) not in (
            THIS_COMMIT,
            transaction.manifest.snapshot,
        ):
            raise InputError(
                f"{store}: the tag {name} keeps an earlier snapshot; choose another name, or "
                "--delete it first"
            )
        transaction.commit()


def _check_names_nobody(snapshot: Snapshot, name: str) -> None:
    """The log keeps a tag's name for good, where no withdrawal can reach it."""
    words = {word.casefold() for word in words_in(name) if is_distinctive(word)}
    for subject in sorted(one for one in subjects_of(snapshot) if one.casefold() in words):
        raise InputError(
            f"the tag {name} is called after the subject {subject}, and the store's log would keep "
            "that if they withdrew; choose another name"
        )


def log(store: Location) -> list[dict[str, Any]]:
    """A row for each commit, the latest first. Each tag stands at the commit that made it."""
    kind_of_store(store)
    commits = at_once(partial(manifests.read, store), manifests.numbers(store), store.is_remote)
    made = {commit.command: commit.number for commit in commits}
    facts = ("number", "time", "command", "version", "recordings", "beats")
    return [
        {name: getattr(commit, name) for name in facts}
        | {"tags": [name for name in commits[-1].tags if made.get(f"tag {name}") == commit.number]}
        for commit in reversed(commits)
    ]
