"""The description of an assimilation problem, which any method can solve."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import InitVar, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyda._base._labels import is_labelled
from pyda._base._times import (
    NEEDS_NUMBERS,
    Moment,
    Time,
    as_array,
    as_time,
    as_times,
    exact,
    is_date,
    on_one_axis,
    outward,
)
from pyda._base._types import EPSILON, Array
from pyda.covariance import Covariance, CovarianceLike
from pyda.localization import Locations
from pyda.problem._fields import Fields
from pyda.problem._labels import Labels, locations_in_order, model_in_order
from pyda.problem._observations import Batch, Observation, check_locations, gather
from pyda.problem._outputs import ErrorOver, Outputs
from pyda.problem._pairing import as_observations
from pyda.problem._periods import PeriodLike, as_periods
from pyda.problem._prior import Gaussian, as_prior, state_covariance

Model: TypeAlias = Callable[[Array, Any, Any], ArrayLike]
ModelErrorLike: TypeAlias = CovarianceLike | Callable[[Any, Any], CovarianceLike] | None

# Times this close are one time: 3 * 0.1 and 0.3, say, or a sum of many steps and its exact value.
# Kept apart they would make an interval of no length, with a full share of model error.
_SAME_TIME = 8 * EPSILON  # of their size
_SAME_TIME_IN_SPAN = 1e-12


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """A model, what is known of its initial state, and observations.

    Parameters
    ----------
    model : callable
        ``model(states, t0, t1)`` advances a batch of shape (members, n) from `t0` to `t1`.
        `pyda.models.per_member` adapts a function of one state.
    prior : Gaussian or array_like of shape (members, n)
        The state at `start`, as a distribution or as an ensemble. Entries that are NaN in every
        member, such as land in an ocean model, pass through untouched. With `fields`, the ensemble
        may be a Dataset or a dict.
    observations : iterable of Observation
        In any order, at `start` or later.
    model_error : None, float, array_like, Covariance or callable
        The **variances** of the noise added once in each interval up to an observation time, or
        a function of ``(t0, t1)`` that returns them. None means that the model is perfect.
    start : float or date
        The time of the prior. If the observations have dates, give a `datetime`, `date`,
        `numpy.datetime64` or `pandas.Timestamp`. The model then receives `numpy.datetime64`, in
        UTC if the dates have a time zone.
    locations : Cartesian or Spherical, optional
        Where the state's entries lie, for localization. The default is ``model.locations``, or
        else ``fields.locations``.
    fields : Fields, optional
        The state's named fields. The result and the error messages then use their names.
    output_times : time or array_like of times, optional
        Further times for the result, from `start` on: between the observations, or after them
        for a forecast. They leave the estimate at the other times as it is.
    period : float, array_like of shape (n,) or dict, optional
        The full turn of the entries that are angles, such as ``{"heading": 360}`` or
        ``[360, None]``. An entry that is itself observed with a `period` need not be named.

    Attributes
    ----------
    times : ndarray
        `start`, then each later distinct observation time or output time. Dates are `datetime64`.
    n : int
        The number of entries in a state.

    Examples
    --------
    >>> import pyda
    >>> problem = pyda.Problem(
    ...     model=lambda states, t0, t1: states * 0.5 ** (t1 - t0),
    ...     prior=pyda.Gaussian([8.0], cov=4.0),
    ...     observations=[pyda.Observation(2.0, [2.4], 0.1), pyda.Observation(1.0, [5.1], 0.1)],
    ... )
    >>> problem.times
    array([0., 1., 2.])
    """

    model: Model
    prior: Gaussian | np.ndarray[Any, Any]
    observations: tuple[Observation, ...]
    model_error: ModelErrorLike
    start: Time
    locations: Locations | None
    fields: Fields | None = None
    output_times: tuple[Time, ...] = ()
    period: Array | None = None
    _labels: InitVar[Labels | None] = None  # no field, yet `replace` passes it on
    _outputs: ClassVar[Outputs] = Outputs()

    def __init__(
        self,
        model: Model,
        prior: Gaussian | ArrayLike | Mapping[Any, Any],
        observations: Observation | Iterable[Observation],
        model_error: ModelErrorLike = None,
        start: Time = 0.0,
        locations: Locations | None = None,
        fields: Fields | None = None,
        *,
        output_times: Time | Iterable[Time] | None = None,
        period: PeriodLike = None,
        _labels: Labels | None = None,
    ) -> None:
        if isinstance(model, type) or not callable(model):
            raise TypeError(f"model must be callable as model(states, t0, t1), not {model!r}")
        if not isinstance(fields, Fields | None):
            raise TypeError(f"fields must be a pyda.Fields, not {type(fields).__name__}")
        prior, labels = as_prior(prior, fields)
        n = prior.mean.size if isinstance(prior, Gaussian) else prior.shape[1]
        labels = labels or (_labels if _labels and len(_labels) == n else None)
        if fields and fields.n != n:
            raise ValueError(f"prior has {n} entries, but fields has {fields.n}: {fields!r}")
        if getattr(model, "_pure", False) and getattr(model, "n", n) != n:
            raise ValueError(f"prior has {n} entries, which does not fit the model {model!r}")
        observations = as_observations("observations", observations, n, labels)
        for index, observation in enumerate(observations):
            if observation.predicted is not None:
                raise ValueError(
                    f"observations[{index}] has predicted=, which belongs to one forecast, but a "
                    "Problem makes its own: give the operator, or call pyda.analyze at each time"
                )
        start = as_time("start", start)
        output_times = () if output_times is None else as_times("output_times", output_times)
        first, stamps, wanted = _on_one_axis(observations, start, output_times)
        if isinstance(first, Moment) and getattr(model, "_needs_numbers", False):
            raise TypeError(f"model: {type(model).__name__} {NEEDS_NUMBERS}")
        times, groups = _grouped(observations, first, stamps)
        errors, outputs = _model_errors(model_error, n, labels, times, wanted)
        if locations is None and isinstance(own := getattr(model, "locations", None), Locations):
            locations = own
        if locations is None and fields:
            locations = fields.locations
        locations = locations_in_order(locations, labels)
        check_locations(locations, n, "entries in the state")

        self.n: int
        self.times: NDArray[Any]
        self._batches: list[Batch | None]
        self._dropped: list[int]
        self._model_errors: list[Covariance | None]
        vars(self).update(
            model=model,
            prior=prior,
            observations=observations,
            model_error=model_error,
            start=start,
            locations=locations,
            fields=fields,
            n=n,
            period=as_periods(period, n, labels),
            output_times=output_times,
            times=as_array(outputs.reported(times)),
            _times=times,
            _outputs=outputs,
            _batches=[gather(time, group) for time, group in zip(times, groups, strict=True)],
            _dropped=[sum(observation.dropped for observation in group) for group in groups],
            _model_errors=[None, *errors],
            _labels=labels,
        )

    @cached_property
    def _times(self) -> list[float]:
        """The start and the observation times, to which `_batches` and the like belong."""
        return cast("list[float]", self.times.tolist())  # for a problem that was pickled without

    def _as_solved(self) -> "Problem":
        """Return the problem without its output times, and with `times` that print as dates do."""
        solved, dated = copy(self), isinstance(self._times[0], Moment)
        times = np.array(self._times, object if dated else float)
        vars(solved).update(times=times, output_times=(), _outputs=Outputs())
        return solved

    @property
    def _model(self) -> Model:
        """The model to call: any labelled result of it is in the state's order."""
        model: Model = model_in_order(self.model, vars(self).get("_labels"))
        return model

    def __repr__(self) -> str:
        """Summarise, since the observations can run to thousands."""
        return (
            f"Problem(model={self.model!r}, n={self.n}, {len(self.observations)} observations "
            f"from time {self._times[0]:g} to {(self._times + self._outputs.ahead)[-1]:g})"
        )


def _on_one_axis(
    observations: Sequence[Observation], start: Time, outputs: Sequence[Time]
) -> tuple[float, list[float], list[float]]:
    """Return the start, the observations' times and the output times as floats, none too early."""
    named = {"start": start}
    for index, observation in enumerate(observations):
        if observation.time is None:
            raise ValueError(f"observations[{index}] has no time")
        named[f"observations[{index}]"] = observation.time
    named |= {f"output_times[{index}]": time for index, time in enumerate(outputs)}
    if not is_date(start) and len(named) > 1 and all(map(is_date, list(named.values())[1:])):
        raise TypeError(
            f"start is {start}, but the other times are dates: give start=, the date at which the "
            "prior holds. It may be that of the first observation"
        )
    first, *later = on_one_axis(named)
    earliest = exact(first) - _tolerance(first, max(later[: len(observations)], default=first))
    for name, time in zip(list(named)[1:], later, strict=True):
        if exact(time) < earliest:
            raise ValueError(f"{name} is at time {time}, before start = {first}")
    return first, later[: len(observations)], later[len(observations) :]


def _tolerance(start: float, end: float) -> float:
    """Return how close two times must be to be one. Dates have no rounding errors."""
    if isinstance(start, Moment):
        return 0
    return _SAME_TIME * max(abs(start), abs(end)) + _SAME_TIME_IN_SPAN * abs(end - start)


def group_by_time(
    observations: Sequence[Observation], start: Time
) -> tuple[list[float], list[list[Observation]]]:
    """Return the start and each later distinct time, with the observations that are made then."""
    return _grouped(observations, *_on_one_axis(observations, start, ())[:2])


def _grouped(
    observations: Sequence[Observation], start: float, stamps: list[float]
) -> tuple[list[float], list[list[Observation]]]:
    tolerance, times = _tolerance(start, max(stamps, default=start)), [start]
    groups: list[list[Observation]] = [[]]
    for key, index in sorted((exact(time), index) for index, time in enumerate(stamps)):
        if key - exact(times[-1]) > tolerance:
            times.append(stamps[index])
            groups.append([])
        groups[-1].append(observations[index])
    return times, groups


def _model_errors(
    given: ModelErrorLike, n: int, labels: Labels | None, times: list[float], wanted: list[float]
) -> tuple[list[Covariance | None], Outputs]:
    """Return the model error in each interval between the `times`, and at the `wanted` outputs."""
    tolerance, intervals = _tolerance(times[0], max([times[-1], *wanted])), list(pairwise(times))
    if given is not None:
        error = (
            _error_over(given, n, labels)
            if callable(given)
            else state_covariance("model_error", given, n, labels)
        )
        errors: list[Covariance | None] = [
            error if isinstance(error, Covariance) else error(*span) for span in intervals
        ]
        outputs = Outputs.of(times, wanted, error, tolerance)
        if any(cov and cov.rank for cov in errors + outputs.errors):
            return errors, outputs
    # No variance at all is a perfect model.
    return [None] * len(intervals), Outputs.of(times, wanted, None, tolerance)


def _error_over(value: Callable[[Any, Any], Any], n: int, labels: Labels | None) -> ErrorOver:
    """Return a callable `model_error`, checked. Equal results in a row share one covariance."""
    last: list[Any] = []

    def over(t0: float, t1: float) -> Covariance:
        current = value(outward(t0), outward(t1))
        if is_labelled(current) or not (last and np.array_equal(current, last[0])):
            cov = state_covariance(f"model_error({t0:g}, {t1:g})", current, n, labels)
            last[:] = None if is_labelled(current) else np.array(current), cov
        return cast("Covariance", last[1])

    return over
