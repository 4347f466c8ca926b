"""Keeping what depends only on the places of observations, for when the same ones come again."""

import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

_Value = TypeVar("_Value")

ROOM = 2**25  # bytes
_MOST_SEEN = 1000


class _Use(NamedTuple):
    """The size of a value in bytes, when it was last asked for, and the value if it is kept."""

    size: float
    time: int
    value: Any = None


class Memo:
    """Values that are kept from their second use on, as long as there is room.

    So a fixed network's geometry is soon not worked out again, and a moving one's takes no memory.
    A value gives way only to one that is used more often, so a long rota keeps its first few.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Use] = {}
        self._seen: dict[int, _Use] = {}  # by the keys' hashes, since the keys are large
        self._time, self._lock = 0, threading.Lock()

    def recall(
        self,
        key: Hashable,
        make: Callable[[Callable[[int], None]], _Value],
        complete: Callable[[_Value], _Value] = lambda value: value,
    ) -> _Value:
        """Return the value that is kept for `key`, or else the one from `make(report)`.

        Once the value is whole, `make` reports its bytes. If its parts are made only as they are
        used, `complete` turns them into a value that can be used again.
        """
        with self._lock:
            self._time = now = self._time + 1
            if use := self._kept.get(key):
                self._kept[key] = use._replace(time=now)
                return cast("_Value", use.value)
            number = hash(key)
            wanted = self._make_room(last := self._seen.get(number, _Use(math.inf, 0)))

        def report(size: int) -> None:
            if len(self._seen) >= _MOST_SEEN:
                self._seen.clear()
            self._seen[number] = _Use(size, now)

        value = make(report)
        if wanted:
            value = complete(value)
            with self._lock:
                if self._make_room(last):
                    self._kept[key] = _Use(last.size, now, value)
        return value

    def _make_room(self, last: _Use) -> bool:
        """Say whether a value fits, if need be in place of those unused since its `last` use."""
        if last.size + sum(use.size for use in self._kept.values()) <= ROOM:
            return True
        recent = {key: use for key, use in self._kept.items() if use.time > last.time}
        if fits := last.size + sum(use.size for use in recent.values()) <= ROOM:
            self._kept = recent
        return fits
