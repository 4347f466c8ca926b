"""Digests of problems and settings, to tell whether a stored run is the same one."""

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import partial
from numbers import Real
from pathlib import PurePath
from types import GeneratorType
from typing import Any

import numpy as np

from pyda._base import _times
from pyda.covariance import Covariance
from pyda.localization import Locations
from pyda.methods.core._method import Method
from pyda.problem import Problem
from pyda.problem._operators import Function

_LEFT_OUT_OF_FORMAT_1 = "workers", "timeout", "retries", "folder"  # fields of any dataclass


def run_identity(
    problem: Problem, method: Method, seed: object, may_drop: bool, version: int
) -> dict[str, str]:
    """Return a digest of each thing that decides the result, under the name that users know.

    Probes tell models and operators apart, but a model may declare `_decisive_settings` as well.
    """
    parts = {
        "model": getattr(problem.model, "_decisive_settings", None),
        "prior": (problem.start, problem.prior),
        "observations": (
            (o.time, o.values, o.cov, o.locations, isinstance(o._operator, Function) or o.operator)
            for o in problem.observations
        ),
        "model_error": problem._model_errors,
        "locations": problem.locations,
        "method": method,
        "rng": seed,
        "on_failure": may_drop,
    }
    # Both decide how the stored statistics are grouped. They are absent from runs that use neither.
    if problem.fields:
        parts["fields"] = list(problem.fields.shapes.items())
    if any(item.name for item in problem.observations):
        parts["observations' names"] = [item.name for item in problem.observations]
    if problem.period is not None or any(item.period is not None for item in problem.observations):
        parts["period"] = problem.period, [item.period for item in problem.observations]
    if outputs := problem._outputs:
        parts["output_times"] = problem.times
        parts["model_error"] = problem._model_errors, outputs.errors, outputs.inside
    if version < 3 and getattr(method, "nodes", None) is False:
        # There were no nodes yet, so this is the setting that goes on as the run began.
        parts["method"] = method = dataclasses.replace(method, nodes=None)  # type: ignore[call-arg]
    if version == 1:
        # Its digests left out a `tau` that was at the default of the time.
        if getattr(method, "tau", None) == getattr(method, "_smooth_tau", 0):
            parts["method"] = dataclasses.replace(method, tau=None)  # type: ignore[call-arg]
        parts |= {"model": problem.model, "observations": problem.observations}
    left_out = _LEFT_OUT_OF_FORMAT_1 if version == 1 else ()
    return {name: fingerprint(part, left_out) for name, part in parts.items()}


def fingerprint(value: object, left_out: tuple[str, ...] = ()) -> str:
    """Return a digest of the numbers in `value`. A function counts by its name, not its code."""
    return _digest(value, {}, left_out).hex()


def _digest(value: Any, known: dict[int, tuple[object, bytes]], left_out: tuple[str, ...]) -> bytes:
    if id(value) in known:
        return known[id(value)][1]
    parts = _parts(value, left_out)
    if not isinstance(parts, bytes | np.ndarray):
        parts = b"".join(_digest(part, known, left_out) for part in parts)
    digest = hashlib.sha256(parts).digest()
    # The small pieces that `_parts` makes never recur, and would fill the memory of a long run.
    if not isinstance(value, _Bytes) and not (type(value) in {str, tuple, dict} and len(value) < 9):
        known[id(value)] = value, digest  # holds on to it, and so its id
    return digest


def _parts(value: Any, left_out: tuple[str, ...]) -> Any:  # noqa: C901 - one line for each kind
    """Return the bytes of a simple value, or else the values that it consists of."""
    if _times.is_date(value):
        return f"date {_times.ticks('time', value)}".encode()
    if _times.is_span(value):
        return f"span {_times.seconds('span', value)}".encode()
    if isinstance(value, Real):
        return (repr(float(value)) if float(value) == value else str(value)).encode()
    if isinstance(value, str | bytes | PurePath | range | None):
        return repr(value).encode()
    if isinstance(value, np.ndarray):
        plain = value.tolist() if value.dtype == object else _Bytes(np.ascontiguousarray(value))
        return str(value.shape), value.dtype.str, plain
    if isinstance(value, _Bytes):
        return value.array.reshape(-1).view(np.uint8)
    if isinstance(value, list | tuple | GeneratorType):
        return value
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, Covariance):
        return type(value).__name__, _defining(value)
    if isinstance(value, Locations):
        return value._space, value._table
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        return matrix.shape, matrix.data, matrix.indices, matrix.indptr
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [f for f in dataclasses.fields(value) if f.init and f.name not in left_out]
        # Settings at their defaults are left out, so that a later release may add more,
        # or change a default.
        given = [f.name for f in fields if not _is_default(getattr(value, f.name), f.default)]
        settings = {name: getattr(value, name) for name in given}
        return type(value).__name__, settings, *getattr(value, "_file_digests", ())
    if hasattr(value, "__array__"):
        return (np.asarray(value),)
    return (getattr(value, "__qualname__", type(value).__qualname__),)


@dataclasses.dataclass
class _Bytes:
    array: np.ndarray


def _is_default(value: object, default: object) -> bool:
    return isinstance(value, Real | str | None) and value == default


def _defining(cov: Covariance) -> dict[str, object]:
    """Return a covariance's attributes, less those that it fills in as it is used."""
    return {
        name: value
        for name, value in vars(cov).items()
        if name != "_stored" and not hasattr(type(cov), name)
    }
