"""The stages of the analysis step that treat each entry alone, on one chunk."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array, Indices
from pyda.methods.core._window import StateSpace, Window
from pyda.methods.ensemble._inflation import (
    AdditiveInflation,
    schemes,
)
from pyda.methods.ensemble._sequential import NO_DRAWS, AnalysisStep, Sequential
from pyda.methods.filters import ETKF
from pyda.problem._land import Land


@dataclass(frozen=True)
class Entries:
    """The entries `which` of the state, and a method whose bounds are those of these entries."""

    which: slice | Indices
    method: Sequential = field(default_factory=ETKF)
    memory: dict[str, Array] = field(default_factory=dict)  # what adaptive inflation has learnt

    @classmethod
    def of(cls, method: Sequential, n: int) -> Self:
        """Return all n entries, with the method's settings checked."""
        if any(isinstance(scheme, AdditiveInflation) for scheme in schemes(method.inflation)):
            raise ValueError(
                "AdditiveInflation draws its noise for the whole ensemble at once, which a chunked "
                "ensemble does not allow: add noise to the chunks yourself, or use another scheme"
            )
        if method.bounds is not None:
            # Land may have NaN for a bound, and only the chunks will show where it lies.
            _ = cls(slice(0), method).step(StateSpace(n, kept=np.arange(0))).limits
            lower, upper = (
                _checks.real_array("bounds", default if bound is None else bound)
                for bound, default in zip(method.bounds, (-np.inf, np.inf), strict=True)
            )
            method = replace(method, bounds=(lower, upper))
            if not (lower.ndim or upper.ndim):
                _ = cls(slice(0), method).step(StateSpace(1)).limits
        return cls(slice(0, n), method)

    def step(self, space: StateSpace) -> AnalysisStep:
        """Return the analysis step of these entries."""
        window = Window.of_one_time(None, space)
        window.context.memory.update(self.memory)
        return AnalysisStep(self.method, window, NO_DRAWS)

    def __getitem__(self, which: slice | Indices) -> Self:
        if (bounds := self.method.bounds) is None:
            return replace(self, which=which)
        lower, upper = (np.asarray(bound)[which] if np.ndim(bound) else bound for bound in bounds)  # type: ignore[arg-type]
        return replace(self, which=which, method=replace(self.method, bounds=(lower, upper)))

    def analyze(
        self, block: Any, update: Callable[[Array, Land | None], object] | None = None
    ) -> Array:
        """Return these entries prepared for the operator, or analysed in place by `update`."""
        ensemble = self._checked(block)
        space = StateSpace(ensemble.shape[1])
        if land := Land.of(ensemble):
            if not land.kept.size:
                return ensemble
            ensemble, space = land.remove(ensemble), replace(space, kept=land.kept)
        step = self.step(space)
        step.prepare(ensemble)
        if update:
            update(ensemble, land)
            step.finish(ensemble)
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
