"""`calibrate`: checks at the door, the choice of a way to the answer, and the verdict."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from pyda import kernels
from pyda._base import _checks
from pyda._base._labels import Labels
from pyda._base._status import Iteration
from pyda._base._types import Array, Indices, Mask, Seed
from pyda._calibration._answers import LEAST_MEMBERS, MOST_UNKNOWNS, Answer, Task
from pyda._calibration._forward import Forward
from pyda._calibration._journal import Journal
from pyda._calibration._parameters import Bounds, check_known
from pyda._calibration._result import Calibration
from pyda._calibration._simulator import Simulator
from pyda._calibration._verdict import Fitted
from pyda._driver import _arguments
from pyda._driver._checkpoint import claimed
from pyda._driver._fingerprint import fingerprint
from pyda._driver._rejecting import Attempt, without_gross_errors
from pyda._parallel._tasks import as_executor
from pyda.covariance import CovarianceLike
from pyda.localization import Locations
from pyda.methods.core._method import Method
from pyda.methods.core._runner import OutOfRunsError
from pyda.methods.core._window import StateSpace, Window
from pyda.methods.ensemble._sampling import draw_ensemble
from pyda.methods.ensemble4d._esmda import ESMDA
from pyda.problem import Gaussian, Prior
from pyda.problem._innovations import MisfitWarning
from pyda.problem._observations import Observation, check_locations, gather
from pyda.problem._prior import as_prior

_MANY_MEMBERS = 500  # of the default method, for a prior with too many directions to difference


def calibrate(
    forward: Callable[..., ArrayLike],
    prior: Gaussian | ArrayLike,
    values: ArrayLike,
    cov: CovarianceLike,
    method: Method | None = None,
    bounds: Any = None,
    rng: Seed = None,
    *,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_failure: Literal["stop", "drop"] | None = None,
    reject: float | None = None,
    max_runs: int | None = None,
    locations: tuple[Locations, Locations] | None = None,
    progress: bool = False,
    callback: Callable[[Iteration, Array], object] | None = None,
    same_model: bool = False,
) -> Calibration:
    """Estimate the parameters of a simulator from values that it should reproduce.

    Parameters
    ----------
    forward : callable
        The simulator, from parameters of shape (rows, n) to values of shape (rows, m). Or a
        function of one row in `pyda.models.per_member`, or a `pyda.models.Command`.
    prior : Gaussian, or array_like of shape (members, n)
        What is known of the parameters. One without spread is never changed.
    values : array_like, shape (m,)
        The observations. NaN or masked ones are dropped.
    cov : float, array_like of shape (m,) or (m, m), or Covariance
        The **variances** of their errors.
    method : Method, optional
        For instance ``pyda.ESMDA(members=200)``. The default finds the minimum of J by Gauss-Newton
        steps on finite differences, or uses `ESMDA` if the prior has over 1000 directions.
    bounds : (lower, upper), optional
        Each is None, a number or a vector of n. `forward` is never given a value outside them.
    rng : int or numpy.random.Generator, optional
        One seed gives one result, whatever the number of threads or workers.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs each row as a task, as in `assimilate`.
    checkpoint : path, optional
        A folder that keeps every run. Called again with it, a calibration that was killed resumes
        to the same bits. Other settings are refused, and so is another simulator.
    on_failure : {"stop", "drop"}, optional
        Whether a member that fails stops an ensemble method, or is dropped with a warning. A trial
        step that fails is always shortened.
    reject : float, optional
        Leave out values that lie this many standard deviations from the fit, and fit again.
    max_runs : int, optional
        The most runs to make. If they run out, the default method gives its best estimate so far.
    locations : (Locations, Locations), optional
        Where the parameters lie and where the values were measured, for a localized `ESMDA`.
    progress : bool, default False
        Show the count of runs, if standard error is a terminal.
    callback : callable, optional
        Called after each iteration with its record and the parameters, shape (n,).
    same_model : bool, default False
        Skip the check, which may repeat one run, that `forward` is the simulator with which the
        `checkpoint` was made.

    Returns
    -------
    Calibration
        Look at `success`: a method that does not converge says so there, and does not raise.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the simulator runs.
    ModelError
        If the simulator fails at the first guess, or for a member.

    Warns
    -----
    MisfitWarning
        If a value is grossly far from the fit, or none could be used.

    Examples
    --------
    >>> import numpy as np
    >>> import pyda
    >>> def decay(parameters):
    ...     return parameters[:, :1] * np.exp(-parameters[:, 1:] * np.arange(4))
    >>> prior = pyda.Gaussian([1.0, 1.0], cov=100.0)
    >>> fit = pyda.calibrate(decay, prior, [8.0, 4.0, 2.0, 1.0], cov=0.01, bounds=(0, None))
    >>> print(fit.status, fit.mean.round(2), fit.spread.round(2))
    converged [8.   0.69] [0.1  0.02]
    """
    seeded, rng = rng is not None, _arguments.own_stream(rng)
    given, labels = as_prior(prior, None)
    start = given if isinstance(given, Gaussian) else _checks.finite_array("prior", given)
    n = start.mean.size if isinstance(start, Gaussian) else start.shape[1]
    limits = Bounds.of(bounds, n, labels)
    check_known(start, limits)
    places = _as_locations(locations, n)
    seen = Observation(None, values, cov, locations=places[1])
    value_labels = Labels.of("values", values)
    function = Forward.of(forward, seen.values, value_labels)
    method, reject, max_runs = _settings(method, start, reject, max_runs)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    same_model = _checks.flag("same_model", same_model)
    window = Window.of_one_time(gather(0.0, [seen]), StateSpace(n, places[0]))
    window.context.first_prior = start
    failures = window.context.failures
    failures.may_drop = _arguments.may_drop(on_failure, forward)
    if method is not None:
        method._check(window, start)

    with contextlib.ExitStack() as stack:
        pool = as_executor(executor)
        if pool is None and function.workers > 1:
            pool = stack.enter_context(ThreadPoolExecutor(function.workers, "pyda-calibrate"))
        simulator = Simulator(function, pool)
        simulator.on_run = stack.enter_context(_progress_bar(progress))
        if checkpoint is not None:
            parts = {
                "forward": getattr(forward, "_decisive_settings", None),
                "prior": start,
                "values": (seen.values, seen.cov),
                "bounds": limits,
                "locations": places,
                "method": method,
                "rng": rng.bit_generator.state if seeded else None,
                "on_failure": failures.may_drop,
                "reject": reject,
            }
            identity = {name: fingerprint(part) for name, part in parts.items()}
            code = getattr(forward, "_program_digests", None)
            folder = stack.enter_context(claimed(Path(checkpoint)))
            simulator.journal = Journal(folder, identity, code and fingerprint(code), rng)
            simulator.journal.resume(function, same_model=same_model)
        stack.enter_context(kernels.serial_blas())
        task = Task(simulator, start, limits, window, rng, callback or (lambda *_: None))
        try:
            fitted = _fit(task, method, seen, reject, max_runs or math.inf)
        except OutOfRunsError:
            raise ValueError(
                f"max_runs is {max_runs}, which ran out before there was any answer"
            ) from None

    answer, (verdict, alarms, notes, outliers) = fitted.answer, fitted.judgement(value_labels)
    for alarm in alarms:
        warnings.warn(alarm, MisfitWarning, stacklevel=2)
    if failures.reasons:
        notes.append(f"Members dropped after failing: {len(failures.reasons)}.")
    return Calibration(
        mean=answer.mean,
        spread=answer.spread,
        ensemble=limits.rounded(answer.ensemble, getattr(given, "dtype", np.dtype(float))),
        fitted=fitted.values,
        residuals=seen.values - fitted.values,
        cost=fitted.cost,
        history=verdict.history,
        model_runs=simulator.runs,
        status=verdict.status,
        message=" ".join([verdict.message, *alarms, *notes]),
        warnings=(*alarms, *notes),
        outliers=outliers,
        failures=tuple(failures.reasons),
        labels=_index(labels),
        value_labels=_index(value_labels),
        _dropped=seen.dropped,
        _at_bounds=tuple(
            np.flatnonzero(limits.reached(answer.mean) & (answer.spread > 0)).tolist()
        ),
    )


def _fit(
    task: Task, method: Method | None, seen: Observation, reject: float | None, max_runs: float
) -> Fitted:
    """Fit the values, and fit them again without any that are rejected."""
    (whole,), simulator = task.window.batches, task.simulator

    def fit() -> Fitted:
        simulator.limit = max_runs - 1  # the last is for the fitted values
        answer = _answer(task, method)  # from the start: a gross error may have led astray
        simulator.limit = max_runs
        values = simulator.everything_once(answer.mean[None]).whole()[0]
        return Fitted(task, seen, answer, values, simulator.used.copy())

    if not (reject and whole):
        return fit()

    def fit_only(used: Mask) -> Fitted:
        simulator.used, kept = used, np.flatnonzero(used[~np.isnan(seen.values)])
        task.window = replace(task.window, batches=[whole.restrict(kept)])
        return fit()

    return without_gross_errors(_Attempt(fit(), seen, reject, fit_only)).fitted


@dataclass
class _Attempt(Attempt):
    """A calibration's fit to some of the values `seen`."""

    fitted: Fitted
    seen: Observation
    reject: float
    fit_only: Callable[[Mask], Fitted]

    most_refits: ClassVar[int] = 12

    def __post_init__(self) -> None:
        self.used = self.fitted.used

    def agreeing(self) -> Mask:
        distance = np.abs(self.fitted.values - self.seen.values)
        return np.asarray(~self.used & (distance <= self.reject * np.sqrt(self.seen.cov.variances)))

    def gross(self) -> Indices:
        return self.fitted.gross(self.reject)[0]

    def may_refit(self, used: Mask) -> bool:
        return bool(used.any())

    def refit(self, used: Mask) -> Self | None:
        try:
            return replace(self, fitted=self.fit_only(used))
        except OutOfRunsError:
            return None


def _answer(task: Task, method: Method | None) -> Answer:
    if not task.window.observed:
        return task.without_values(method.members if method else None)
    if method is None:
        return task.by_minimum()
    if isinstance(method, ESMDA):
        return task.by_esmda(method)
    if isinstance(task.prior, Gaussian) and task.rank > MOST_UNKNOWNS and method.members:
        task.prior = draw_ensemble(task.prior, method.members, task.rng)  # to which a finish keeps
    return task.by_method(method)


def _settings(
    method: Any, prior: Prior, reject: float | None, max_runs: int | None
) -> tuple[Method | None, float | None, int | None]:
    """Return the method, None for the minimum of J, and the two settings that it may bring too."""
    gaussian = isinstance(prior, Gaussian)
    rank = prior.cov.rank if isinstance(prior, Gaussian) else min(len(prior) - 1, prior.shape[1])
    if method is None and rank > MOST_UNKNOWNS:
        method = ESMDA(members=_MANY_MEMBERS if gaussian else None)
    if method is not None:
        _arguments.check_method(method)
        if getattr(method, "bounds", None) is not None:
            raise ValueError("method has bounds of its own: give them to calibrate, as bounds=")
        if method._localized and not isinstance(method, ESMDA):
            raise ValueError("method: of the localized methods, calibrate takes only ESMDA")
        own = {name: getattr(method, name, None) for name in ("reject", "max_runs")}
        reject = own["reject"] if reject is None else reject
        max_runs = own["max_runs"] if max_runs is None else max_runs
        changes: dict[str, Any] = {name: None for name, value in own.items() if value}
        if gaussian and method.members is None and method._needs_members:
            changes["members"] = LEAST_MEMBERS
        method = replace(method, **changes)
    if reject is not None:
        _checks.positive("reject", reject)
    if max_runs is not None:
        least = 1
        if isinstance(method, ESMDA):
            least += method._members(prior) * len(method._coefficients)
        _checks.integer("max_runs", max_runs, minimum=least)
    return method, reject, max_runs


def _as_locations(locations: Any, n: int) -> tuple[Locations | None, Locations | None]:
    if locations is None:
        return None, None
    if not (isinstance(locations, tuple | list) and len(locations) == 2):
        raise TypeError(
            "locations must be a pair: those of the parameters, and those of the values"
        )
    check_locations(locations[0], n, "parameters")
    return locations[0], locations[1]


def _index(labels: Labels | None) -> Any:
    return None if labels is None or labels.default else labels.index


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that shows how many runs have been made."""
    if not _checks.flag("progress", wanted):
        yield lambda _runs: None
        return
    from tqdm import tqdm

    with tqdm(unit=" runs", disable=None, leave=False, miniters=0) as bar:
        yield lambda runs: bar.update(runs - bar.n)
