"""Finding all that a program has started, in whatever process group, through Linux's /proc."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_PROC = Path("/proc")


class _Process(NamedTuple):
    parent: int
    group: int
    session: int
    started: int  # with its id this names a process, since ids are used again


class Descendants:
    """The processes that come from one run of a program. Without /proc, none are found.

    A process whose parent has ended has lost its place in the tree. It is known by the program's
    session or, if it has left that too, by the variable `mark`, which it has inherited.
    """

    def __init__(self) -> None:
        # A name of its own, so that a program which runs a Command itself passes both marks on.
        self.mark = f"PYDA_RUN_{uuid.uuid4().hex}"
        self._leader = self._started = 0
        self._known: set[tuple[int, int]] = set()

    def follow(self, pid: int) -> None:
        """Note the program, which leads a new session and has not been waited for."""
        if process := _read(pid):
            self._leader, self._started = pid, process.started

    def find(self) -> dict[tuple[int, int], int]:
        """Return the group of each of them, by its id and its time of starting."""
        if not self._leader:
            return {}
        everyone = {int(n): _read(int(n)) for n in os.listdir(_PROC) if n.isdigit()}  # noqa: PTH208
        later = {pid: p for pid, p in everyone.items() if p and p.started >= self._started}
        id_reused = self._leader in later and later[self._leader].started != self._started
        found = {
            pid
            for pid, process in later.items()
            if (process.session == self._leader and not id_reused)
            or (pid, process.started) in self._known
            or self._is_marked(pid)
        }
        while children := {pid for pid, p in later.items() if p.parent in found} - found:
            found |= children
        groups = {(pid, later[pid].started): later[pid].group for pid in found}
        self._known |= groups.keys()
        return groups

    def _is_marked(self, pid: int) -> bool:
        with suppress(OSError):
            return f"\0{self.mark}=".encode() in b"\0" + (_PROC / f"{pid}/environ").read_bytes()
        return False


def _read(pid: int) -> _Process | None:
    with suppress(OSError, IndexError, ValueError):
        # The fields follow the program's name, which is in brackets and may hold any character.
        fields = (_PROC / f"{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return _Process(*(int(fields[k]) for k in (1, 2, 3, 19)))
    return None
