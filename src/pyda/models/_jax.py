"""Make a model, with its tangent and adjoint, from a step written in JAX."""

import inspect
import os
import pickle
import pkgutil
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _extras
from pyda._base._calls import CannotRunError
from pyda._base._checks import number, real_array
from pyda._base._types import Array
from pyda.kernels._arrays import States, result_type
from pyda.localization import Locations
from pyda.localization._locations import require_locations
from pyda.models._stepping import state_rows

if TYPE_CHECKING:
    from pyda.models._jax_compiled import Compiled

_forked_from_jax = threading.Event()


def _after_fork() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")
    if getattr(bridge, "_backends", None):
        _forked_from_jax.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@dataclass(frozen=True)
class JaxModel:
    """A model that compiles and differentiates `step`. See `from_jax`."""

    step: Callable[..., Any]
    locations: Locations | None = None
    # By the size and precision of the state.
    _compiled: dict[object, "Compiled"] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    # In another process, whether the one that sent the model had JAX's float64 turned on.
    _sender_x64: bool | None = field(default=None, init=False, repr=False, compare=False)

    _pure: ClassVar[bool] = True
    _independent_members: ClassVar[bool] = True

    def __call__(self, states: ArrayLike, t0: float, t1: float) -> States:
        """Advance states of shape (members, n) or (n,) from `t0` to `t1`."""
        initial = real_array("states", states)
        if initial.ndim not in (1, 2) or not initial.shape[-1]:
            raise ValueError(f"states must have shape (members, n) or (n,), not {initial.shape}")
        with self._prepared(np.atleast_2d(initial)) as (compiled, rows):
            final = compiled.advance(rows, _time("t0", t0), _time("t1", t1))
        return _no_finer_than(states, final.reshape(initial.shape))

    def tangent(self, state: ArrayLike, perturbations: ArrayLike, t0: float, t1: float) -> States:
        """Return M v for each perturbation v, with M the Jacobian of the step at `state`.

        `state` has shape (n,), and `perturbations` (k, n) or (n,).
        """
        return self._linear("tangent", state, perturbations, t0, t1)

    def adjoint(self, state: ArrayLike, gradients: ArrayLike, t0: float, t1: float) -> States:
        """Return Mᵀ g for each gradient g, with M the Jacobian of the step at `state`.

        `state` has shape (n,), and `gradients` (k, n) or (n,).
        """
        return self._linear("adjoint", state, gradients, t0, t1)

    def _linear(
        self, name: str, state: ArrayLike, vectors: ArrayLike, t0: float, t1: float
    ) -> States:
        initial = real_array("state", state)
        if initial.ndim != 1 or not initial.size:
            raise ValueError(f"state must have shape (n,), not {initial.shape}")
        what = "perturbations" if name == "tangent" else "gradients"
        given = state_rows(what, vectors, initial.size)
        with self._prepared(initial, np.atleast_2d(given)) as (compiled, about, rows):
            products = compiled.linear(name, about, rows, _time("t0", t0), _time("t1", t1))
        return _no_finer_than(vectors, products.reshape(given.shape))

    @contextmanager
    def _prepared(self, *arrays: Array) -> Iterator[tuple[Any, ...]]:
        """Yield the compiled step, then the arrays in JAX's precision."""
        if _forked_from_jax.is_set():
            raise CannotRunError(
                "this process was forked from one that had started JAX, which would hang here. Use "
                'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
            )
        jax = _extras.require("jax", "jax")
        from pyda.models._jax_compiled import Compiled

        setting = nullcontext()
        if self._sender_x64 not in (None, jax.config.jax_enable_x64):
            # For this call and this thread only. Old versions have it among the experimental.
            home = jax if hasattr(jax, "enable_x64") else jax.experimental
            setting = home.enable_x64(self._sender_x64)
        with setting:
            key = arrays[0].shape[-1], np.dtype(float if jax.config.jax_enable_x64 else np.float32)
            if key not in self._compiled:
                self._compiled.setdefault(key, Compiled(self.step, *key))
            with np.errstate(over="ignore"):
                converted = [array.astype(key[1], copy=False) for array in arrays]
            yield self._compiled[key], *converted

    def __reduce__(self) -> tuple[Any, ...]:
        x64 = self._sender_x64
        x64 = _extras.require("jax", "jax").config.jax_enable_x64 if x64 is None else x64
        return _received, (_sendable(self), self.locations, x64, _this_process())


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _sendable(model: JaxModel) -> object:
    """Return the step, or what stands for it if pickle would stumble over its decorator.

    Under ``@jax.jit`` or ``@from_jax`` a function's name belongs to another object.
    """
    step: Any = model.step
    with suppress(AttributeError, ImportError, ValueError):
        name = f"{step.__module__}:{step.__qualname__}"
        named = pkgutil.resolve_name(name)
        if named is model or (named is step and not inspect.isfunction(step)):
            # A Dask worker, or one started from a notebook, does not have the main module.
            by_value = step.__module__ == "__main__" and find_spec("cloudpickle")
            return _extras.require("cloudpickle", "dask").dumps(step) if by_value else name
    return step


def _received(step: Any, locations: Locations | None, x64: bool, sender: object) -> JaxModel:
    if isinstance(step, bytes):
        step = pickle.loads(step)
    elif isinstance(step, str):
        named = pkgutil.resolve_name(step)
        step = named.step if isinstance(named, JaxModel) else named
    model = JaxModel(step, locations)
    if sender != _this_process():
        object.__setattr__(model, "_sender_x64", x64)
    return model


def _time(name: str, time: object) -> Any:
    """Return a date as it is, and a number as a Python float, which JAX does not promote to."""
    return time if isinstance(time, np.datetime64) else number(name, time)


def _no_finer_than(given: ArrayLike, result: States) -> States:
    """Return a result as float32 if it was computed or `given` so."""
    with np.errstate(over="ignore"):
        return result.astype(np.float32, copy=False) if result_type(given) == np.float32 else result


def from_jax(step: Callable[..., Any], *, locations: Locations | None = None) -> JaxModel:
    """Make a model, with its tangent and adjoint, from a step written in JAX.

    It needs the extra ``jax``.

    Parameters
    ----------
    step : callable
        ``step(state, t0, t1) -> state``, on one state of shape (n,). The times are Python floats,
        so it may count its substeps from them, and loop in Python or with `scan`, `fori_loop` or
        `while_loop`. It needs no `jax.jit`. As under `jax.jit`, it is traced and not run: it must
        have no side effects, and may be traced at times a little later than those asked for.
    locations : Cartesian or Spherical, optional
        Where the state's entries lie, for localization. The default is ``step.locations``.

    Returns
    -------
    callable
        A model for every method, `Var4D` among them. It can be pickled if `step` can, or if
        `step` is defined at the top level of a module.

    Notes
    -----
    **Precision** is JAX's, which is float32 unless you turn on ``jax_enable_x64``. Results that
    were computed in float32 come back as float32. Workers use the precision of the process that
    sent them the model; if your module makes JAX arrays on import, turn float64 on in that module.

    **Compilation** happens once for each number of substeps, whatever the size of the batch.
    Numbers that `step` computes from the times become arguments of the compiled code. A step that
    uses its times only as ``t1 - t0`` is traced once for each length of interval, and any other
    once for each interval. If a time reaches into a callback or a function with a custom
    derivative as a Python number, each interval is compiled: pass it in as an array instead.

    **Members** run one after another in a compiled loop, so a batch needs the working memory of
    one member, and a member's result does not depend on the others.

    **Derivatives** keep the run about each interval's latest state, up to 512 MB in all, so that
    an inner loop does not repeat it. If one interval needs more, each product runs the step again,
    and the adjoint stores only the state of each turn of a `scan`, `fori_loop` or `while_loop`.

    JAX does not survive a fork, so start a pool of processes with the "spawn" method. In an
    experiment's file, write ``function = "ocean:model"``, where ``model = from_jax(step)`` in
    ocean.py.

    Examples
    --------
    >>> import jax
    >>> from pyda.models import from_jax
    >>> def step(state, t0, t1):
    ...     substeps = round((t1 - t0) / 0.5)
    ...     return jax.lax.fori_loop(0, substeps, lambda _, x: x + 0.5 * x * (1 - x), state)
    >>> logistic = from_jax(step)
    >>> logistic([[0.5], [1.0]], 0.0, 1.0).tolist()
    [[0.7421875], [1.0]]
    >>> logistic.adjoint([0.5], [1.0], 0.0, 1.0).tolist()
    [0.875]
    """
    if not callable(step):
        raise TypeError(f"step must be callable, not {type(step).__name__}")
    if locations is not None:
        require_locations("locations", locations)
    elif isinstance(own := getattr(step, "locations", None), Locations):
        locations = own
    _extras.require("jax", "jax")
    return JaxModel(step, locations)
