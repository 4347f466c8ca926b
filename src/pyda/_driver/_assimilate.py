"""The two entry points: checks at the door, and the result on the way out."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pyda import kernels
from pyda._base import _checks
from pyda._base._calls import call_model
from pyda._base._status import Iteration
from pyda._base._types import Array, Seed
from pyda._chunked import dask_array
from pyda._chunked._places import LazyLocations
from pyda._driver import _arguments
from pyda._driver._checkpoint import opened
from pyda._driver._cycling import Books, cycle
from pyda._driver._fingerprint import run_identity
from pyda._driver._progress import progress_bar
from pyda._driver._room import require_room
from pyda._parallel._executor import OnExecutor
from pyda._parallel._tasks import as_executor
from pyda.kernels._threads import call_outside_hold
from pyda.localization import Locations
from pyda.methods.core._method import Method, combine
from pyda.methods.core._window import Window, whole_window
from pyda.problem import Gaussian, Problem, as_ensemble, as_observations
from pyda.problem._innovations import DivergenceWarning, divergence
from pyda.problem._land import Land
from pyda.problem._observations import Observation, check_locations, gather
from pyda.problem._result import Result


def assimilate(
    problem: Problem,
    method: Method,
    rng: Seed = None,
    *,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_failure: Literal["stop", "drop"] | None = None,
    keep_ensembles: bool = False,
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
        One seed gives one result, whatever the number of threads or workers.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the members, each task on one thread, and is left open. The result is the serial one,
        bit for bit, if a member's forecast depends on nothing but its state and the two times.
        A model that is seen to break this rule runs without the executor, with a warning.
    checkpoint : path, optional
        A folder to which the run streams. Called again with it, a run that was killed resumes to
        the same bits, and other settings are refused. The result's arrays are mapped from it.
    on_failure : {"stop", "drop"}, optional
        Whether a member that fails stops the run, or is dropped with a warning. The default is the
        model's own `on_failure`, or else "stop".
    keep_ensembles : bool, default False
        Keep every time's ensemble in `Result.ensembles`.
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
    MemoryError
        Before the model runs, if the members, covariance or estimates cannot fit.
    OSError
        If the executor breaks or cancels a task.

    Warns
    -----
    DivergenceWarning
        If the innovations stay far larger than expected.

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
    _arguments.check_method(method)
    seeded, rng = rng is not None, _arguments.own_stream(rng)
    if checkpoint is not None and keep_ensembles:
        raise ValueError("keep_ensembles holds the whole run in memory, and cannot be checkpointed")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    prior, land, dtype = problem.prior, None, np.dtype(np.float64)
    if not isinstance(prior, Gaussian):
        land, dtype = Land.of(prior), prior.dtype
    reduced = land.problem(problem) if land else problem
    whole = whole_window(reduced)
    whole.n, whole.kept, whole.on_iteration = problem.n, land.kept if land else None, callback
    executor = as_executor(executor)
    on_executor = None if executor is None else OnExecutor(problem.model, executor)
    if on_executor:
        whole.model = land.model(on_executor) if land else on_executor
    whole.derivatives, whole.may_drop = whole.model, _arguments.may_drop(on_failure, problem.model)
    whole.keep_ensembles = _checks.flag("keep_ensembles", keep_ensembles)
    if not getattr(problem.model, "_pure", False):
        whole.model = partial(call_outside_hold, partial(call_model, whole.model))
    prior = (
        reduced.prior if isinstance(reduced.prior, Gaussian) else np.asarray(reduced.prior, float)
    )
    method._check(whole, prior)
    require_room(method, whole, prior, streamed=checkpoint is not None)
    _arguments.probe_operators(reduced.observations, prior)

    restore = land.restore if land else np.asarray
    with contextlib.ExitStack() as stack:
        books = Books()
        if checkpoint is not None:
            seed = rng.bit_generator.state if seeded else None
            identity = run_identity(problem, method, seed, whole.may_drop)
            books = stored = stack.enter_context(opened(Path(checkpoint), identity, problem.n))
            whole.model = stored.remembering(whole.model)
        stack.enter_context(kernels.serial_blas())
        show = stack.enter_context(progress_bar(whole.times, progress))
        whole.on_forecast = on_executor.warning_before(show) if on_executor else show
        end = cycle(method, whole, prior, reduced._dropped, restore, books, rng)
        total, innovations = books.total()

    if on_executor:
        on_executor.warn()
    outcome = combine(total.outcomes, method._steps)
    warning = "" if method._recovered(outcome) else divergence(problem.times, innovations.chi2)
    if warning:
        warnings.warn(warning, DivergenceWarning, stacklevel=2)
    notes = [outcome.message, warning]
    # Only the ends are looked at, since the rest may be on disk.
    if np.isnan(total.spread[[0, -1], land.kept[0] if land else 0]).any():
        notes.append("At this size the spread needs members, and is NaN.")
    if end.failures:
        notes.append(f"Members dropped after failing: {len(end.failures)}.")
    return Result(
        times=problem.times.copy(),
        mean=total.mean,
        spread=total.spread,
        ensemble=restore(np.asarray(end.ensemble, dtype)),
        status=outcome.status,
        message=" ".join(filter(None, notes)),
        cost=outcome.cost,
        model_runs=math.ceil(round(end.runs, 6)),
        history=outcome.history,
        innovations=innovations,
        condition_numbers=np.array(total.conditions),
        failures=tuple(end.failures),
        ensembles=tuple(total.ensembles) if keep_ensembles else None,
        _departures=tuple(total.departures),
    )


def analyze(
    ensemble: ArrayLike,
    observation: Observation | Iterable[Observation],
    method: Method,
    locations: Locations | None = None,
    rng: Seed = None,
) -> Any:
    """Return the ensemble updated by the observations of one time.

    Parameters
    ----------
    ensemble : array_like, shape (members, n)
        The forecast. It is not changed. Entries that are NaN in every member pass through, and
        values that depend on them are dropped. A Dask array, or a DataArray that holds one, is
        never gathered: its observed chunks are read now, and the result is a lazy Dask array.
    observation : Observation, or several made at one time
    method : Method
        For instance ``pyda.ETKF()``. An iterative one warns if it does not converge.
    locations : Cartesian or Spherical, optional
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
    _arguments.check_method(method)
    rng = _arguments.own_stream(rng)
    if (lazy := dask_array(ensemble)) is not None:
        return _analyze_chunked(lazy, observation, method, locations, rng)
    given = as_ensemble("ensemble", ensemble)
    observations = as_observations("observation", observation, given.shape[1])
    times = [_arguments.one_time(observations)]
    forecast, n = given if method._takes_float32 else np.asarray(given, float), given.shape[1]
    check_locations(locations, n, "entries in the state")
    if land := Land.of(forecast):
        forecast, locations = land.remove(forecast), land.locations(locations)
        observations = tuple(map(land.observation, observations))
    batches = [gather(times[0], observations)]
    window = Window(_no_model, times, batches, [None], n, locations, land.kept if land else None)
    method._check(window, forecast)
    if not window.observed:
        return given.copy()
    with kernels.serial_blas():
        analysis = np.asarray(method._analyze(window, forecast, rng), dtype=given.dtype)
    return land.restore(analysis) if land else analysis


def _analyze_chunked(
    ensemble: Any,
    observation: Observation | Iterable[Observation],
    method: Method,
    locations: Locations | LazyLocations | None,
    rng: np.random.Generator,
) -> Any:
    from pyda._chunked import _analyze, _graph

    chunks = _graph.Chunks(ensemble)
    observations = as_observations("observation", observation, chunks.n)
    batch = gather(_arguments.one_time(observations), observations)
    if not isinstance(locations, LazyLocations):
        check_locations(locations, chunks.n, "entries in the state")
    with kernels.serial_blas():
        return _analyze.analyze(chunks, batch, method, locations, rng)


def _no_model(states: Array, t0: float, t1: float) -> NoReturn:  # noqa: ARG001
    raise AssertionError("a window of one time has no interval to forecast")
