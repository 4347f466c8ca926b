"""Solving one window after another, each from the last one's ensemble."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from pyda._base._calls import ModelError
from pyda._base._types import Array
from pyda.methods.core._method import Estimate, Method, Outcome
from pyda.methods.core._window import Window
from pyda.problem import Gaussian, Prior
from pyda.problem._innovations import Departure, Innovations, summarize


@dataclass
class Position:
    """All that the next window needs: with this, a run goes on as if it had never stopped."""

    rng: Generator
    windows: int = 0
    runs: float = 0.0
    mean: Array | None = None
    ensemble: Array | None = None
    memory: dict[str, Array] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Piece:
    """What one window adds to the result. Its arrays have a row for each time that it adds."""

    mean: Array
    spread: Array
    conditions: list[float]
    outcomes: list[Outcome]
    departures: list[Departure | None] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    ensembles: list[Array | None] = field(default_factory=list)

    def innovations(self) -> Innovations:
        """Return the statistics of the departures."""
        return summarize(self.departures, self.dropped)


class Books:
    """Keeps the pieces of a run in memory."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []

    def resume(self, start: Position) -> Position:
        """Return where the run stands: at `start`, unless some of it is stored."""
        return start

    def add(self, piece: Piece, position: Position, *, last: bool) -> None:  # noqa: ARG002
        """Keep a piece, after which the run stands at `position`."""
        self._pieces.append(piece)

    def total(self) -> tuple[Piece, Innovations]:
        """Return all the pieces joined, and their statistics."""
        pieces = self._pieces
        whole = Piece(
            mean=np.concatenate([piece.mean for piece in pieces]),
            spread=np.concatenate([piece.spread for piece in pieces]),
            conditions=[item for piece in pieces for item in piece.conditions],
            outcomes=[item for piece in pieces for item in piece.outcomes],
            departures=[item for piece in pieces for item in piece.departures],
            dropped=[item for piece in pieces for item in piece.dropped],
            ensembles=[item for piece in pieces for item in piece.ensembles],
        )
        return whole, whole.innovations()


def cycle(
    method: Method,
    whole: Window,
    first_prior: Prior,
    dropped: list[int],
    restore: Callable[[Array], Array],
    books: Books,
    rng: Generator,
) -> Position:
    """Solve the windows that `books` does not hold yet, and return the position at the end."""
    at = books.resume(Position(rng))
    whole.first_prior, whole.memory, whole.failures = first_prior, at.memory, at.failures
    windows = method._split(whole)
    done = sum(len(window) - 1 for window in windows[: at.windows]) + bool(at.windows)
    for window in windows[at.windows :]:
        prior = first_prior
        if at.mean is not None and at.ensemble is not None:
            prior = method._next_prior(first_prior, at.mean, at.ensemble)
        part = _solve_with_survivors(method, window, prior, at.rng)

        new = slice(bool(at.windows), None)  # where two windows meet belongs to the earlier
        ensembles: list[Array | None] = []
        if whole.keep_ensembles:
            ensembles = part.ensembles or [*[None] * (len(window) - 1), part.ensemble]
        departures = part.departures[new]
        piece = Piece(
            mean=restore(part.mean[new]),
            spread=restore(part.spread[new]),
            conditions=(part.conditions or [math.nan] * len(window))[new],
            outcomes=[part.outcome] if part.analyses is None else part.analyses,
            departures=departures,
            dropped=dropped[done : done + len(departures)],
            ensembles=[item if item is None else restore(item) for item in ensembles[new]],
        )
        # A filter's windows are only for the books, so its runs are counted over the whole.
        share = 1 if part.analyses is None else (len(window) - 1) / max(len(whole) - 1, 1)
        done += len(departures)
        at.windows += 1
        at.runs += share * window.runs
        at.mean, at.ensemble = part.mean[-1], part.ensemble
        books.add(piece, at, last=at.windows == len(windows))
    return at


def _solve_with_survivors(method: Method, window: Window, prior: Prior, rng: Generator) -> Estimate:
    """Solve the window; if members may be dropped, solve it again without each that fails."""
    memory = dict(window.memory)
    while True:
        try:
            return method._solve(window, prior, rng)
        except ModelError as error:
            members = method._members(prior)
            # Some batches begin with the iterate itself, which is no member.
            failed = window.failed_rows(error) - (window.last_batch > members)
            if not method._has_members(prior) or window.last_batch == 1 or np.any(failed < 0):
                raise
            failed = np.unique(np.minimum(failed, members - 1))
            window.give_up(error, failed.size, members)
            window.memory.clear()
            window.memory.update(memory)
            if isinstance(prior, Gaussian):
                method = replace(method, members=members - failed.size)
            else:
                prior = np.delete(prior, failed, axis=0)
