"""The two entry points: checks at the door, then the cycling of windows."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pyda import _checks, kernels
from pyda._calls import ModelError
from pyda._checks import Array, Seed
from pyda._operators import Function
from pyda._status import Iteration, Status
from pyda.kernels._threads import call_outside_hold
from pyda.methods._method import Estimate, Method
from pyda.methods._window import Window
from pyda.observations import Observation, gather
from pyda.problem import Gaussian, Prior, Problem, as_ensemble, as_observations
from pyda.result import Result, summarize


def assimilate(
    problem: Problem,
    method: Method,
    rng: Seed = None,
    *,
    progress: bool = False,
    callback: Callable[[Iteration, Array], object] | None = None,
) -> Result:
    """Estimate the state at the start and at every observation time.

    Parameters
    ----------
    problem : Problem
    method : Method
        For instance ``pyda.EnKS4DVar(members=40)``.
    rng : int or numpy.random.Generator, optional
        One seed gives one result, whatever the number of threads.
    progress : bool, default False
        Show a progress bar, if standard error is a terminal.
    callback : callable, optional
        Called after each iteration with its record and the window's trajectory, (times, n).

    Returns
    -------
    Result
        Look at `success`: a method that does not converge says so there, and does not raise.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the model runs.
    ModelError
        If the model or an operator fails for a member.

    Examples
    --------
    >>> import pyda
    >>> problem = pyda.Problem(
    ...     model=lambda states, t0, t1: states * 0.5 ** (t1 - t0),
    ...     prior=pyda.Gaussian([8.0], cov=4.0),
    ...     observations=[pyda.Observation(time=1.0, values=[5.0], cov=1.0)],
    ... )
    >>> result = pyda.assimilate(problem, pyda.EnKS4DVar(members=10), rng=0)
    >>> print(result.status, result.mean.round(6).ravel())
    converged [9.  4.5]
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pyda.Problem, not {type(problem).__name__}")
    _check_method(method)
    rng = _checks.generator(rng)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    whole = whole_window(problem)
    whole.on_iteration = callback
    if not getattr(problem.model, "_pure", False):
        whole.model = partial(call_outside_hold, problem.model)
    prior: Prior = problem.prior
    dtype = np.float64
    if not isinstance(prior, Gaussian):
        dtype, prior = prior.dtype.type, np.asarray(prior, dtype=np.float64)
    method._check(whole, prior)
    _probe_operators(problem.observations, prior)

    estimates, runs = [], 0.0
    with kernels.serial_blas(), _progress_bar(whole.times, progress) as whole.on_forecast:
        windows = method._split(whole)
        for window in windows:
            estimate = method._solve(window, prior, rng)
            prior, runs = estimate.ensemble, runs + window.runs
            estimates.append(estimate.without_ensemble())

    status, message = _verdict(windows, estimates)
    costs = [estimate.cost for estimate in estimates if estimate.cost is not None]
    first, *later = estimates
    departures = first.departures + [d for estimate in later for d in estimate.departures[1:]]
    return Result(
        times=problem.times.copy(),
        mean=np.vstack([first.mean, *(estimate.mean[1:] for estimate in later)]),
        spread=np.vstack([first.spread, *(estimate.spread[1:] for estimate in later)]),
        ensemble=np.asarray(prior, dtype=dtype),
        status=status,
        message=message,
        cost=math.fsum(costs) if costs else None,
        model_runs=math.ceil(round(runs, 6)),
        history=tuple(record for estimate in estimates for record in estimate.history),
        innovations=summarize(departures, problem._dropped),
    )


def analyze(
    ensemble: ArrayLike,
    observation: Observation | Iterable[Observation],
    method: Method,
    locations: Any = None,
    rng: Seed = None,
) -> np.ndarray[Any, Any]:
    """Return the ensemble updated by the observations of one time.

    Parameters
    ----------
    ensemble : array_like, shape (members, n)
        The forecast. It is not changed.
    observation : Observation, or several made at one time
    method : Method
        For instance ``pyda.ETKF()``. An iterative one warns if it does not converge.
    locations : optional
        Where the state's entries lie, for localization.
    rng : int or numpy.random.Generator, optional
        In a loop of your own pass one Generator, since a seed repeats its draws in every call.

    Returns
    -------
    ndarray, shape (members, n)
        float32 if the forecast was. A copy of the forecast if every value is missing.

    Examples
    --------
    >>> import pyda
    >>> forecast = [[-1.0, 9.0], [0.0, 10.0], [1.0, 11.0]]
    >>> seen = pyda.Observation(values=[4.0], cov=1.0, operator=[0])
    >>> pyda.analyze(forecast, seen, pyda.ETKF()).mean(axis=0).round(6)
    array([ 2., 12.])
    """
    _check_method(method)
    rng = _checks.generator(rng)
    given = as_ensemble("ensemble", ensemble)
    observations = as_observations("observation", observation, given.shape[1])
    times = sorted({item.time for item in observations if item.time is not None}) or [0.0]
    if not math.isclose(times[0], times[-1], rel_tol=1e-14):
        raise ValueError(
            f"observation holds times from {times[0]} to {times[-1]}, but analyze takes one time; "
            "assimilate takes several"
        )
    window = Window(_no_model, times[:1], [gather(times[0], observations)], [None], locations)
    forecast = np.asarray(given, dtype=np.float64)
    method._check(window, forecast)
    if not window.observed:
        return given.copy()
    with kernels.serial_blas():
        return np.asarray(method._analyze(window, forecast, rng), dtype=given.dtype)


def whole_window(problem: Problem) -> Window:
    """Return all of the problem's times as one window."""
    times = problem.times.tolist()
    return Window(problem.model, times, problem._batches, problem._model_errors, problem.locations)


def _no_model(states: Array, t0: float, t1: float) -> NoReturn:  # noqa: ARG001
    raise AssertionError("a window of one time has no interval to forecast")


def _check_method(method: object) -> None:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets")
    if not isinstance(method, Method):
        raise TypeError(f"method must be one of pyda's, such as pyda.ETKF(), not {method!r}")


def _probe_operators(observations: Sequence[Observation], prior: Prior) -> None:
    """Call each function once, so that a wrong shape shows before the model has run."""
    states = np.tile(prior.mean, (2, 1)) if isinstance(prior, Gaussian) else prior[:2]
    probed = set()
    for index, observation in enumerate(observations):
        operator, key = observation._operator, (id(observation.operator), observation.values.size)
        if isinstance(operator, Function) and key not in probed:
            probed.add(key)
            try:
                with np.errstate(all="ignore"):
                    operator(states)
            except ModelError as error:
                # The prior need not lie in the domain of an operator meant for a later time, but
                # these two faults do not depend on the state.
                if isinstance(error.__cause__, IndexError | TypeError):
                    raise ValueError(f"observations[{index}].operator: {error}") from error
            except ValueError as error:
                raise ValueError(f"observations[{index}].operator: {error}") from None


@contextlib.contextmanager
def _progress_bar(times: list[float], wanted: bool) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that shows which time the model has reached."""
    if not _checks.flag("progress", wanted):
        yield None
        return
    from tqdm import tqdm

    position = {time: index for index, time in enumerate(times)}
    with tqdm(total=len(times) - 1, unit="interval", disable=None, leave=False, miniters=0) as bar:

        def show(time: float) -> None:
            bar.update(max(position[time] - bar.n, 0))

        yield show


def _verdict(windows: list[Window], estimates: list[Estimate]) -> tuple[Status, str]:
    """Return the status of the first window that failed, else was doubtful, else of the last."""
    if len(windows) == 1:
        return estimates[0].status, estimates[0].message
    failed = [i for i, estimate in enumerate(estimates) if not estimate.status.success]
    doubtful = [i for i, estimate in enumerate(estimates) if estimate.doubtful]
    for found, what in (failed, "failed"), (doubtful, "fit poorly"):
        if found:
            first, times = estimates[found[0]], windows[found[0]].times
            count = f"{len(found)} of {len(windows)} windows {what}"
            where = f"the first from time {times[0]:g} to {times[-1]:g}"
            return first.status, f"{count}, {where}. {first.message}"
    last = estimates[-1]
    return last.status, f"All {len(windows)} windows succeeded. The last: {last.message}"
