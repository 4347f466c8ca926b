"""`assimilate`: checks at the door, one window after another, and the result."""

import contextlib
import math
import os
from bisect import bisect_left
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from pyda import kernels
from pyda._base import _checks
from pyda._base._calls import ModelError, call_model, locating_entries
from pyda._base._status import Iteration
from pyda._base._times import Moment, OnClock, outward
from pyda._base._types import Array, Seed
from pyda._driver import _arguments
from pyda._driver._checkpoint import Checkpoint, claimed
from pyda._driver._cycling._cycle import Cycle
from pyda._driver._fingerprint import run_identity
from pyda._driver._matching import settings_in_order
from pyda._driver._store import Store
from pyda._driver._verdict import explain_failure, judge
from pyda._parallel._executor import OnExecutor
from pyda._parallel._tasks import as_executor
from pyda.kernels._threads import call_outside_hold
from pyda.methods.core._method import Method
from pyda.methods.core._splitting import between
from pyda.problem import Problem
from pyda.problem._groups import Groups
from pyda.problem._innovations import Innovations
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
    same_model: bool = False,
) -> Result:
    """Estimate the state at the start, at every observation time and at any output times.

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
        A folder in which the run saves its progress. After a crash, the same call resumes the run
        and gives an identical result. Changed settings are refused. So is a changed model, which is
        detected by repeating a few model calls. The result's arrays are memory-mapped from the
        folder.
    on_failure : {"stop", "drop"}, optional
        Whether a member that fails stops the run, or is dropped with a warning. The default is the
        model's own `on_failure`, or else "stop".
    keep_ensembles : bool, default False
        Keep every time's ensemble in `Result.ensembles`.
    progress : bool, default False
        Show a progress bar, if standard error is a terminal.
    callback : callable, optional
        Called after each iteration with its record and the window's trajectory, (times, n).
    same_model : bool, default False
        Skip the check that the model and the operators are those of the `checkpoint`.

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
    labels = vars(problem).get("_labels")
    method = settings_in_order(method, labels)
    seeded, rng = rng is not None, _arguments.own_stream(rng)
    if checkpoint is not None and keep_ensembles:
        raise ValueError("keep_ensembles holds the whole run in memory, and cannot be checkpointed")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    same_model = _checks.flag("same_model", same_model)
    whole, prior, land, visible = _arguments.whole_window(problem)
    model, context = whole.model, whole.context
    executor = as_executor(executor)
    on_executor = None if executor is None else OnExecutor(problem._model, executor)
    function = visible._model
    if on_executor:
        function = land.model(on_executor) if land else on_executor
    model.derivatives = function
    if not getattr(problem.model, "_pure", False):
        function = partial(call_outside_hold, partial(call_model, function))
    model.function = function
    clock = whole.times[0].clock if isinstance(whole.times[0], Moment) else None
    if clock:
        model.function, model.derivatives = (
            OnClock(function, clock),
            OnClock(model.derivatives, clock),
        )
    context.failures.may_drop = _arguments.may_drop(on_failure, problem.model)
    context.keep_ensembles = _checks.flag("keep_ensembles", keep_ensembles)
    context.on_iteration = callback
    method._check(whole, prior)
    _arguments.require_room(method, whole, prior, streamed=checkpoint is not None)
    _arguments.probe_operators(visible.observations, prior)

    restore, groups = land.restore if land else np.asarray, Groups(problem, visible)
    outputs, count = problem._outputs, len(problem._times)
    with contextlib.ExitStack() as stack:
        stack.enter_context(locating_entries(partial(_arguments.locate, problem, land)))
        store = Store()
        if checkpoint is not None:
            seed = rng.bit_generator.state if seeded else None
            identity = partial(run_identity, problem, method, seed, context.failures.may_drop)
            folder = stack.enter_context(claimed(Path(checkpoint)))
            store = Checkpoint(
                folder, problem, visible, model.function, identity, same_model=same_model
            )
            model.function = store.forecast
        stack.enter_context(kernels.serial_blas())
        show = stack.enter_context(_progress_bar(whole.times, progress))
        model.on_forecast = on_executor.warning_before(show) if on_executor else show
        cycle = Cycle(method, whole, prior, visible._dropped, outputs.hidden, groups, restore)
        try:
            end = cycle.run(store, rng)
        except ModelError as error:
            explain_failure(problem, whole, error)
            raise
        total, innovations = store.total()

    if on_executor:
        on_executor.warn()
    by_name = groups.split(total.by_name)
    # The run is judged as it would be without the output times, which then join the statistics.
    # Of the estimate, which may be on disk, only the first and the last row are looked at.
    own, size = outputs.rows(count), problem.times.size
    solved = replace(total, mean=total.mean[: own[-1] + 1], spread=total.spread[: own[-1] + 1])
    judgement = judge(
        problem._as_solved(),
        method,
        between(whole, 0, count - 1),
        solved,
        innovations,
        by_name,
        end.failures,
    )
    conditions = np.full(size, np.nan)
    conditions[own] = total.conditions
    departures = total.departures
    if departures and outputs:
        departures = list(map(dict(zip(own, departures, strict=True)).get, range(size)))
    verdict = judgement.verdict
    return Result(
        times=problem.times.copy(),
        mean=total.mean,
        spread=total.spread,
        ensemble=cycle.members(
            np.asarray(end.ensemble, getattr(problem.prior, "dtype", np.float64))
        ),
        status=verdict.status,
        message=verdict.message,
        warnings=judgement.warnings,
        outliers=tuple(item._replace(time=outward(item.time)) for item in judgement.outliers),
        divergence=judgement.divergence,
        cost=verdict.cost,
        model_runs=math.ceil(round(end.runs, 6)),
        history=verdict.history,
        tau=verdict.tau,
        noise=verdict.noise,
        tangent=verdict.tangent,
        innovations=_widened(innovations, own, size),
        innovations_by_name={name: _widened(item, own, size) for name, item in by_name.items()},
        condition_numbers=conditions,
        failures=tuple(end.failures),
        ensembles=tuple(total.ensembles) if keep_ensembles else None,
        _departures=tuple(departures),
        _fields=problem.fields,
        _labels=labels,
        _zone=clock.zone if clock else None,
    )


def _widened(innovations: Innovations, rows: list[int], size: int) -> Innovations:
    """Return statistics for `size` times, of which those outside `rows` have no observations."""
    if len(rows) == size:
        return innovations
    columns = {}
    for name, known in vars(innovations).items():
        columns[name] = np.full(size, np.nan if known.dtype.kind == "f" else 0, known.dtype)
        columns[name][rows] = known
    return Innovations(**columns)


@contextlib.contextmanager
def _progress_bar(times: list[float], wanted: bool) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that shows which time the model has reached."""
    if not _checks.flag("progress", wanted):
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=len(times) - 1, unit="interval", disable=None, leave=False, miniters=0) as bar:

        def show(time: float) -> None:
            bar.update(max(bisect_left(times, time) - bar.n, 0))

        yield show
