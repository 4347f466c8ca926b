"""The outer loop: linearise, try steps until one is kept, repeat."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from pyda._base._checks import integer, number
from pyda._base._status import Iteration, Status
from pyda.optimize import _messages
from pyda.optimize._interfaces import Linearization, P, Rule, Step

# Enough for every rule to shorten a step by more than the sixteen digits of a float.
MAX_TRIALS = 30
# A retry that promises less than this part of the tolerance is not worth an evaluation.
_NEGLIGIBLE = 1e-3
# Costs that agree to half their digits belong to the same minimum, whatever the tolerance.
_SAME_COST = math.sqrt(sys.float_info.epsilon)
# Two costs J differ by 2 × noise × √J by chance. Three times that is allowed for.
_BLUR = 6.0
_MOST_IDLE = 3


@dataclass(frozen=True)
class Outcome(Generic[P]):
    """What `minimize` found.

    Attributes
    ----------
    point : Point
        The iterate of lowest cost, the start included.
    linearization : Linearization or None
        The last one made, which need not be at `point`; None if there were no iterations.
    history : tuple of Iteration
        One record for each linearisation.
    status : Status
        Why the loop stopped.
    message : str
        The same in words, with what to do about it.
    """

    point: P
    linearization: Linearization[P] | None
    history: tuple[Iteration, ...]
    status: Status
    message: str


def minimize(
    linearize: Callable[[P], Linearization[P]],
    start: P,
    rule: Rule,
    *,
    max_iterations: int,
    tolerance: float,
    relative_tolerance: float = 0.0,
    stall_tolerance: float | None = None,
    max_trials: int = MAX_TRIALS,
    noise: float = 0.0,
    callback: Callable[[Iteration, P], object] | None = None,
) -> Outcome[P]:
    """Minimise a cost through a sequence of quadratic models.

    Convergence is judged by the decrease that an undamped step predicts. The size of a damped
    step says nothing: enough damping makes it small anywhere.

    Parameters
    ----------
    linearize : callable
        Returns the `Linearization` about a point. It is never called at a rejected point.
    start : Point
        The first iterate, of finite cost.
    rule : Rule
        `FixedDamping`, `LevenbergMarquardt` or `TrustRegion`. The run changes its state.
    max_iterations : int
        The most linearisations to make.
    tolerance, relative_tolerance : float
        Converged once the predicted decrease is at most tolerance + relative_tolerance × cost.
    stall_tolerance : float, optional
        A looser bound on the predicted decrease, which counts as convergence once no step lowers
        the cost. It allows for the error of an inexact linearisation.
    max_trials : int, optional
        The most steps to try on one linearisation.
    noise : float, optional
        For a cost that is half a sum of squares, the standard deviation of each term's error. A
        step is then not refused for a rise that this explains (Sun and Nocedal 2023), and the loop
        stops once neither the cost nor the predicted decrease falls any more.
    callback : callable, optional
        Called as ``callback(record, point)`` after each iteration.

    Returns
    -------
    Outcome
        The best point, with the history and the reason for stopping.

    See Also
    --------
    least_squares : This loop on a residual function and its Jacobian.
    """
    max_iterations = integer("max_iterations", max_iterations, minimum=0)
    tolerance = number("tolerance", tolerance, minimum=0)
    relative_tolerance = number("relative_tolerance", relative_tolerance, minimum=0)
    slack = 0.0 if stall_tolerance is None else number("stall_tolerance", stall_tolerance, 0)
    number("the cost at the start", start.cost)
    noise = number("noise", noise, minimum=0)

    point = best = start
    model = None
    history: list[Iteration] = []
    rises, idle, least = 0, 0, math.inf
    status, message = Status.MAX_ITERATIONS, _messages.out_of_iterations()
    for iteration in range(1, max_iterations + 1):
        model = linearize(point)
        threshold = tolerance + relative_tolerance * abs(point.cost)
        blur = _BLUR * noise * math.sqrt(abs(point.cost))
        converged = model.remaining <= threshold
        if converged:
            step, trials = rule.propose(model), 1
            trial = model.trial(step)
            accepted = -math.inf < trial.cost <= point.cost + blur
        else:
            step, trial, trials, accepted = _search(model, point, rule, threshold, max_trials, blur)
        ratio = _gain_ratio(point.cost, trial.cost, step, blur)
        if noise:
            progress = trial.cost < point.cost - blur or model.remaining < 0.7 * least
            idle, least = 0 if progress else idle + 1, min(least, model.remaining)
        if accepted:
            rises += trial.cost > point.cost + blur
            point = trial
            best = point if point.cost <= best.cost + blur else best

        record = Iteration(
            iteration, point.cost, accepted, trials, step.damping, ratio, step.length
        )
        history.append(record)
        if callback is not None:
            callback(record, point)
        if converged or not accepted or idle == _MOST_IDLE:
            status, message = _verdict(model.remaining, point, best, max(threshold, slack))
            break

    if rises and not status.success:
        message += " " + _messages.cost_rose(rises)
    return Outcome(best, model, tuple(history), status, message)


def _search(
    model: Linearization[P], point: P, rule: Rule, threshold: float, max_trials: int, blur: float
) -> tuple[Step, P, int, bool]:
    """Try steps on one model; return the last step and trial, their count, and if it is kept."""
    floor = max(sys.float_info.epsilon * abs(point.cost), _NEGLIGIBLE * threshold)
    step, trials = rule.propose(model), 1
    while True:
        trial = model.trial(step)
        accepted = bool(rule.accept(step, _gain_ratio(point.cost, trial.cost, step, blur)))
        if accepted or trials == max_trials or (retry := rule.propose(model)).reduction <= floor:
            return step, trial, trials, accepted
        step, trials = retry, trials + 1


def _gain_ratio(before: float, after: float, step: Step, blur: float) -> float:
    """Return the true decrease over the predicted one, or -inf for an unusable trial."""
    if not math.isfinite(after):
        return -math.inf
    predicted = float(step.reduction) + blur
    return float(before - after + blur) / predicted if predicted > 0 else 0.0


def _verdict(remaining: float, last: P, best: P, allowance: float) -> tuple[Status, str]:
    """Judge a run that stopped by itself at `last`."""
    if not remaining <= allowance:
        return Status.STALLED, _messages.no_descent(remaining)
    if last.cost - best.cost > allowance + _SAME_COST * abs(best.cost):
        return Status.STALLED, _messages.settled_above_best(last.cost, best.cost)
    return Status.CONVERGED, _messages.converged(remaining)
