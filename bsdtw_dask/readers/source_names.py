"""What a recording is called, if nothing but its file says."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence

from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.formats.registry import split_name


def name_sources(files: Sequence[Location], taken: set[str]) -> dict[Location, str]:
    """Name each file by its stem or, where stems collide, by as much path as tells them apart."""

    def spelling(file: Location, depth: int, ending: bool) -> str:
        *folders, name = re.sub(r"(?i)\.zip!/", "/", file.url).replace(os.sep, "/").split("/")
        depth += file.url.count("/", len(file.archive.url)) if file.archive else 0
        stem = name if ending else split_name(name)[0] or name
        return "/".join([*folders[max(len(folders) - depth, 0) :], stem])

    alike = defaultdict(list)
    for file in files:
        alike[file.parent, split_name(file.name)[0]].append(file)
    endings = {file: len(group) > 1 for group in alike.values() for file in group}
    names: dict[Location, str] = {}
    taken, depth = set(taken), 0
    while waiting := [file for file in files if file not in names]:
        claims = defaultdict(list)
        for file in waiting:
            exhausted = depth > file.url.count("/")
            name = f"{file} #{depth}" if exhausted else spelling(file, depth, endings[file])
            claims[safe_name(name)].append(file)
        for name, claimants in claims.items():
            if len(claimants) == 1 and name not in taken:
                names[claimants[0]] = name
                taken.add(name)
        depth += 1
    return names
