"""Who has withdrawn. A store keeps salted hashes, by which it knows a name when it meets it."""

import hmac
import secrets
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from bsdtw_dask.storage.records import RowType
from bsdtw_dask.storage.spans import ALWAYS, Span

NAME, TABLE_KEY, FILE, SAMPLES = "name", "table key", "file", "samples"
"""What a hash can be of: a subject; what a subject table called their files; one such file; or a
probe of a source that held some seconds of theirs."""
TOKEN = "withdrawn-"
"""Each token begins so."""


class Withdrawn(NamedTuple):
    """One thing by which a subject who has withdrawn is recognised."""

    token: str
    """The hash of their name. It stands for the name wherever a row has to stay."""
    salt: str
    hash: str
    start: float = 0.0
    stop: float = ALWAYS
    """Of a source, the seconds that are theirs."""
    prefix: str = ""
    """That which a merge has put before the names of their store."""


WITHDRAWN_ROWS = RowType.of(Withdrawn)


class Withdrawals:
    """A store's list. One that was merged from several has the salt of each."""

    def __init__(self, rows: Iterable[Withdrawn] = ()) -> None:
        self._rows: dict[str, set[Withdrawn]] = defaultdict(set)
        self._salts: dict[str, tuple[str, str]] = {}
        """The salt and the prefix of each token."""
        self._distinct: set[tuple[str, str]] = set()
        self._found: dict[tuple[str, str], str] = {}
        for row in rows:
            self._enter(row)

    def __bool__(self) -> bool:
        return bool(self._salts)

    @property
    def rows(self) -> list[Withdrawn]:
        """As a store keeps them."""
        return sorted(row for rows in self._rows.values() for row in rows)

    def find(self, text: str, kind: str = NAME) -> str:
        """The token of the subject whom a name, or a token, means; empty if there is none."""
        if text in self._salts:
            return text
        if (token := self._found.get((text, kind))) is None:
            token = min((row.token for row in self.rows_for(text, kind)), default="")
            self._found[text, kind] = token
        return token

    def rows_for(self, text: str, kind: str) -> list[Withdrawn]:
        """Those that have its hash. Some file systems spell an accent as a letter of its own."""
        spellings = {text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD"))}
        found = []
        for salt, prefix in self._distinct:
            if kind in (FILE, SAMPLES) or text.startswith(prefix):
                hashes = (_hashed(salt, prefix, kind, spelling) for spelling in spellings)
                rows = (row for one in hashes for row in self._rows.get(one, ()))
                found += [row for row in rows if row.prefix == prefix]
        return found

    def add(self, subject: str) -> str:
        """Enter a subject, and return their token."""
        if token := self.find(subject):
            return token
        own = (salt for salt, prefix in self._distinct if not prefix)
        salt = min(own, default=secrets.token_hex(16))
        hashed = _hashed(salt, "", NAME, subject)
        self._enter(Withdrawn(TOKEN + hashed, salt, hashed))
        return TOKEN + hashed

    def learn(self, token: str, text: str, kind: str, seconds: Span = (0.0, ALWAYS)) -> None:
        """Enter one more thing by which a subject is recognised."""
        salt, prefix = self._salts[token]
        self._enter(Withdrawn(token, salt, _hashed(salt, prefix, kind, text), *seconds, prefix))

    def tokens_of(self, subject: str) -> set[str]:
        """A subject's token under each salt."""
        return {row.token for row in self.rows_for(subject, NAME)}

    def _enter(self, row: Withdrawn) -> None:
        self._found.clear()
        self._rows[row.hash].add(row)
        self._salts[row.token] = row.salt, row.prefix
        self._distinct.add((row.salt, row.prefix))


def _hashed(salt: str, prefix: str, kind: str, text: str) -> str:
    """As in a subject table, neither letter case nor a number's leading zeros make a difference."""
    text = (text if kind in (FILE, SAMPLES) else text.removeprefix(prefix)).strip().casefold()
    text = text.lstrip("0") or "0" if text.isdecimal() else text
    content = f"{kind}:{text}".encode(errors="surrogatepass")
    return hmac.digest(salt.encode(), content, "sha256").hex()[:32]
