"""Sending a model to an executor's workers, each of which loads it once."""

import pickle
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from typing import Any

from pyda._base import _extras
from pyda._base._calls import CannotRunError
from pyda._parallel._tasks import Setting, package_of

_ALWAYS_SENT = 32_768  # bytes: less costs no more to send than the task itself
_loaded = threading.local()  # a worker thread's own copy of the last model that it was sent


class Parcel:
    """A model on its way to workers. Threads share it; a process loads it once and keeps it."""

    def __init__(self, token: str, payload: bytes | None, setting: Setting | None) -> None:
        self._token, self._payload, self._setting = token, payload, setting
        self._model: Any = None
        self._refusal = ""

    @classmethod
    def pair(cls, model: object, executor: Executor, setting: Setting | None) -> Sequence["Parcel"]:
        """Return a parcel with the model, and a light one for workers that have loaded it."""
        payload, refusal = None, ""
        try:
            payload = _dumps(model, executor)
        except Exception as error:
            refusal = (
                f"the model cannot be pickled for another process ({error}). Define it at the top "
                "level of a module, with no open files or locks in it, or use a ThreadPoolExecutor"
            )
            remote = package_of(executor) in {"distributed", "mpi4py"}
            if remote or isinstance(executor, ProcessPoolExecutor):
                raise TypeError(refusal) from error
        token, small = uuid.uuid4().hex, len(payload or b"") <= _ALWAYS_SENT
        parcels = cls(token, payload, setting), cls(token, payload if small else None, setting)
        for parcel in parcels:
            parcel._model, parcel._refusal = model, refusal
        return parcels

    def __reduce__(self) -> tuple[Any, ...]:
        if self._refusal:
            raise pickle.PicklingError(self._refusal)
        return Parcel, (self._token, self._payload, self._setting)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the model, or None if this worker needs the full parcel."""
        fresh = getattr(_loaded, "token", None) != self._token
        if self._model is not None or (fresh and self._payload is None):
            yield self._model
            return
        with self._setting(fresh) if self._setting else nullcontext():
            if fresh:
                _loaded.model, _loaded.token = _loads(self._payload or b""), self._token
            yield _loaded.model


def _dumps(model: object, executor: Executor) -> bytes | None:
    """Pickle the model as the executor would: Dask and its like also send lambdas."""
    if type(executor).__module__ == "concurrent.futures.thread":
        return None
    if isinstance(executor, ProcessPoolExecutor) or not find_spec("cloudpickle"):
        return pickle.dumps(model, pickle.HIGHEST_PROTOCOL)
    return bytes(_extras.require("cloudpickle", "dask").dumps(model))


def _loads(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except Exception as error:
        raise CannotRunError(
            f"a worker could not load the model ({type(error).__name__}: {error}). "
            "Define it in a module that the workers can import"
        ) from error
