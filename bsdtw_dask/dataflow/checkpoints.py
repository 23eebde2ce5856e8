"""Checkpoints: what tasks have finished for a commit that is still to come.

A job's key follows from its inputs. Its task writes new files, and then a checkpoint that names
them. So a task may run twice, or late, and a command that was stopped resumes where it was.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files
from bsdtw_dask.storage.records import from_json, to_json

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


class Stage(NamedTuple, Generic[Job, Outcome]):
    """One kind of work whose tasks write files."""

    name: str
    task: Callable[[list[Job]], list[Outcome]]
    outcome: type[Outcome]
    """A record. One that has a `reason` is a failure and is not kept, so its job is tried again."""
    cost: Callable[[Job], float]
    budget: float
    """The most that the jobs of one task cost together."""
    if_killed: Callable[[Job], Outcome] | None = None
    """The outcome of a job that keeps killing workers. Without this, such a job is an error."""


class CheckpointWriter(NamedTuple):
    """Where a task leaves its checkpoint. In a dry run, `folder` is None."""

    store: Location
    generation: int
    folder: Location | None

    def write(self, outcomes: Mapping[str, str]) -> None:
        """Keep the JSON of some outcomes, once the files that they name are durable."""
        if outcomes and self.folder:
            files.flush_folders(self.store)
            files.put_json(self.folder, self.generation, outcomes)


class Checkpoints:
    """Those of one commit, in one folder."""

    def __init__(self, store: Location, generation: int, folder: str, dry_run: bool) -> None:
        self.writer = CheckpointWriter(store, generation, None if dry_run else store / folder)
        names = [] if dry_run else (store / folder).children()
        own = (n for n in names if files.generation_of(n) == generation and n.endswith(".json"))
        self._earlier = [store / folder / name for name in own]

    @cached_property
    def _finished(self) -> dict[str, str]:
        """What stopped commands have left. A damaged checkpoint counts for nothing."""

        def read(file: Location) -> Any:
            with suppress(InputError):
                return json.loads(files.get(file))
            return {}

        found = at_once(read, self._earlier, self.writer.store.is_remote)
        return {key: text for some in found for key, text in some.items() if isinstance(text, str)}

    @cached_property
    def _by_prefix(self) -> dict[str, list[str]]:
        grouped: dict[str, list[str]] = {}
        for key, text in self._finished.items():
            grouped.setdefault(key.partition("/")[0], []).append(text)
        return grouped

    def __bool__(self) -> bool:
        return bool(self._earlier)

    def under(self, prefix: str) -> list[str]:
        """The JSON of each outcome whose key is this prefix, alone or before a slash."""
        return self._by_prefix.get(prefix, [])

    def run(self, stage: Stage[Job, Outcome], jobs: Mapping[str, Job]) -> dict[str, Outcome]:
        """The outcome of each job, by its key. Only those that are not yet finished are run."""

        def killed(item: tuple[str, Job]) -> dict[str, str]:
            key, job = item
            return {key: to_json(stage.if_killed and stage.if_killed(job))}

        done = {key: self._finished[key] for key in jobs if key in self._finished}
        waiting = (item for item in jobs.items() if item[0] not in done)
        batches = list(execution.batched(waiting, lambda item: stage.cost(item[1]), stage.budget))
        task = partial(_run_batch, self.writer, stage.task)
        for outcomes in execution.run(stage.name, task, batches, stage.if_killed and killed):
            done |= outcomes
        return {key: from_json(done[key], stage.outcome) for key in jobs}


def _run_batch(
    writer: CheckpointWriter, task: Callable[[list[Job]], list[Any]], batch: list[tuple[str, Job]]
) -> dict[str, str]:
    outcomes = dict(zip((key for key, _ in batch), task([job for _, job in batch]), strict=True))
    texts = {key: to_json(outcome) for key, outcome in outcomes.items()}
    writer.write({k: text for k, text in texts.items() if not getattr(outcomes[k], "reason", "")})
    return texts
