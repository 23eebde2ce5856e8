"""A file to read, how it is to be read, and what became of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from bsdtw_dask.cohort.assembly.rules import Rules
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.engine.pulse_check import Look
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.signals.packs import Packer
from bsdtw_dask.storage.signals.updating import Verdict


@dataclass(frozen=True)
class Reading:
    """How files are read."""

    fs: float | None
    selection: Selection
    in_place: bool = False
    """The samples of a Zarr array stay there, unless the store has a copy of them already."""
    finds_twins: bool = True
    """Without this, sources get no probes, and so equal ones all count."""
    in_memory: Mapping[str, Callable[[], Iterator[Recording]]] = field(default_factory=dict)
    """By their URLs, the inputs that are objects of this process, and no files."""

    def recordings(self, file: InputFile) -> Iterator[Recording]:
        """Those of a file."""
        return self.in_memory[file.file.url]() if self.in_memory else read_source(file, self.fs)

    def stamp(self, file: InputFile) -> str:
        """Changes if reading the file again might give something else."""
        chosen = [*vars(self.selection).values()]  # without `ecg`, as format 1 had it
        options = self.fs, chosen if self.selection.ecg else chosen[:-1]
        return fingerprint(file.stamp, options, *filter(None, [file.stated]))


class Job(NamedTuple):
    """A file to read."""

    file: InputFile
    earlier: dict[str, Source]
    """What the store has of it, by their parts."""
    path: str
    fields: dict[str, str]
    """What that path says."""
    is_only_looked_at: bool = False
    """Nothing of it is written."""
    settled: tuple[tuple[str, Look], ...] = ()
    """By their layouts, what other files have shown its unclear channels to be."""

    @property
    def key(self) -> str:
        """Equal for jobs that write the same, under the same rules."""
        file, erased = self.file, [source.erased for source in self.earlier.values()]
        about = self.path, self.fields, erased, file.refusal, self.is_only_looked_at
        return fingerprint(
            file.origin, file.stamp, *about, *((n, one.name) for n, one in self.settled)
        )

    def earlier_of(self, source: Source) -> Source | None:
        """The one that a new source goes on from, if any."""
        known = self.earlier.get(source.part)
        return known if known and known.start == source.start else None


class Receipt(Struct, omit_defaults=True):
    """What became of a file. Its sources have no names yet."""

    sources: list[Source] = []
    notices: list[str] = []
    status: str = "ok"
    reason: str = ""
    has_grown: bool = False
    """It holds all that it did, and more."""
    stamp: str = ""
    """Of one that holds nothing to take: while this stays the same, it need not be read again."""
    left_out: list[str] = []
    """The waveforms that were not taken."""
    out_of_reach: bool = False
    verdicts: list[Verdict] = []
    """One for each channel that the store had."""
    votes: dict[str, int] = {}
    """By the layout of a channel that was examined: how often it was a pulse, less the others."""
    unclear: list[str] = []
    """The layouts of those that were neither."""


class Destination(NamedTuple):
    """Where tasks write signals."""

    store: Location
    cohort: Location
    generation: int | None
    """None in a dry run, which writes nothing."""
    packer: Packer | None = None
    """Each task has its own."""

    @classmethod
    def of(cls, transaction: Transaction) -> "Destination":
        """The signals of a transaction's store."""
        generation = None if transaction.dry_run else transaction.generation
        return cls(transaction.location, transaction.snapshot.cohort, generation)


class Shared(NamedTuple):
    """What all jobs of a task share."""

    target: Destination
    reading: Reading
    rules: Rules
    """As far as they say which samples must not be written."""
