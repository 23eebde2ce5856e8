"""What was decided of a tree: its signals, and what their dimensions are."""

from typing import NamedTuple

from bsdtw_dask.names import CHANNELS
from bsdtw_dask.readers.arrays.model import Array, Position, Tree, as_text
from bsdtw_dask.readers.arrays.signals import Signal
from bsdtw_dask.readers.channels import kind_of


class Dimension(NamedTuple):
    """One that is not time."""

    name: str
    size: int
    role: str
    keys: dict[str, str]
    """The paths of the lists along it that give each row's subject, signal and so on."""
    why: str

    def __str__(self) -> str:
        return f"{self.called} are {self.role} ({self.why})"

    @property
    def called(self) -> str:
        """What messages call its rows."""
        return f"the {self.size} rows" + ("" if self.name[0] == "#" else f" along {self.name!r}")


class Structure(NamedTuple):
    """What was decided of a tree."""

    tree: Tree
    groups: list[list[Signal]]
    """The signals that are read. Those of a group share their rate and their stamps."""
    dimensions: dict[str, Dimension]
    entries: list[str]
    """The paths of all else that may label them."""
    keys: dict[str, str]
    """For some of those, which key it is."""
    notices: list[str]
    firsts: Array | None = None
    stops: Array | None = None
    """Where each recording begins and ends along time, unless it has the whole row."""

    def __str__(self) -> str:
        time, length = self.time
        told = f"the {length} samples" if time.startswith("#") else repr(time)
        return "; ".join([f"time runs along {told}", *map(str, self.dimensions.values())])

    @property
    def signals(self) -> list[Signal]:
        """Those of all groups."""
        return [signal for group in self.groups for signal in group]

    @property
    def time(self) -> tuple[str, int]:
        """That dimension of the longest signal, and its length."""
        return self.groups[0][0].time, self.groups[0][0].length

    @property
    def of_recordings(self) -> list[Dimension]:
        """The dimensions that tell recordings."""
        return [one for one in self.dimensions.values() if one.role != CHANNELS]

    def channel_name(self, signal: Signal, position: Position) -> str:
        """A row's label; or else its array's name, and its number if that has several."""
        dimensions = [self.dimensions[dim] for dim in signal.rows]
        lists = [one.keys["signal"] for one in dimensions if "signal" in one.keys]
        texts = [as_text(self.tree[path].at(position)) for path in lists]
        unlabelled = [
            one.name
            for one in dimensions
            if one.role == CHANNELS and one.size > 1 and "signal" not in one.keys
        ]
        name, listed = signal.path, self.tree[signal.names] if signal.names else None
        if listed and not texts and listed.varies_only_along(unlabelled):
            name = as_text(listed.at(position))
            unlabelled = [dim for dim in unlabelled if dim not in listed.sizes]
        elif texts and not all(map(str.isdigit, texts)):
            says_more = kind_of(name) != "unknown" == kind_of(texts[0])  # as in "ppg red"
            name = name if says_more else ""
        return " ".join([name, *texts, *(str(position[dim] + 1) for dim in unlabelled)]).strip()
