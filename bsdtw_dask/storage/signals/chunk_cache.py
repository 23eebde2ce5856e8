"""The chunks that a task has decoded, for its later steps and for signals that share them."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import NDArray

CACHED_BYTES = 2**26
"""Three days of one channel at 125 Hz."""


class ChunkCache:
    """It drops the oldest first."""

    def __init__(self, capacity: int = CACHED_BYTES) -> None:
        self.capacity = capacity
        self._chunks: dict[Hashable, NDArray[Any]] = {}
        self._turns: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._turn, self._bytes = threading.Lock(), 0

    def chunk(self, key: Hashable, read: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """Of several threads that want the same one, only the first reads it."""
        with self._turn:
            own_turn = self._turns[key]
        with own_turn:
            if (chunk := self._chunks.get(key)) is None:
                chunk = read()
                with self._turn:
                    self._chunks[key], self._bytes = chunk, self._bytes + chunk.nbytes
                    while self._bytes > self.capacity and len(self._chunks) > 1:
                        self._bytes -= self._chunks.pop(next(iter(self._chunks))).nbytes
        return chunk
