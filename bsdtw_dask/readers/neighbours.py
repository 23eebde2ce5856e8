"""The files that belong to another, by their names: to describe it, or to add signals to it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import UnreachableError
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.listing import FOLDERS_ABOVE, Listing

PULSE_WORD = re.compile(r"(?<![a-z])(ppg|bvp|pleth)(?![a-z])", re.I)
_NUMERICS_WORD = re.compile(r"numeric(s|_?values?)?|vital(s|_?signs)|trends", re.I)
_WAVE_WORDS = [
    word + plural
    for word in ("signal", "wave", "waveform", "wavesample", "wave_sample")
    for plural in ("", "s")
]
_FINAPRES = re.compile(r"(.+ )(reBAP|fiAP)\.csv", re.I)
_BIDS = re.compile(r"(sub-[a-zA-Z0-9]+)(_[a-z]+-[a-zA-Z0-9+]+)*_physio\.tsv(\.gz)?")
BIDS_MARK, BIDS_DEPTH = "dataset_description.json", FOLDERS_ABOVE
_TABLES = ("delimited_text", "parquet")


class Neighbours:
    """Of some files in a listing."""

    def __init__(self, listing: Listing, files: Iterable[Location]) -> None:
        self._listing = listing
        self._folders: dict[str, dict[str, str]] = defaultdict(dict)
        """By a folder's URL, the names in it, each by itself in lower case."""
        for folder, names in listing.folders.items():
            self._folders[folder[:-1]] = {name.lower(): name for name in names}
        self._asked = {folder for folder in self._folders if listing.has_walked(folder)}
        self.sidecars: dict[Location, list[Location]] = defaultdict(list)
        self.companions: dict[Location, list[Location]] = defaultdict(list)
        self.others: set[Location] = set()
        """Tables that are known to hold no signal."""
        folders = {}
        for file in files:
            self._add_own(file, split_name(file.name)[1])
            folders[file.url.rpartition("/")[0]] = True
        for folder in folders:
            self._add_numerics_tables(folder)

    def _add_own(self, file: Location, reader: str | None) -> None:
        if reader is None and file not in self._listing.named:
            return
        stem = split_name(file.name)[0]
        if reader == "wfdb_record":
            numerics = [f"{stem}n.{ending}" for ending in ("hea", "csv.gz", "csv")]
            self.companions[file] += self._first(file, numerics)
        elif PULSE_WORD.search(file.name):
            twins = [PULSE_WORD.sub(word, file.name) for word in ("acc", "accel", "accelerometer")]
            self.companions[file] += self._first(file, twins)
        if reader == "matlab":
            self.sidecars[file] += self._first(file, [f"{stem}.info"])
        elif _BIDS.fullmatch(file.name):
            self.sidecars[file] += self._inherited(file, stem)
        elif reader in ("delimited_text", None) and not file.name.lower().endswith(".json"):
            self.sidecars[file] += self._first(file, [f"{stem}.json"])
            if ".tsv" in file.name and self._is_in_bids(file):
                self.others.add(file)
        if export := _FINAPRES.fullmatch(file.name):
            self._add_finapres(file, export[1])

    def _names(self, folder: str) -> dict[str, str]:
        """A folder that was not listed is listed now, unless a web server has it."""
        if folder not in self._asked and not folder.startswith("http"):
            self._asked.add(folder)
            with suppress(PermissionError):
                self._folders[folder] |= {n.lower(): n for n in Location(folder or "/").children()}
        return self._folders[folder]

    def _first(self, file: Location, wanted: Iterable[str]) -> list[Location]:
        """The first of some names that lies beside a file, in any letter case."""
        folder = file.url.rpartition("/")[0]
        names = self._names(folder)
        for name in wanted:
            if name.lower() in names:
                return [file.parent / names[name.lower()]]
            if folder not in self._asked:
                with suppress(UnreachableError):
                    if (file.parent / name).exists():
                        return [file.parent / name]
        return []

    def _above(self, file: Location) -> Iterator[Location]:
        """Its folders, up to the top of a BIDS dataset."""
        for _ in range(BIDS_DEPTH):
            yield (file := file.parent)
            if BIDS_MARK in self._names(file.url):
                return

    def _is_in_bids(self, file: Location) -> bool:
        """A table that was given by itself is read in any case."""
        folders = [file.url.rsplit("/", depth)[0] for depth in range(1, BIDS_DEPTH + 1)]
        return file not in self._listing.named and any(
            BIDS_MARK in self._folders.get(f, ()) for f in folders
        )

    def _inherited(self, file: Location, stem: str) -> list[Location]:
        """As in BIDS: a JSON file here or above serves those that have all parts of its name."""
        parts = set(stem.lower().split("_"))
        return [
            folder / name
            for folder in reversed(list(self._above(file)))
            for key, name in sorted(self._json_files(folder.url), key=lambda pair: len(pair[0]))
            if key.endswith("physio.json") and set(key.removesuffix(".json").split("_")) <= parts
        ]

    def _json_files(self, folder: str) -> list[tuple[str, str]]:
        return [pair for pair in self._names(folder).items() if pair[0].endswith(".json")]

    def _add_finapres(self, file: Location, prefix: str) -> None:
        """NOVA writes a file for each signal. Together they are one recording."""
        own = [
            file.parent / n for n in self._folders[file.parent.url].values() if n.startswith(prefix)
        ]
        own = sorted(one for one in own if one.name.lower().endswith(".csv"))
        if file == max(one for one in own if _FINAPRES.fullmatch(one.name)):
            self.others.update(one for one in own if one.name.lower().endswith("markers.csv"))
            self.companions[file] += [one for one in own if one != file and one not in self.others]

    def _add_numerics_tables(self, folder: str) -> None:
        """`a_numerics.csv` belongs to `a.edf` or `a_signals.csv`, and so on."""
        names = self._folders[folder]
        tables = [
            n for n in names.values() if _NUMERICS_WORD.search(n) and split_name(n)[1] in _TABLES
        ]
        stems = defaultdict(list)
        for name in names.values() if tables else ():
            if split_name(name)[1] and (file := Location(f"{folder}/{name}")) in self._listing:
                stems[split_name(name)[0].lower()].append(file)
        for name in sorted(tables):
            stem = split_name(name)[0].lower()
            partners = [_NUMERICS_WORD.sub(word, stem) for word in _WAVE_WORDS]
            partners.append(_NUMERICS_WORD.sub("", stem).strip("_-. "))
            for file in next((stems[one] for one in partners if one in stems), ()):
                self.companions[file].append(Location(f"{folder}/{name}"))


def bids_subject(name: str) -> str:
    """The subject that a file's name gives, if it is named as in BIDS."""
    return found[1] if (found := _BIDS.fullmatch(name)) else ""
