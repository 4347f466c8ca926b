"""Experiments in which the truth is known, and experiments described in a file."""

from pyda.experiments._outside._ocean import ocean_twin
from pyda.experiments._outside._speedy import speedy_twin
from pyda.experiments._runs._compare import compare
from pyda.experiments._runs._execute import run
from pyda.experiments._runs._stored import Run, load_run
from pyda.experiments._twin import Twin, twin

__all__ = ["Run", "Twin", "compare", "load_run", "ocean_twin", "run", "speedy_twin", "twin"]
