"""What the paths of an archive mean, as in `{date}/{subject}/*`."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import product
from urllib.parse import unquote

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.tables.roles import key_role, place_role

LONGEST_PATTERN, MOST_WILDCARDS = 500, 12
_WILDCARD = re.compile(r"(\{[^{}/]*\}|\*\*/|\*+)")
_DATE = re.compile(r"(19|2\d)\d\d([-_.]?)(0\d|1[0-2])\2[0-3]\d|\d\d([-_.])\d\d\4(19|2\d)\d\d")
_BED = re.compile(r"(?i).*(bed|room|bett)[-_ ]?\w{0,2}\d+\w?")
_SUBJECT = re.compile(r"(?i)(p|pt|pat|patient|s|sub|subj|subject|id|mrn)[-_ ]?\d+|\d{3,}")
_HIVE_FOLDER = re.compile(r"(?:^|(?<=/))([A-Za-z][A-Za-z0-9_]*)=([^/]+)(?=/)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_PERSON = re.compile(r"(?i)(patient|subject|pat|first|last|sur)?_?name")


class Layout:
    """A pattern for the path of each file below its input.

    `{name}` is a field and `*` is anything, both within one name. `**/` is any number of folders,
    and so is a `*` that stands alone at the end. The file's ending may be left out.
    """

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self._parts = _WILDCARD.split(re.sub(r"/\*+$", "/**/*", pattern.strip().removeprefix("./")))
        self.names = [part[1:-1].strip().lower() for part in self._parts[1::2] if "{" in part]
        """Those of its fields, in order. One that is repeated must be the same each time."""
        problem = ""
        if len(pattern) > LONGEST_PATTERN or len(self._parts) > 2 * MOST_WILDCARDS + 1:
            problem = f"it is over {LONGEST_PATTERN} characters or {MOST_WILDCARDS} fields long"
        elif re.search("[{}]", "".join(self._parts[::2])):
            problem = "a brace has no partner"
        elif not self.names or not all(re.fullmatch(r"[a-z]\w*", n, re.A) for n in self.names):
            problem = "it needs fields, named with letters, digits and _"
        elif re.search(r"[}*](\{|(?<=\})\*)", pattern):
            problem = "nothing says where a field ends and what is next to it begins"
        elif pattern.startswith("/"):
            problem = "it must begin below the input"
        if problem:
            raise InputError(
                f"the layout {pattern!r:.80}: {problem}; write it like '{{date}}/{{subject}}/*'"
            )
        self._expression = re.compile(self._regular_expression(), re.IGNORECASE | re.DOTALL)

    def fields_of(self, path: str) -> dict[str, str] | None:
        """None if the path does not fit. Each field takes as little as it can."""
        match = self._expression.fullmatch(without_ending(path)) or self._expression.fullmatch(path)
        return match.groupdict() if match else None

    def end_of(self, path: str) -> str:
        """As many names from the end of a path as the pattern has."""
        return "/".join(path.split("/")[-self.pattern.replace("**/", "").count("/") - 1 :])

    def _regular_expression(self) -> str:
        names, seen, parts = iter(self.names), set[str](), []
        for place, part in enumerate(self._parts):
            if place % 2 == 0:
                parts.append(re.escape(part))
            elif "{" not in part:
                parts.append("(?:[^/]+/)*?" if part == "**/" else "[^/]*?")
            else:
                name = next(names)
                parts.append(f"(?P={name})" if name in seen else f"(?P<{name}>[^/]+?)")
                seen.add(name)
        return "".join(parts)


def without_ending(path: str) -> str:
    """A path whose file has lost an ending such as `.csv.gz`."""
    folders, slash, name = path.rpartition("/")
    return folders + slash + (split_name(name)[0] or name)


def hive_fields(path: str) -> dict[str, str]:
    """What folders such as `patient_id=p01` say. A key is called by its role, such as `subject`."""
    fields = {}
    for name, value in _HIVE_FOLDER.findall(path):
        if value != _HIVE_NULL and not _PERSON.fullmatch(name):
            fields[key_role(name) or place_role(name) or name.lower()] = safe_name(unquote(value))
    return fields


def suggested_layout(paths: Sequence[str]) -> str:
    """A pattern for paths in which a subject or a bed has several files; empty for any others."""
    every = [without_ending(path).split("/") for path in paths if path]
    depth = Counter(map(len, every)).most_common(1)[0][0] if every else 0
    levels = list(zip(*(names for names in every if len(names) == depth), strict=True))
    if levels and (dated := _dated_names(levels[-1])):
        return "*/" * (depth - 1) + dated
    kinds = {"{date}": _DATE, "{bed}": _BED, "{subject}": _SUBJECT}
    fields: list[str] = []
    for names in levels:
        fitting = (field for field, kind in kinds.items() if all(map(kind.fullmatch, set(names))))
        fields.append(next((field for field in fitting if field not in fields), "*"))
    if fields[-1:] == ["{subject}"] and ("{bed}" in fields or levels[-1][0].isdigit()):
        fields[-1] = "*"  # such a file is numbered, or named by its hour
    if not {"{bed}", "{subject}"} & {*fields} and "{date}" in fields and "*" in fields[:-1]:
        fields[fields.index("*")] = "{subject}"
    whose = [names for names, f in zip(levels, fields, strict=True) if f in ("{bed}", "{subject}")]
    repeats = any(len(set(names)) < len(names) for names in whose)
    return "/".join(fields) if whose and (repeats or "{date}" in fields) else ""


def _dated_names(names: Sequence[str]) -> str:
    """A pattern for names such as `p017_2024-03-14`, if a subject has several of them."""
    for fields, mark in product([("{subject}", "{date}"), ("{date}", "{subject}")], "_- "):
        layout = Layout(mark.join(fields))
        found = [layout.fields_of(name) or {"subject": "", "date": ""} for name in set(names)]
        if all(_SUBJECT.fullmatch(one["subject"]) and _DATE.match(one["date"]) for one in found):
            return layout.pattern if len({one["subject"] for one in found}) < len(found) else ""
    return ""
