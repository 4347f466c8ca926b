"""One analysis of a chunked ensemble: which passes it takes, and what each chunk is given."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from pyda._base._types import Array
from pyda._chunked import _global, _local
from pyda._chunked._entries import Entries
from pyda._chunked._graph import Chunks, Graph
from pyda._chunked._observe import Group, Predicted, Screened, gathered, groups, screen
from pyda._chunked._places import LazyLocations, locate
from pyda.localization import Locations, Taper
from pyda.methods.core._method import Method
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import StateSpace, Window
from pyda.methods.ensemble._sampling import random_rotation
from pyda.methods.ensemble._schur import SchurUpdate
from pyda.methods.ensemble._sequential import AnalysisStep, Sequential
from pyda.methods.filters._ensemble_kalman import perturbed_update
from pyda.problem._innovations import Departure
from pyda.problem._observations import Batch, check_locations

# Predictions stay in chunks once they are more numbers than this, or this share of the ensemble.
_MOST_GATHERED = 2**24
_LARGEST_SHARE = 0.25


def analyze(
    chunks: Chunks,
    batch: Batch | None,
    method: Method,
    locations: Locations | LazyLocations | None,
    rng: Generator,
) -> Any:
    """Return the lazy analysis, in the chunks that the ensemble came in."""
    analysis = _Analysis(chunks, batch, method, locations, rng)
    result = batch and analysis.run(batch)
    return chunks.as_given(chunks.array.astype(chunks.dtype) if result is None else result)


def supported(method: Method) -> Sequential:
    """Return the method, if its analysis can be made a chunk at a time."""
    if isinstance(method, Sequential) and method._chunked_update:
        return method
    name = ("a localized " if method._localized else "") + type(method).__name__
    raise ValueError(
        f"{name} needs the whole ensemble in memory. A chunked one can be analysed by ETKF, LETKF "
        "and EnKF, and without localization by En3DVar, MLEF, En3DPOS and EnPSAS"
    )


class _Analysis:
    def __init__(
        self,
        chunks: Chunks,
        batch: Batch | None,
        method: Method,
        locations: Locations | LazyLocations | None,
        rng: Generator,
    ) -> None:
        if not isinstance(locations, LazyLocations):
            check_locations(locations, chunks.n, "entries in the state")
        method = supported(method)
        self._chunks, self._rng, self._form = chunks, rng, method._chunked_update
        self._entries = Entries.of(method, chunks.n)
        self._graph, self._locations = Graph(chunks.array), locations
        if isinstance(locations, LazyLocations) and self._form == "schur":
            # Solving for the localized EnKF's gain takes a localizer of the whole state.
            parts = [locations.recipe(span)() for span in chunks.ranges]
            locations = self._locations = Locations.concatenate(parts)
        elif isinstance(locations, LazyLocations):
            locations = locations.sample
        window = Window.of_one_time(batch, StateSpace(chunks.n, locations))
        self._step = AnalysisStep(method, window, rng)
        self._step.check_chunked(chunks.members)
        self._taper, self._space = self._step.taper, cast("Locations", locations)

    def run(self, batch: Batch) -> Any:
        """Return the lazy analysis, or None if every value depends on land."""
        chunks = self._chunks
        most = min(_MOST_GATHERED / chunks.members, _LARGEST_SHARE * chunks.n)
        many = batch.values.size > max(most, chunks.widest)
        if many and batch.linear and batch.independent and self._form != "schur":
            return self._in_chunks(batch)
        screened = screen(gathered(chunks, self._entries, batch), batch, self._entries)
        used, predicted, departure = screened
        if departure is None:
            return None
        self._learn([departure])
        if used is None or self._taper is None:
            return self._global(predicted, used)
        if self._form == "schur":
            placement = cast("Placement", self._step.localizer)
            update = cast("SchurUpdate", perturbed_update(predicted, used, placement, self._rng))
            self._locations = placement.locations
            near: Any = _local.Near(
                np.vstack([update.anomalies, update.coefficients]), update.where
            )
        else:
            near = _local.letkf_table(screened, used.locations(self._space))
        return self._local(self._taper, self._places(), [[self._graph.data(near)]] * len(chunks))

    def _in_chunks(self, batch: Batch) -> Any:
        """Return the analysis by so many values that their predictions stay in chunks."""
        graph, taper, adaptive = self._graph, self._taper, self._step.inflater.adaptive
        parts = groups(graph, self._chunks, self._entries, batch)
        screened = [self._screened(part, batch) for part in parts]
        wanted = [graph.task(_verdict, item, adaptive) for item in screened]
        if taper is None:
            rows = [graph.task(_global.whitened, item) for item in screened]
            wanted.append(graph.reduce(_global.condensed, rows))
        else:
            places = self._places()
            wanted += [graph.task(_local.box, item) for item in places]
        found = graph.compute(wanted)
        present, used, departures = zip(*found[: len(parts)], strict=True)
        if not any(present):
            return None
        self._learn([departure for departure in departures if departure])
        if taper is None:
            return self._global(*_global.as_batch(found[-1], batch.time))
        if not any(used):
            return self._global(np.empty(0), None)

        where = batch.locations(self._space)
        wheres = [where[part.rows] for part in parts]
        tables = [
            graph.task(_table, part.predicted, item, own)
            for part, item, own in zip(parts, screened, wheres, strict=True)
        ]
        centres, halves = np.stack([_local.box(own) for own in wheres], axis=1)
        sources = [
            [tables[i] for i in _local.may_reach(centres, halves, own, where, taper.cutoff)]
            for own in found[len(parts) :]
        ]
        return self._local(taper, places, sources)

    def _screened(self, part: Group, batch: Batch) -> Any:
        # The operators have done their work, and need not travel with the values.
        values, variances = batch.values[part.rows], batch.cov.variances[part.rows]
        return self._graph.task(_screen, part.predicted, values, variances, self._entries[:0])

    def _learn(self, departures: list[Departure]) -> None:
        if self._step.inflater.adaptive:
            whole = Departure(*map(np.concatenate, zip(*departures, strict=True)))
            self._step.inflater.learn(whole)
            self._entries = replace(self._entries, memory=self._step.window.context.memory)

    def _places(self) -> list[Any]:
        """Return a reference to each chunk's locations."""
        graph, locations, ranges = self._graph, self._locations, self._chunks.ranges
        if isinstance(locations, LazyLocations):
            return [graph.task(locate, locations.recipe(span)) for span in ranges]
        assert locations is not None  # noqa: S101
        return [graph.data(locations[span]) for span in ranges]

    def _global(self, predicted: Array, batch: Batch | None) -> Any:
        update = self._graph.data(batch and self._step.transform(predicted, batch))
        arguments = [(self._entries[span], update) for span in self._chunks.ranges]
        return self._chunks.map(self._graph, _global.apply, arguments)

    def _local(self, taper: Taper, places: list[Any], sources: list[list[Any]]) -> Any:
        graph, chunks, rotate = (
            self._graph,
            self._chunks,
            getattr(self._step.method, "rotate", False),
        )
        rotation = graph.data(random_rotation(chunks.members, self._rng) if rotate else None)
        step = _local.schur if self._form == "schur" else _local.letkf
        arguments = [
            (self._entries[span], step, taper, rotation, own, *_local.sent(graph, near, own, taper))
            for span, own, near in zip(chunks.ranges, places, sources, strict=True)
        ]
        return chunks.map(graph, _local.apply, arguments)


def _screen(predicted: Predicted, values: Array, variances: Array, entries: Entries) -> Screened:
    return screen(predicted.numbers, Batch.of(values, variances), entries)


def _verdict(screened: Screened, in_full: bool) -> tuple[bool, bool, Departure | None]:
    """Say whether any value is off land, and whether any is used."""
    departure = screened.departure
    return departure is not None, screened.batch is not None, departure if in_full else None


def _table(predicted: Predicted, screened: Screened, where: Locations) -> _local.Near | None:
    if screened.departure is None:
        return None
    wet = np.flatnonzero(~np.isnan(predicted.numbers[0]))
    return _local.letkf_table(screened, where[wet[screened.departure.used]])
