"""What the 3D-Var methods share: one minimisation at each observation time."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sequential import AnalysisStep, Sequential
from pyda.methods.variational._control import ControlSolver, Formulation
from pyda.methods.variational._cost import Cost
from pyda.methods.variational._search import Search
from pyda.optimize import LevenbergMarquardt


@dataclass(frozen=True, kw_only=True)
class Variational3D(Sequential):
    """A sequential method whose analysis minimises a cost function."""

    max_iterations: int = 100
    tolerance: float = 1e-11

    _iterates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("max_iterations", self.max_iterations, minimum=1)
        _checks.number("tolerance", self.tolerance, minimum=0)

    def _minimize(
        self, instant: Window, mean: Array, formulation: Formulation, step: AnalysisStep
    ) -> Array:
        """Return the state that minimises J in a window of one time, and record how it went."""
        instant.context.noise.start_afresh()
        solver = ControlSolver(Cost(instant, mean), formulation)
        search = Search(instant, self.max_iterations, self.tolerance)
        search.begin(solver.at())
        if formulation.approximate and all(batch.linear for batch in filter(None, instant.batches)):
            search.step_once(solver)
        else:
            search.descend(solver, LevenbergMarquardt())
        step.verdicts.append(search.verdict())
        step.condition = formulation.condition
        return np.asarray(search.point.trajectory[0])
