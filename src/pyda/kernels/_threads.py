"""The kernels' thread count, and a hold on BLAS so that only one level runs in parallel."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from pyda._base._checks import integer
from pyda.kernels._extension import extension

CPUS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _default_threads() -> int:
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(outermost) if outermost.isdecimal() and int(outermost) > 0 else CPUS


class _Team:
    """How many threads the kernels are given."""

    def __init__(self) -> None:
        # OpenMP ends the process if it cannot start a thread, and OpenBLAS has work space for
        # 128 callers at a time.
        self.limit = min(max(CPUS, 16), 128) if extension.openmp else 1
        self.size = min(_default_threads(), self.limit)


class _BlasHold:
    """Hold BLAS to one thread from the first entry, by any Python thread, to the last exit."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.depth = 0
        self.saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if self.depth == 0:
                for library in blas_libraries():
                    threads = library.get_num_threads()
                    if threads is not None and threads > 1:
                        self.saved.append((library, threads))
                        _set_blas(library, 1)
            self.depth += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.depth -= 1
            while self.depth == 0 and self.saved:
                library, threads = self.saved.pop()
                _set_blas(library, threads)


def _set_blas(library: Any, threads: int) -> None:
    library.set_num_threads(threads)
    # threadpoolctl 3.8 ignores all other threads until this one lets go, and the last to leave the
    # hold need not be the first that entered.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


_team = _Team()
_hold = _BlasHold()
in_task = ContextVar("in_task", default=False)  # on an executor, whose workers fill the CPUs


def _after_fork() -> None:
    # The child inherits OpenMP's record of threads that it does not have, and would wait for them.
    _team.limit = _team.size = 1
    _hold.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def blas_libraries() -> list[Any]:
    """Return threadpoolctl's controllers for the BLAS of NumPy and SciPy, which is slow to find."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def set_threads(k: int) -> None:
    """Set the number of threads that the kernels may use. Results do not depend on it.

    Parameters
    ----------
    k : int
        At least 1. It is capped at the number of CPUs or 16, whichever is more, and at 128.
        A forked child, and a build without OpenMP, always use one thread.

    Examples
    --------
    >>> from pyda import kernels
    >>> before = kernels.get_threads()
    >>> kernels.set_threads(1)
    >>> kernels.get_threads()
    1
    >>> kernels.set_threads(before)
    """
    _team.size = min(integer("the number of threads", k, 1), _team.limit)


def get_threads() -> int:
    """Return the number of threads that the kernels may use.

    The default is ``OMP_NUM_THREADS``, or else the number of CPUs that the process may use.

    Examples
    --------
    >>> from pyda import kernels
    >>> kernels.get_threads() >= 1
    True
    """
    return 1 if in_task.get() else _team.size


def serial_blas() -> AbstractContextManager[None]:
    """Return a context in which the BLAS of NumPy and SciPy runs on one thread.

    The kernels enter it themselves, because they divide their own work. It may be nested and
    entered from several threads; the settings come back at the last exit. Entering it once round
    many small calls saves each the cost of switching.

    Examples
    --------
    >>> import numpy as np
    >>> from pyda import kernels
    >>> with kernels.serial_blas():
    ...     np.eye(2) @ np.ones(2)
    array([1., 1.])
    """
    return _hold


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, and the kernels and OpenMP too for the calling thread alone."""
    token = in_task.set(True)
    try:
        with _hold, _openmp(len(sys.modules)).limit(limits=1):
            yield
    finally:
        in_task.reset(token)


@lru_cache(maxsize=1)
def _openmp(modules: int) -> Any:  # noqa: ARG001 - an import may have loaded another library
    return ThreadpoolController().select(user_api="openmp")


def call_outside_hold(function: Callable[..., Any], *arguments: Any) -> Any:
    """From inside `serial_blas`, call the user's `function` with the user's own BLAS threads."""
    _hold.__exit__()
    try:
        return function(*arguments)
    finally:
        _hold.__enter__()
