"""A second attempt at a fit that may be a local minimum, with a window that grows.

A short window's J has one minimum, which moves little when a few observations are added
(Pires, Vautard and Talagrand 1996).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from pyda._base._calls import ModelError
from pyda._base._status import Status
from pyda.methods.core._window import Window
from pyda.methods.variational._cost import Iterate
from pyda.methods.variational._search import Search, Solver
from pyda.optimize import LevenbergMarquardt, minimize

# From a start in the right basin, J is plausible well within this many iterations.
_PATIENCE = 8
# The window lengthens by half, with a few rough iterations at each length.
_GROWTH = 1.5
_ITERATIONS = 4
_TOLERANCE_PER_VALUE = 0.01


def heads(window: Window) -> Iterator[Window]:
    """Yield ever longer beginnings of the window that hold observations, up to all of it."""
    last = 0
    while last < len(window) - 1:
        last = min(math.floor(_GROWTH * last) + 1, len(window) - 1)
        with window.stretch(0, last) as head:
            if head.observed:
                yield head


def rough_fit(head: Window, solver: Solver, start: Iterate) -> Iterate | None:
    """Return an iterate near the minimum, or None if the model fails on the way."""
    if math.isfinite(start.cost):
        with suppress(ModelError):
            tolerance, rule = _TOLERANCE_PER_VALUE * head.observed, LevenbergMarquardt()
            return minimize(
                solver, start, rule, max_iterations=_ITERATIONS, tolerance=tolerance
            ).point
    return None


def descend_or_regrow(search: Search, solver: Solver, regrow: Callable[[], Iterate | None]) -> None:
    """Descend; if the fit stays implausible, go on from what `regrow` gives, if that is better."""
    rule = LevenbergMarquardt()
    search.descend(solver, rule, at_most=_PATIENCE)
    unfinished = search.status is Status.MAX_ITERATIONS
    if search.implausible and search.iterations_left > 1 and len(search.window) > 2:
        grown = regrow()
        if grown and grown.cost < search.point.cost - 1:
            search.jump(grown)
            rule, unfinished = LevenbergMarquardt(), True
    if unfinished:
        search.descend(solver, rule)
