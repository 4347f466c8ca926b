"""The analysis itself, on plain arrays: of an ensemble, or of one background by 3D-Var."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array, Seed
from pyda._driver._analyze import analyze
from pyda._driver._assimilate import assimilate
from pyda.covariance._static import StaticCovariance
from pyda.io._gridded._fields._layout import Layout
from pyda.io._gridded._fields._values import States
from pyda.methods.ensemble._sequential import Sequential
from pyda.problem import Gaussian, Problem
from pyda.problem._observations import Observation


@dataclass(frozen=True)
class Static:
    """B = std² exp(−d² / 2L²), for one field."""

    std: float
    length_scale: float
    vertical_scale: float | None

    def __post_init__(self) -> None:
        _checks.positive("std", self.std)
        _checks.positive("length_scale", self.length_scale)


def update(
    layout: Layout,
    states: States,
    seen: Observation,
    method: Sequential,
    static: Static | None,
    rng: Seed,
) -> tuple[States, Array, Array]:
    """Return the analysed states, their mean, and their spread, which may be all NaN."""
    method = replace(method, reject=None)  # done already, where each row's fate can be kept
    if static is not None:
        return _one_field(layout, states, seen, method, static)
    locations = layout.locations() if getattr(method, "localization", None) else None
    analysis = analyze(states, seen, method, locations, rng)
    return analysis, *kernels.moments(analysis)


def _one_field(
    layout: Layout, states: States, seen: Observation, method: Sequential, static: Static
) -> tuple[States, Array, Array]:
    (field,), sea = layout.fields, np.flatnonzero(~np.isnan(states[0]))
    # Times, and whatever else is neither grid nor pressure, are not correlated.
    joined = {*field.grid.dims, field.levels.dim if field.levels else None}
    labels = np.zeros(field.size)
    for dim in field.sizes.keys() - joined:
        labels += field.along(dim, np.arange(field.sizes[dim]) * field.stride(dim))
    cov = StaticCovariance(
        layout.locations()[sea],
        static.std,
        static.length_scale,
        vertical_scale=static.vertical_scale,
        variables=labels[sea],
    )
    operator: Any = seen.operator
    seen = replace(seen, time=0.0, operator=operator[:, sea])
    problem = Problem(lambda states, _t0, _t1: states, Gaussian(states[0, sea], cov), [seen])
    result = assimilate(problem, method)
    if not result.success:
        warnings.warn(result.message, stacklevel=4)
    mean, spread = np.full((2, field.size), np.nan)
    mean[sea], spread[sea] = result.mean[0], result.spread[0]
    return mean[None].astype(states.dtype), mean, spread
