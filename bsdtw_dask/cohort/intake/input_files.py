"""The files of a run, as Arrow rows. The command decodes one wave of them at a time."""

import bisect
import itertools
import os
import pickle
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.discovery import InputFile

_SCHEMA = pa.schema(
    {"url": pa.binary(), "pickled": pa.binary()}  # a path need not be valid text
    | dict.fromkeys(("origin", "stamp", "path", "stem", "folder", "reader"), pa.string())
)


def file_rows(files: list[InputFile]) -> Any:
    """An Arrow table for `InputFiles`."""
    columns = {
        "url": [os.fsencode(one.file.url) for one in files],
        "pickled": list(map(pickle.dumps, files)),
        "origin": [one.origin for one in files],
        "stamp": [one.stamp for one in files],
        "path": [one.path for one in files],
        "stem": [safe_name(one.stem) for one in files],
        "folder": [safe_name(one.file.parent.name) for one in files],
        "reader": [one.reader or "" for one in files],
    }
    return pa.table(columns, _SCHEMA)


class InputFiles(Mapping[str, InputFile]):
    """By their URLs, in the order of those."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    @classmethod
    def of(cls, tables: Iterable[Any], passed_over: Iterable[Location]) -> "InputFiles":
        """From what `file_rows` gave, less the files that are only parts of others."""
        rows = pa.concat_tables(tables)
        is_part = _is_among(rows, (file.url for file in passed_over))
        rows = rows.filter(pc.invert(is_part)) if pc.any(is_part).as_py() else rows
        return cls(rows.sort_by("url"))

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[str]:
        return (os.fsdecode(url.as_py()) for url in self.rows["url"])

    def __getitem__(self, url: str) -> InputFile:
        urls, wanted = self.rows["url"], os.fsencode(url)
        place = bisect.bisect_left(urls, wanted, key=lambda cell: cell.as_py())
        if place == len(urls) or urls[place].as_py() != wanted:
            raise KeyError(url)
        return _decoded(self.rows[place : place + 1])[0]

    def decoded(self) -> Iterator[InputFile]:
        """Each of them, in order."""
        for wave in execution.waves(range(len(self))):
            yield from _decoded(self.rows[wave[0] : wave[-1] + 1])

    def count(self, urls: Iterable[str]) -> int:
        """How many of them have one of these URLs."""
        return int(pc.sum(_is_among(self.rows, urls)).as_py() or 0)

    def where(self, mask: Any) -> "InputFiles":
        """Only some of them."""
        return self if pc.all(mask).as_py() else InputFiles(self.rows.filter(mask))

    def waves(self, named_by_path: bool) -> Iterator["InputFiles"]:
        """Some thousands at a time; at least one wave. Files that compete for a name stay together.

        Those are the ones with the same stem, in folders of the same name. A file that shares
        only its stem must not be alone with that in its wave, or it would be named by it.
        """
        order = np.arange(len(self))
        cuts = [wave[0] for wave in execution.waves(range(len(self)))]
        if len(cuts) > 1 and not named_by_path:
            order = pc.sort_indices(
                self.rows, [("stem", "ascending"), ("folder", "ascending")]
            ).to_numpy()
            stems, folders = (_codes(self.rows[name])[order] for name in ("stem", "folder"))
            is_new_stem, is_new_folder = (
                np.diff(codes, prepend=-1) != 0 for codes in (stems, folders)
            )
            is_within = ~(np.roll(is_new_stem, 1) | np.roll(is_new_stem, -1))
            allowed = np.append(np.flatnonzero(is_new_stem | is_new_folder & is_within), len(self))
            moved = allowed[allowed.searchsorted(cuts)]
            cuts = moved[np.diff(moved, prepend=0) > 1].tolist()
        for first, stop in itertools.pairwise([0, *sorted({*cuts} - {0, len(self)}), len(self)]):
            yield InputFiles(self.rows.take(np.sort(order[first:stop])))


def _is_among(rows: Any, urls: Iterable[str]) -> Any:
    return pc.is_in(rows["url"], pa.array(map(os.fsencode, urls), pa.binary()))


def _codes(column: Any) -> Any:
    """Numbers that are equal where its cells are."""
    return column.combine_chunks().dictionary_encode().indices.to_numpy()


def _decoded(rows: Any) -> list[InputFile]:
    return list(map(pickle.loads, rows["pickled"].to_pylist()))
