"""The one planner: of the jobs that a change needs, it runs those that are not yet done.

A job's key follows from its inputs. Its task writes new files, and then a checkpoint that names
them. So a task may run twice, or late, and a change that was stopped resumes where it was.
"""

import json
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from bsdtw_dask.dataflow import execution
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files

Job = TypeVar("Job")
Outcomes = dict[str, dict[str, Any]]
"""JSON by key. An outcome with a `FAILURE` is not kept, so its job is tried again."""
FAILURE = "failure"


@dataclass(frozen=True)
class Workplace:
    """Where the tasks of one commit leave their checkpoints."""

    store: Location
    generation: int
    folder: str
    dry_run: bool
    """Nothing is written, so there is nothing to resume."""
    earlier: tuple[str, ...]
    """The checkpoints that stopped runs have left. This run's own are never read back."""

    @classmethod
    def of(
        cls,
        store: Location,
        generation: int,
        folder: str = files.CHECKPOINTS,
        dry_run: bool = False,
    ) -> "Workplace":
        """With the checkpoints that are there now."""
        names = [] if dry_run else (store / folder).children()
        own = (n for n in names if files.generation_of(n) == generation and n.endswith(".json"))
        return cls(store, generation, folder, dry_run, tuple(own))

    def without_earlier(self) -> "Workplace":
        """The same place, for jobs that no stopped run is known to have done."""
        return replace(self, earlier=())

    def compute(
        self,
        stage: str,
        task: Callable[[dict[str, Job]], Outcomes],
        jobs: dict[str, Job],
        cost: Callable[[Job], float],
        budget: float,
        isolate: bool = False,
    ) -> Outcomes:
        """The outcome of each job. With `isolate`, one that keeps killing workers fails alone."""

        def killed(item: tuple[str, Job]) -> Outcomes:
            return {item[0]: {FAILURE: execution.KILLED}}

        done = self.finished(jobs) if jobs else {}
        waiting = [item for item in jobs.items() if item[0] not in done]
        batches = list(execution.batched(waiting, lambda item: cost(item[1]), budget))
        run = partial(self.without_earlier()._run, task)  # it is sent with every batch
        for outcomes in execution.run(stage, run, batches, killed if isolate else None):
            done |= outcomes
        return {key: done[key] for key in jobs}

    def finished(self, among: Container[str] | None = None) -> Outcomes:
        """What earlier runs did, of some jobs or all. A damaged checkpoint counts for nothing."""
        folder = self.store / self.folder

        def read(name: str) -> Outcomes:
            with suppress(InputError):
                held = json.loads(files.get(folder / name))
                return {key: one for key, one in held.items() if among is None or key in among}
            return {}

        found = at_once(read, self.earlier, folder.is_remote)
        return {key: outcome for outcomes in found for key, outcome in outcomes.items()}

    def keep(self, outcomes: Outcomes) -> None:
        """Write a checkpoint, once the files that it names are durable."""
        kept = {key: one for key, one in outcomes.items() if not one.get(FAILURE)}
        if kept and not self.dry_run:
            files.flush_folders(self.store)
            files.put_json(self.store / self.folder, self.generation, kept)

    def _run(self, task: Callable[[dict[str, Job]], Outcomes], batch: list[Any]) -> Outcomes:
        self.keep(outcomes := task(dict(batch)))
        return outcomes
