"""Where a run's windows are gathered as they are solved."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from pyda._base._types import Array
from pyda.methods.core._method import Verdict
from pyda.problem._innovations import Departure, Innovations, summarize

# Statistics are computed for this many times at once: few enough to stay in the processor's cache.
_TIMES_AT_ONCE = 200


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
    times: int = 0  # the number of the run's times that are done


@dataclass(slots=True)
class Segment:
    """What one window adds to the result.

    `mean`, `spread` and `ensembles` have a row for each time that it adds. The statistics have none
    for output times.
    """

    mean: Array
    spread: Array
    conditions: list[float]
    verdicts: list[Verdict]
    departures: list[Departure | None] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    ensembles: list[Array | None] = field(default_factory=list)
    by_name: Innovations | None = None  # with a column for each name, if there are any

    def innovations(self) -> Innovations:
        """Return the statistics of the departures."""
        return summarize(self.departures, self.dropped)


class Store:
    """Keeps the segments of a run in memory."""

    def __init__(self) -> None:
        self._segments: list[Segment] = []
        self._statistics: list[Innovations] = []
        self._departures: list[Departure | None] = []  # of the times that have no statistics yet
        self._dropped: list[int] = []

    def resume(self, start: Position) -> Position:
        """Return where the run stands: at `start`, unless some of it is stored."""
        return start

    def add(self, segment: Segment, position: Position, *, last: bool) -> None:  # noqa: ARG002
        """Keep a segment, after which the run stands at `position`."""
        self._segments.append(segment)
        self._departures += segment.departures
        self._dropped += segment.dropped
        if len(self._departures) >= (1 if last else _TIMES_AT_ONCE):
            self._statistics.append(summarize(self._departures, self._dropped))
            self._departures, self._dropped = [], []

    def total(self) -> tuple[Segment, Innovations]:
        """Return all the segments joined, and their statistics."""
        segments = self._segments
        named = [segment.by_name for segment in segments if segment.by_name]
        whole = Segment(
            mean=np.concatenate([segment.mean for segment in segments]),
            spread=np.concatenate([segment.spread for segment in segments]),
            conditions=[item for segment in segments for item in segment.conditions],
            verdicts=[item for segment in segments for item in segment.verdicts],
            departures=[item for segment in segments for item in segment.departures],
            ensembles=[item for segment in segments for item in segment.ensembles],
            by_name=Innovations.join(named) if named else None,
        )
        return whole, Innovations.join(self._statistics)
