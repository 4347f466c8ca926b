"""The steps of an analysis that treat each entry alone: checks, land, inflation and bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array, Indices
from pyda.localization import Locations
from pyda.methods.core._window import Window
from pyda.methods.ensemble._inflation import (
    AdaptiveInflation,
    AdditiveInflation,
    Inflater,
    InflationLike,
    RelaxToPriorSpread,
    schemes,
)
from pyda.methods.ensemble._sequential import Sequential, _limits
from pyda.problem._innovations import Departure
from pyda.problem._land import Land
from pyda.problem._observations import Batch, Observation, gather

_NO_DRAWS = np.random.default_rng(0)  # only additive inflation would use it


def instant(n: int, batch: Batch | None = None, locations: Locations | None = None) -> Window:
    """Return the window of one time."""
    return Window(_no_model, [batch.time if batch else 0.0], [batch], [None], n, locations)


def batch_of(values: Array, cov: Any, operator: Any = None, time: float = 0.0) -> Batch:
    """Return the batch of some values, of which none is missing."""
    batch = gather(time, [Observation(None, values, cov, operator)])
    assert batch is not None  # noqa: S101
    return batch


def _no_model(*_: object) -> NoReturn:
    raise AssertionError("a window of one time has no interval to forecast")


@dataclass(frozen=True)
class Entries:
    """A method's settings for the entries `which` of the state."""

    which: slice | Indices
    inflation: InflationLike
    bounds: tuple[Array, ...] | None  # each a number, or one for each of these entries
    alpha: float | None = None  # what adaptive inflation has learnt

    @classmethod
    def of(cls, method: Sequential, n: int) -> Self:
        """Return the checked settings of the whole state."""
        if any(isinstance(scheme, AdditiveInflation) for scheme in schemes(method.inflation)):
            raise ValueError(
                "AdditiveInflation draws its noise for the whole ensemble at once, which a chunked "
                "ensemble does not allow: add noise to the chunks yourself, or use another scheme"
            )
        if method.bounds is None:
            return cls(slice(0, n), method.inflation, None)
        # Land may have NaN for a bound, and only the chunks will show where it lies.
        _limits(method.bounds, replace(instant(n), kept=np.arange(0)))
        bounds = [
            _checks.real_array("bounds", default if bound is None else bound)
            for bound, default in zip(method.bounds, (-np.inf, np.inf), strict=True)
        ]
        if not any(bound.ndim for bound in bounds):
            _limits(method.bounds, instant(1))
        return cls(slice(0, n), method.inflation, tuple(bounds))

    @property
    def adaptive(self) -> bool:
        """Whether the inflation learns from the innovations."""
        return any(isinstance(scheme, AdaptiveInflation) for scheme in schemes(self.inflation))

    def taught(self, departure: Departure) -> Self:
        """Return the settings once adaptive inflation has seen all the innovations."""
        window = instant(1)
        Inflater(self.inflation, window)._learn(departure)
        fixed = [
            RelaxToPriorSpread(0) if isinstance(scheme, AdaptiveInflation) else scheme
            for scheme in schemes(self.inflation)
        ]
        return replace(self, inflation=fixed, alpha=float(window.memory["alpha"]))

    def __getitem__(self, which: slice | Indices) -> Self:
        bounds = self.bounds and tuple(b[which] if b.ndim else b for b in self.bounds)
        return replace(self, which=which, bounds=bounds)

    def analyse(
        self, block: Any, update: Callable[[Array, Land | None], object] | None = None
    ) -> Array:
        """Return these entries as the operator sees them, or after `update`, which acts in place.

        The steps, and their order, are those of `Sequential._step`.
        """
        ensemble = self._checked(block)
        window = instant(ensemble.shape[1])
        if land := Land.of(ensemble):
            if not land.kept.size:
                return ensemble
            ensemble, window.kept = land.remove(ensemble), land.kept
        if self.alpha is not None:
            window.memory["alpha"] = np.array(self.alpha)
        inflater = Inflater(self.inflation, window)
        limits = _limits((self.bounds[0], self.bounds[1]) if self.bounds else None, window)
        inflater.before(ensemble, _NO_DRAWS)
        if limits:
            np.clip(ensemble, *limits, out=ensemble)
        if update:
            update(ensemble, land)
            inflater.relax(ensemble)
            if limits:
                np.clip(ensemble, *limits, out=ensemble)
        return land.restore(ensemble) if land else ensemble

    def _checked(self, block: Any) -> Array:
        """Return a copy of the block, since Dask may give the same one to other tasks."""
        dtype = np.float32 if block.dtype == np.float32 else np.float64
        if np.ma.isMaskedArray(block):
            block = np.ma.filled(block.astype(dtype), np.nan)
        ensemble: Any = np.array(block, dtype, order="C")
        if not (good := np.isfinite(ensemble)).all():
            good |= np.isnan(ensemble).all(axis=0)
            if not good.all():
                member, column = np.unravel_index(np.argmin(good), good.shape)
                raise ValueError(
                    f"ensemble[{member}, {np.r_[self.which][column]}] is "
                    f"{ensemble[member, column]}, but it must be finite, unless it is land: an "
                    "entry that is NaN in every member"
                )
        return np.asarray(ensemble)
