"""Solving one window after another, each from the last one's ensemble."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pyda._checks import Array
from pyda.methods._method import Estimate, Method, combine
from pyda.methods._window import Window
from pyda.problem import Prior


def cycle(method: Method, whole: Window, prior: Prior, rng: Generator) -> tuple[Estimate, float]:
    """Return the estimate at all the times, and the model runs that it took."""
    parts: list[Estimate] = []
    runs = 0.0
    for window in method._split(whole):
        part = method._solve(window, prior, rng)
        prior, last, runs = method._next_prior(prior, part), part.ensemble, runs + window.runs
        ensembles: list[Array | None] = [None] * len(window)
        if whole.keep_ensembles:
            ensembles = part.ensembles or [*ensembles[1:], last]
        conditions = part.conditions or [math.nan] * len(window)
        new = slice(bool(parts), None)  # the time where two windows meet belongs to the earlier
        parts.append(
            replace(
                part,
                mean=part.mean[new],
                spread=part.spread[new],
                ensemble=np.empty(0),
                departures=part.departures[new],
                conditions=conditions[new],
                ensembles=ensembles[new],
            )
        )
    estimate = Estimate(
        mean=np.concatenate([part.mean for part in parts]),
        spread=np.concatenate([part.spread for part in parts]),
        ensemble=last,
        departures=[item for part in parts for item in part.departures],
        outcome=combine([part.outcome for part in parts], "windows"),
        conditions=[item for part in parts for item in part.conditions],
        ensembles=[item for part in parts for item in part.ensembles],
    )
    return estimate, runs
