"""Handing work to an executor, and telling its own failures from those of the work."""

import pickle
import queue
import sys
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from pyda._base._calls import CannotRunError

# Called on a worker in another process, and told whether the model is about to be loaded there.
Setting = Callable[[bool], AbstractContextManager[object]]


class ExecutorError(CannotRunError):
    """An executor broke, or cancelled a task."""


def as_executor(executor: object) -> Executor | None:
    """Return the user's executor, or that of a Dask client."""
    if isinstance(executor, ProcessPoolExecutor):
        # It forks at its first task. Later its workers would inherit, and keep, a folder's lock.
        with suppress(RuntimeError):  # the first real task reports a pool that is closed or broken
            executor.submit(int)
    if executor is None or isinstance(executor, Executor):
        return executor
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(executor, distributed.Client):
        return executor.get_executor(pure=False)  # type: ignore[no-any-return]
    raise TypeError(
        "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), or a "
        f"distributed.Client, not {executor!r}"
    )


class Prepared(Executor):
    """An executor whose workers need a `setting` in which to load and run the model."""

    def __init__(self, executor: Executor, setting: Setting) -> None:
        self.executor, self.setting = executor, setting


class Tasks:
    """Calls on an executor. Leaving the context cancels those that have not ended."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        # Dask would otherwise hash the arguments, and take equal calls for one.
        self._options = {"pure": False} if package_of(executor) == "distributed" else {}
        self._pending: dict[Future[Any], int] = {}
        # `wait` and `as_completed` sleep through the cancellations of an executor's shutdown.
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def __enter__(self) -> "Tasks":
        return self

    def __exit__(self, *exception: object) -> None:
        for future in reversed(self._pending):
            with suppress(Exception):  # a client that has closed
                future.cancel()

    def submit(self, index: int, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, which must return its own errors and not raise them."""
        with self._blamed():
            future = self._executor.submit(function, *arguments, **self._options)
        self._pending[future] = index
        future.add_done_callback(self._ended.put)

    def results(self) -> Iterator[tuple[int, Any]]:
        """Yield each call's index and result as it ends. More may be submitted meanwhile."""
        while self._pending:
            future = self._ended.get()
            with self._blamed():
                result = future.result()
            yield self._pending.pop(future), result

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        name = type(self._executor).__name__
        try:
            yield
        except CancelledError as error:
            raise ExecutorError(
                f"the executor ({name}) cancelled a task: keep it open until the run has ended"
            ) from error
        except Exception as error:
            if isinstance(error, BrokenExecutor):
                # It is failing the other futures, and in Python 3.11 a cancelled one crashes it.
                self._pending.clear()
            raise ExecutorError(
                f"the executor ({name}) could not run a task: {type(error).__name__}: {error}"
            ) from error


def package_of(executor: Executor) -> str:
    """Return the name of the package that the executor comes from."""
    return type(executor).__module__.partition(".")[0]


class Raised:
    """An exception as a task's result. It reaches another process even if it does not pickle."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error, payload = self.error, b""
        with suppress(Exception):
            payload = pickle.dumps(error)
        trace = "".join(traceback.format_exception(error))
        return _rebuilt, (payload, type(error).__name__, str(error), trace)


def _rebuilt(payload: bytes, name: str, text: str, trace: str) -> Raised:
    error = type(name, (Exception,), {})(text)
    with suppress(Exception):
        # A class with arguments of its own may load, but with another message.
        if str(loaded := pickle.loads(payload)) == text:
            error = loaded
    error.__cause__ = RuntimeError(f"on the worker:\n{trace}")
    return Raised(error)
