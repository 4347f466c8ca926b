"""What a benchmark is, and the list of them all."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

Call = Callable[[], Any]


def same_answer(ours, theirs):
    """Require agreement to 1e-9 of the largest entry."""
    tolerance = 1e-9 * np.abs(theirs).max()
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=False)


@dataclass(frozen=True)
class Race:
    """A call of pyda and its baseline. `check` gets both answers, and raises if they are wrong.

    It is None where the baseline is a yardstick that solves no problem.

    With `once`, for calls that take many seconds, the pair that is checked is the only one timed.
    """

    subject: Call
    baseline: Call
    check: Callable[[Any, Any], None] | None = same_answer
    once: bool = False


@dataclass(frozen=True)
class Timing:
    """A race, with its target if it has one: at least `speedup`, or at most `slowdown`.

    `needs` names a module that the baseline imports, which `make peers` installs.
    """

    name: str
    against: str
    prepare: Callable[[], Race]
    speedup: float | None
    slowdown: float | None
    needs: str | None

    @property
    def runnable(self) -> bool:
        """Whether the baseline is installed."""
        return self.needs is None or find_spec(self.needs) is not None


@dataclass(frozen=True)
class Memory:
    """A call whose extra peak memory should stay below `limit` times the size of an ensemble.

    If `against` names another such case, the unit is that one's extra peak memory instead.
    """

    name: str
    prepare: Callable[[], tuple[Call, np.ndarray]]
    limit: float
    against: str | None


TIMINGS: list[Timing] = []
MEMORIES: list[Memory] = []


def timing(name, /, *, against, speedup=None, slowdown=None, needs=None, **arguments):
    """Register a function that returns a `Race` when called with `arguments`."""

    def register(race):
        TIMINGS.append(Timing(name, against, lambda: race(**arguments), speedup, slowdown, needs))
        return race

    return register


def memory(name, *, limit, against=None, **arguments):
    """Register a function that returns a call, and the ensemble to compare its memory with."""

    def register(prepare):
        MEMORIES.append(Memory(name, lambda: prepare(**arguments), limit, against))
        return prepare

    return register


def load() -> tuple[list[Timing], list[Memory]]:
    """Import every topic, and return all the cases."""
    topics = importlib.import_module(".topics", __package__)
    for module in pkgutil.iter_modules(topics.__path__):
        importlib.import_module(f".{module.name}", topics.__name__)
    return TIMINGS, MEMORIES
