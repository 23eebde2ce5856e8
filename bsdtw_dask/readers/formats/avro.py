"""Avro files, as Empatica's EmbracePlus writes them."""

from collections.abc import Iterator

from bsdtw_dask.errors import require
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.arrays.model import flatten, tree_of
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each of its records, which are held one at a time."""
    with file.fs.open(file.url, "rb") as stream:
        records, number = require("fastavro", "avro").reader(stream), 0
        following = next(records, None)
        while (record := following) is not None:
            following, number = next(records, None), number + 1
            tree = tree_of(flatten(record.get("rawData", record)))
            for recording in read_arrays(tree, options):
                if following is not None or number > 1:
                    recording.part = f"#{number}{recording.part.replace('#', '.')}"
                yield recording
