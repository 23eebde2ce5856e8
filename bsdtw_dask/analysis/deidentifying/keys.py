"""The secret from which pseudonyms and shifts of dates follow. Both must last across releases."""

import base64
import datetime
import hmac
import json
import logging
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass, field

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location

logger = logging.getLogger(__name__)
SHORTEST_KEY, LONGEST_KEY = 16, 4096
"""Bytes."""
WEEKS_BACK = range(53, 1097)
"""From one year to 21."""
PSEUDONYM = re.compile(r"[a-z]+_[a-z2-7]{16}")


@dataclass(frozen=True)
class Key:
    """Without it, nobody can try ids until one gives a pseudonym."""

    secret: bytes = field(repr=False)

    @classmethod
    def read(cls, file: Location) -> "Key":
        """Make the file if it is absent. A line end that an editor adds makes no difference."""
        if not file.exists():
            with suppress(FileExistsError):  # another export was first
                file.create(f"{secrets.token_hex(32)}\n".encode(), private=True)
                logger.warning("%s: this key is new; keep it secret, and for later exports", file)
        content = file.read(0, LONGEST_KEY + 1) if file.fs.isfile(file.url) else b""
        if len(content) > LONGEST_KEY or len(content.strip()) < SHORTEST_KEY:
            raise InputError(
                f"{file}: a key is a file of {SHORTEST_KEY} to {LONGEST_KEY} bytes; name one that "
                "does not exist yet, and a key is made there"
            )
        return cls(content.strip())

    def pseudonym(self, kind: str, *names: str) -> str:
        """Such as `subject_` and 16 letters and digits."""
        return f"{kind}_{base64.b32encode(self._digest(kind, *names)[:10]).decode().lower()}"

    def shift(self, subject: str) -> datetime.timedelta:
        """What is added to each date of a subject. Weekdays and times of day stay."""
        number = int.from_bytes(self._digest("shift", subject))
        return -datetime.timedelta(weeks=WEEKS_BACK[number % len(WEEKS_BACK)])

    def _digest(self, *parts: str) -> bytes:
        return hmac.digest(self.secret, json.dumps(parts).encode(), "sha256")
