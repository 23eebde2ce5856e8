"""Who has withdrawn. A store keeps salted hashes, by which it knows a name when it meets it."""

import hmac
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from bsdtw_dask.storage.records import RowType

NAME, TABLE_KEY, FILE = "name", "table key", "file"
"""What a hash can be of: a subject; what a subject table called their files; or one such file."""
_PREFIX = "withdrawn-"


class Withdrawn(NamedTuple):
    """One thing by which a subject who has withdrawn is recognised."""

    token: str
    """The hash of their name. It stands for the name wherever a row has to stay."""
    salt: str
    hash: str


WITHDRAWN_ROWS = RowType.of(Withdrawn)


class Withdrawals:
    """A store's list. One that was merged from several has the salt of each."""

    def __init__(self, rows: Iterable[Withdrawn] = ()) -> None:
        self._rows = {row.hash: row for row in rows}
        self._salts = {row.token: row.salt for row in self._rows.values()}
        self._distinct = sorted(set(self._salts.values()))

    def __bool__(self) -> bool:
        return bool(self._rows)

    @property
    def rows(self) -> list[Withdrawn]:
        """As a store keeps them."""
        return sorted(self._rows.values())

    def find(self, text: str, kind: str = NAME) -> str:
        """The token of the subject whom a name, or a token, means; empty if there is none."""
        if text in self._salts:
            return text
        found = (self._rows.get(_hashed(salt, kind, text)) for salt in self._distinct)
        return next((row.token for row in found if row), "")

    def add(self, subject: str) -> str:
        """Enter a subject, and return their token."""
        if token := self.find(subject):
            return token
        self._distinct = self._distinct or [secrets.token_hex(16)]
        token = _PREFIX + _hashed(salt := self._distinct[0], NAME, subject)
        self._salts[token] = salt
        self.learn(token, subject, NAME)
        return token

    def learn(self, token: str, text: str, kind: str) -> None:
        """Enter one more thing by which a subject is recognised."""
        row = Withdrawn(token, salt := self._salts[token], _hashed(salt, kind, text))
        self._rows.setdefault(row.hash, row)

    def tokens_of(self, subject: str) -> set[str]:
        """A subject's token under each salt."""
        return {_PREFIX + _hashed(s, NAME, subject) for s in self._distinct} & self._salts.keys()


def _hashed(salt: str, kind: str, text: str) -> str:
    """As in a subject table, neither letter case nor a number's leading zeros make a difference."""
    text = text.strip().casefold()
    text = text.lstrip("0") or "0" if text.isdecimal() else text
    content = f"{kind}:{text}".encode(errors="surrogatepass")
    return hmac.digest(salt.encode(), content, "sha256").hex()[:32]
