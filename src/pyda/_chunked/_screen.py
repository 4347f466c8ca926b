"""Leaving out the values that depend on land, and the gross errors."""

from typing import NamedTuple

import numpy as np

from pyda import kernels
from pyda._base._types import Array
from pyda._chunked._entries import instant
from pyda.methods.ensemble._sequential import Run
from pyda.methods.filters._ensemble_kalman import ETKF
from pyda.problem._innovations import Departure
from pyda.problem._observations import Batch


class Screened(NamedTuple):
    """The values that an analysis uses."""

    batch: Batch | None  # None if there are none
    predicted: Array  # (members, the batch's size)
    departure: Departure | None  # of the gross errors too; None if all depend on land


def screen(predicted: Array, batch: Batch, reject: float | None) -> Screened:
    """Return what is left of the batch, given predictions that are NaN on land."""
    wet = np.flatnonzero(~np.isnan(predicted[0]))
    if (present := batch.restrict(wet)) is None:
        return Screened(None, predicted[:, :0], None)
    predicted = predicted if present is batch else predicted.take(wet, axis=1)
    mean, spread = kernels.moments(predicted)
    run = Run(ETKF(reject=reject), instant(1, present), np.random.default_rng(0))
    departure, accepted = run.screen(present, mean, spread**2)
    used = predicted if accepted is present else predicted.compress(departure.used, axis=1)
    return Screened(accepted, used, departure)
