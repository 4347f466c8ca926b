"""Gauss-Newton, Levenberg-Marquardt and trust-region methods as one loop with replaceable parts.

`minimize` is the loop. A `Linearization` computes steps and evaluates them; a `Rule` chooses how
far to go and which trials to keep. Nothing here knows of assimilation.
"""

from pyda._base._status import Iteration, Status
from pyda.optimize._interfaces import Linearization, LocalModel, Point, Rule, Step
from pyda.optimize._least_squares import Fit, least_squares
from pyda.optimize._loop import Outcome, minimize
from pyda.optimize._quadratic import Quadratic
from pyda.optimize._rules import FixedDamping, LevenbergMarquardt, TrustRegion

__all__ = [
    "Fit",
    "FixedDamping",
    "Iteration",
    "LevenbergMarquardt",
    "Linearization",
    "LocalModel",
    "Outcome",
    "Point",
    "Quadratic",
    "Rule",
    "Status",
    "Step",
    "TrustRegion",
    "least_squares",
    "minimize",
]
