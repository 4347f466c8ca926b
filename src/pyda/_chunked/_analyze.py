"""One analysis of a chunked ensemble: which passes it takes, and what each chunk is given."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from pyda._base._types import Array
from pyda._chunked import _global, _local
from pyda._chunked._entries import Entries, batch_of, instant
from pyda._chunked._graph import Chunks, Graph
from pyda._chunked._observe import Group, Predicted, gathered, groups
from pyda._chunked._places import LazyLocations, locate
from pyda._chunked._screen import Screened, screen
from pyda.localization import Locations, Taper
from pyda.methods.core._method import Method, require_independent_errors
from pyda.methods.core._placement import Placement
from pyda.methods.ensemble._sampling import random_rotation
from pyda.methods.ensemble._schur import SchurUpdate
from pyda.methods.filters._ensemble_kalman import ETKF, EnKF, perturbed_update
from pyda.methods.var3d._ensemble import _Ensemble3DVar
from pyda.problem._innovations import Departure
from pyda.problem._observations import Batch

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
    analysis = _Analysis(chunks, batch, supported(method), locations, rng)
    result = batch and analysis.run(batch)
    return chunks.as_given(chunks.array.astype(chunks.dtype) if result is None else result)


def supported(method: Method) -> ETKF | EnKF | _Ensemble3DVar:
    """Return the method, if its analysis can be made a chunk at a time."""
    if isinstance(method, ETKF | EnKF) or (
        isinstance(method, _Ensemble3DVar) and _taper(method) is None
    ):
        return method
    name = ("a localized " if _taper(method) else "") + type(method).__name__
    raise ValueError(
        f"{name} needs the whole ensemble in memory. A chunked one can be analysed by ETKF, LETKF "
        "and EnKF, and without localization by En3DVar, MLEF, En3DPOS and EnPSAS"
    )


def _taper(method: Method) -> Taper | None:
    return None if method._taper is None or method._taper.is_global else method._taper


class _Analysis:
    def __init__(
        self,
        chunks: Chunks,
        batch: Batch | None,
        method: ETKF | EnKF | _Ensemble3DVar,
        locations: Locations | LazyLocations | None,
        rng: Generator,
    ) -> None:
        if method.members not in (None, chunks.members):
            raise ValueError(f"members is {method.members}, but the ensemble has {chunks.members}")
        self._chunks, self._method, self._rng = chunks, method, rng
        self._entries, self._taper = Entries.of(method, chunks.n), _taper(method)
        self._graph, self._locations = Graph(chunks.array), locations
        self._schur = bool(self._taper) and isinstance(method, EnKF)
        if isinstance(locations, LazyLocations) and self._schur:
            # Solving for the localized EnKF's gain takes a localizer of the whole state.
            parts = [locations.recipe(span)() for span in chunks.ranges]
            locations = self._locations = Locations.concatenate(parts)
        elif isinstance(locations, LazyLocations):
            locations = locations.sample
        window = instant(chunks.n, batch, locations)
        if method._taper:
            self._space = window.require_locations()
            method._taper._require_pressure(self._space)
        if self._taper and batch:
            batch.locations(self._space)
            if not self._schur:
                require_independent_errors(method, window)
        if isinstance(method, _Ensemble3DVar) and batch and not batch.linear:
            raise ValueError(
                f"{type(method).__name__} calls a function operator on whole ensembles at every "
                "iterate, which a chunked ensemble does not allow: give the operator as a matrix, "
                "or use ETKF, LETKF or EnKF"
            )

    def run(self, batch: Batch) -> Any:
        """Return the lazy analysis, or None if every value depends on land."""
        chunks = self._chunks
        most = min(_MOST_GATHERED / chunks.members, _LARGEST_SHARE * chunks.n)
        many = batch.values.size > max(most, chunks.widest)
        if many and batch.linear and batch.independent and not self._schur:
            return self._in_chunks(batch)
        screened = screen(gathered(chunks, self._entries, batch), batch, self._method.reject)
        used, predicted, departure = screened
        if departure is None:
            return None
        self._learn([departure])
        if used is None or self._taper is None:
            return self._global(predicted, used)
        if self._schur:
            placement = Placement(self._taper, self._space, grounded=True)
            update = perturbed_update(predicted, used, placement, self._rng)
            assert isinstance(update, SchurUpdate)  # noqa: S101
            self._locations = placement.locations
            near: Any = _local.Near(
                np.vstack([update.anomalies, update.coefficients]), update.where
            )
        else:
            near = _local.letkf_table(screened, used.locations(self._space))
        return self._local(self._taper, self._places(), [[self._graph.data(near)]] * len(chunks))

    def _in_chunks(self, batch: Batch) -> Any:
        """Return the analysis by so many values that their predictions stay in chunks."""
        graph, taper, reject = self._graph, self._taper, self._method.reject
        parts = groups(graph, self._chunks, self._entries, batch)
        screened = [self._screened(part, batch, reject) for part in parts]
        wanted = [graph.task(_verdict, item, self._entries.adaptive) for item in screened]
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

    def _screened(self, part: Group, batch: Batch, reject: float | None) -> Any:
        # The operators have done their work, and need not travel with the values.
        rows, variances = part.rows, batch.cov.variances
        return self._graph.task(
            _screen, part.predicted, batch.values[rows], variances[rows], reject
        )

    def _learn(self, departures: list[Departure]) -> None:
        if self._entries.adaptive:
            whole = Departure(*map(np.concatenate, zip(*departures, strict=True)))
            self._entries = self._entries.taught(whole)

    def _places(self) -> list[Any]:
        """Return a reference to each chunk's locations."""
        graph, locations, ranges = self._graph, self._locations, self._chunks.ranges
        if isinstance(locations, LazyLocations):
            return [graph.task(locate, locations.recipe(span)) for span in ranges]
        assert locations is not None  # noqa: S101
        return [graph.data(locations[span]) for span in ranges]

    def _global(self, predicted: Array, batch: Batch | None) -> Any:
        # The stand-in has none of the state's entries, to which these settings refer.
        method: Any = replace(self._method, bounds=None, inflation=1.0)
        if method._taper:
            method = _without_taper(method)
        update = self._graph.data(batch and _global.transform(method, predicted, batch, self._rng))
        arguments = [(self._entries[span], update) for span in self._chunks.ranges]
        return self._chunks.map(self._graph, _global.apply, arguments)

    def _local(self, taper: Taper, places: list[Any], sources: list[list[Any]]) -> Any:
        graph, chunks, rotate = self._graph, self._chunks, getattr(self._method, "rotate", False)
        rotation = graph.data(random_rotation(chunks.members, self._rng) if rotate else None)
        step = _local.schur if self._schur else _local.letkf
        arguments = [
            (self._entries[span], step, taper, rotation, own, *_local.sent(graph, near, own, taper))
            for span, own, near in zip(chunks.ranges, places, sources, strict=True)
        ]
        return chunks.map(graph, _local.apply, arguments)


def _without_taper(method: ETKF | EnKF | _Ensemble3DVar) -> Method:
    if isinstance(method, ETKF):
        return ETKF(rotate=method.rotate)
    return replace(method, localization=None)  # type: ignore[arg-type]


def _screen(
    predicted: Predicted, values: Array, variances: Array, reject: float | None
) -> Screened:
    return screen(predicted.numbers, batch_of(values, variances), reject)


def _verdict(screened: Screened, in_full: bool) -> tuple[bool, bool, Departure | None]:
    """Say whether any value is off land, and whether any is used."""
    departure = screened.departure
    return departure is not None, screened.batch is not None, departure if in_full else None


def _table(predicted: Predicted, screened: Screened, where: Locations) -> _local.Near | None:
    if screened.departure is None:
        return None
    wet = np.flatnonzero(~np.isnan(predicted.numbers[0]))
    return _local.letkf_table(screened, where[wet[screened.departure.used]])
