"""The global methods, whose analysis is one members × members matrix for every chunk."""

from typing import Any

import numpy as np

from pyda import kernels
from pyda._base._types import Array
from pyda._chunked._entries import Entries
from pyda._chunked._observe import Screened
from pyda.problem._observations import Batch


def whitened(screened: Screened) -> Array:
    """Return a row for each value: the members' anomalies and the innovation, over its error."""
    batch, predicted, _ = screened
    if batch is None:
        return np.empty((0, len(predicted) + 1))
    rows = np.vstack([predicted, batch.values]) - kernels.moments(predicted)[0]
    return condensed(batch.cov.whiten(rows).T)


def condensed(*parts: Array) -> Array:
    """Return at most members + 1 `whitened` rows that give the same analysis as all of these.

    An analysis sees only their Gram matrix. Its triangular root is kept in its place, because
    forming it would square the condition number.
    """
    rows = np.concatenate(parts)
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def as_batch(rows: Array, time: float) -> tuple[Array, Batch | None]:
    """Return the predictions and the values that `whitened` rows stand for."""
    batch = Batch.of(rows[:, -1], 1.0, time=time) if len(rows) else None
    return np.ascontiguousarray(rows[:, :-1].T), batch


def apply(block: Any, entries: Entries, update: kernels.Transform | None) -> Array:
    """Return a chunk's analysis. Without an update, every value was rejected."""
    if update is None:
        return entries.analyze(block)
    return entries.analyze(block, lambda ensemble, _: update.apply(ensemble, out=ensemble))
