"""What a run, or its model, needs around it on a worker."""

import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial

from pyda._base._calls import CannotRunError
from pyda._parallel._tasks import Prepared
from pyda.experiments._runs._plan import Job
from pyda.experiments._settings._inputs import inputs_at

# A run changes the process's import path, warning filters and working folder, and NetCDF is not
# thread-safe. So the threads of one process take turns.
TURN = threading.RLock()


def for_members(executor: Executor | None, job: Job) -> Executor | None:
    """Return the executor, with workers that can import the modules beside the experiment."""
    if executor is None or "function" not in job.settings["model"]:
        return executor
    return Prepared(executor, partial(_beside, job))


@contextmanager
def _beside(job: Job, loading: bool) -> Iterator[None]:
    with TURN, inputs_at(job.base) as inputs:
        if loading:
            require_shared(job)
            inputs.function(job.settings["model"]["function"])
            job.require_unchanged(inputs.digests)
        yield


def require_shared(job: Job) -> None:
    """Raise unless this worker sees the experiment's folder."""
    if not job.base.is_dir():
        raise CannotRunError(
            f"a worker does not see {job.base}: the experiment and its runs must be on a file "
            "system that the workers share, under the same path"
        )
