"""What the experiments on other packages' models share: imports, spin-ups and scores."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _files
from pyda._base._types import Array
from pyda.experiments._cases import free_run
from pyda.experiments._twin import Twin
from pyda.problem import Model
from pyda.problem._fields import Fields
from pyda.problem._result import Result

# Part of each stored state's name. Raise it when a spin-up or the order of the fields changes.
_CACHE_FORMAT = 1


@dataclass(frozen=True, eq=False)
class FieldTwin(Twin):
    """A `Twin` whose state has `fields`. `weights` are the entries' areas, shape (n,)."""

    fields: Fields
    weights: Array

    @cached_property
    def free_run(self) -> Array:
        """The trajectory from the prior's mean, without any assimilation."""
        return free_run(self)

    def field_errors(self, estimate: Result | ArrayLike, name: str, **labels: Any) -> Array:
        """Return a field's area-weighted RMSE at each time. `labels` pick levels, for instance."""
        mean = estimate.mean if isinstance(estimate, Result) else np.asarray(estimate)
        if mean.shape != self.truth.shape:
            raise ValueError(f"estimate has shape {mean.shape}, but the truth {self.truth.shape}")
        entries = self.fields.indices(name, **labels)
        squares = np.square(mean[:, entries] - self.truth[:, entries])
        return np.asarray(np.sqrt(np.average(squares, axis=1, weights=self.weights[entries])))


def require(module: str) -> Any:
    """Import `module`, or say how to install the group that brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this experiment needs {module}, which comes with pyda's 'examples' group. "
            "From pyda's source folder, run: pip install --group examples (pip 25.1 or later)",
            name=error.name,
        ) from error


def spun_up(name: str, model: Model, first: Callable[[], Array], times: Array, n: int) -> Array:
    """Return the state that `first()` reaches by way of `times`, and keep it on disk as `name`."""
    from tqdm import tqdm

    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pyda")
    path = Path(os.environ.get("PYDA_CACHE") or home, f"{name}.v{_CACHE_FORMAT}.npy")
    try:
        if (state := np.load(path)).shape == (n,):
            return np.asarray(state, float)
    except (OSError, ValueError, EOFError):
        pass  # absent or damaged, so it is made again

    state = first()[None]
    for i in tqdm(range(1, len(times)), "Spinning up", disable=None, leave=False):
        state = np.asarray(model(state, float(times[i - 1]), float(times[i])))
    if not np.isfinite(state).all():
        raise FloatingPointError(f"the model blew up during the spin-up {name}")
    try:
        with _files.atomic(path) as (draft,), draft.open("wb") as file:
            np.save(file, state[0])
    except OSError as error:
        message = f"The spin-up is not kept ({error}). Set PYDA_CACHE to a folder for it."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return np.asarray(state[0], float)
