"""Carrying out the runs of an experiment."""

import errno
import math
import os
import threading
import time
import traceback
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from pyda._base import _checks
from pyda._base._calls import CannotRunError, ModelError
from pyda._driver import _probes
from pyda._driver._arguments import whole_window
from pyda._driver._assimilate import assimilate
from pyda._parallel._tasks import ExecutorError, Prepared, Raised, Tasks, as_executor
from pyda.experiments._runs import _folder
from pyda.experiments._runs._plan import Job, plan, refusal, require_compatible
from pyda.experiments._runs._stored import Run, load_run, read_record
from pyda.experiments._settings._inputs import inputs_at
from pyda.experiments._settings._methods import build_method
from pyda.experiments._settings._problem import build_problem, scored
from pyda.experiments._settings._sweep import differing
from pyda.experiments._settings._table import Table
from pyda.kernels._threads import one_thread, serial_blas
from pyda.problem._innovations import DivergenceWarning

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# A run changes the process's import path, warning filters and working folder, and NetCDF is not
# thread-safe. So the threads of one process take turns.
_TURN = threading.RLock()


def run(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    executor: Executor | None = None,
    overwrite: bool = False,
    progress: bool = False,
    same_model: bool = False,
) -> list[Run]:
    """Carry out the experiment in a TOML file, as `pyda run` does. Needs the `io` extra.

    Finished runs are skipped, and stopped ones resume to the same bits.

    Parameters
    ----------
    path : path
        The experiment. Paths within it start at its folder.
    output : path, optional
        Where each run gets a folder. The default is the file's `output`, or else NAME-runs
        beside NAME.toml.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Carries out a sweep's runs side by side, to the same bits. Its workers must see the same
        files. With one run to do, or with a pool of threads, it runs the members instead.
    overwrite : bool, default False
        Repeat every run, even where that replaces one with other settings.
    progress : bool, default False
        Show progress bars, if standard error is a terminal.
    same_model : bool, default False
        Skip the check that the model and the operators are those of the stored runs.

    Returns
    -------
    list of Run
        Look at each `status`: a run that fails or diverges says so there, and does not raise.

    Raises
    ------
    ValueError
        For a fault in any run's settings or inputs, before the first run starts.
    OSError
        If a folder holds a different run, the disk is full, or the executor breaks.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pyda
    >>> text = '''
    ... model = { name = "lorenz63" }
    ... prior = { std = 1 }
    ... observations = { interval = 0.1, count = 20, std = 1 }
    ... method = { name = "ETKF", members = [5, 10] }
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "twin.toml")
    ...     _ = path.write_text(text)
    ...     runs = pyda.experiments.run(path)
    ...     pyda.experiments.load_run(runs[1].folder, burn_in=1.0).scores["rmse"] < 1
    ...     pyda.experiments.compare(folder)["members"].tolist()
    True
    [5, 10]
    """
    executor = as_executor(executor)
    jobs = plan(path, output, overwrite=overwrite, same_model=same_model)
    outcomes = execute_all(jobs, executor, progress=_checks.flag("progress", progress))
    ended = {stored.folder: stored for stored, _ in outcomes}
    return [ended[job.folder] for job in jobs]


def execute_all(
    jobs: Sequence[Job], executor: Executor | None, *, progress: bool
) -> Generator[tuple[Run, bool], None, None]:
    """Yield each run as it ends, and whether it had finished before."""
    from tqdm import tqdm

    hidden = None if progress and len(jobs) > 1 else True
    to_do = sum(job.overwrite or not (job.folder / _folder.RESULT).exists() for job in jobs)
    if executor is None or to_do < 2 or isinstance(executor, ThreadPoolExecutor):
        ends = ((job, execute(job, executor, progress=progress)) for job in jobs)
    else:
        ends = _side_by_side(jobs, executor)
    with closing(ends):
        for job, skipped in tqdm(ends, total=len(jobs), unit="run", disable=hidden, leave=False):
            with _TURN:
                stored = load_run(job.folder)
            yield stored, skipped


def _side_by_side(
    jobs: Sequence[Job], executor: Executor
) -> Generator[tuple[Job, bool], None, None]:
    # A worker has a working folder of its own. In a partial, Dask does not take a job apart.
    calls = [partial(_on_worker, replace(job, folder=job.folder.absolute())) for job in jobs]
    with Tasks(executor) as tasks:
        for index, call in enumerate(calls):
            tasks.submit(index, call)
        for index, outcome in tasks.results():
            if isinstance(outcome, Raised):
                raise outcome.error
            skipped, warned = outcome
            for category, message in warned:
                warnings.warn(message, category, stacklevel=2)
            yield jobs[index], skipped


def _on_worker(job: Job) -> tuple[bool, list[tuple[type[Warning], str]]] | Raised:
    """Carry out a run on one thread. Return whether it was skipped, and its warnings."""
    try:
        _require_shared(job)
        with _TURN, one_thread(), warnings.catch_warnings(record=True) as caught:
            skipped = execute(job)
    except Exception as error:  # noqa: BLE001 - the caller raises it
        return Raised(error)
    # The caller may be unable to import a class of the user's.
    return skipped, [
        (next(c for c in w.category.__mro__ if c.__module__ == "builtins"), str(w.message))
        for w in caught
    ]


@contextmanager
def _beside(job: Job, loading: bool) -> Iterator[None]:
    """Let a worker that runs members import the modules beside the experiment."""
    with _TURN, inputs_at(job.base) as inputs:
        if loading:
            _require_shared(job)
            inputs.function(job.settings["model"]["function"])
            job.require_unchanged(inputs.digests)
        yield


def _require_shared(job: Job) -> None:
    """Raise unless this worker sees the experiment's folder."""
    if not job.base.is_dir():
        raise CannotRunError(
            f"a worker does not see {job.base}: the experiment and its runs must be on a file "
            "system that the workers share, under the same path"
        )


def execute(job: Job, executor: Executor | None = None, *, progress: bool = False) -> bool:
    """Start, resume or skip one run, and say whether it was skipped. A failure is stored."""
    folder = job.folder
    try:
        with _folder.claimed(folder):
            require_compatible(job)  # again: another process may have been here since the plan
            begun = (folder / _folder.RESULT).exists() or (folder / _folder.CHECKPOINT).exists()
            if job.overwrite or not (begun and (folder / _folder.RECORD).exists()):
                _folder.begin(folder, job.settings, job.inputs)
            record, inputs = read_record(folder), job.inputs
            if not (skipped := (folder / _folder.RESULT).exists()):
                _attempt(job, executor, progress=progress)
            elif obstacle := _check_finished(job):
                _probes.warn_unchecked(folder, obstacle)
                inputs = record["inputs"]
            _folder.amend(folder, record, settings=job.settings, inputs=inputs)
            if (folder / _folder.RESULT).exists():
                _folder.drop_checkpoint(folder)
    except _probes.DifferentRunError as error:
        edited = differing([read_record(folder)["inputs"], job.inputs])
        changes = [
            *(f"{name} has changed" for name in edited),
            f"it differs in its {error.difference}",
        ]
        raise refusal(job, changes) from None
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(
                f"cannot write in {folder}: {error.strerror}. Make room and run the experiment "
                "again, which resumes it"
            ) from error
        raise
    return skipped


def _check_finished(job: Job) -> str:
    """Raise unless the user's code repeats the result's probes. If it cannot run, return why."""
    own_code = "name" not in job.settings["model"] or any(
        name.startswith("module ") for name in job.inputs
    )
    if job.same_model or not own_code or not (probes := _folder.read_probes(job.folder)):
        return ""
    with inputs_at(job.base) as inputs:
        problem, _ = build_problem(Table("", job.settings), inputs, None)
        *_, wet = whole_window(problem)
        return _probes.check(job.folder, probes, problem.model, wet.model, wet.observations)[1]


def _attempt(job: Job, executor: Executor | None, *, progress: bool) -> None:
    """Store the result or the failure. A full disk or a broken executor would fail every run."""
    (job.folder / _folder.FAILURE).unlink(missing_ok=True)
    try:
        with _folder.scratch(job.folder) as scratch:
            _assimilate_and_store(job, executor, scratch, progress=progress)
    except (Exception, SystemExit) as error:  # the user's model can raise anything
        full = isinstance(error, OSError) and error.errno in _NO_ROOM
        if full or isinstance(error, ExecutorError | _probes.DifferentRunError):
            raise
        explained = isinstance(error, ModelError | ValueError | OSError | MemoryError)
        text = f"{error if explained else repr(error)}\n\n{traceback.format_exc()}"
        _folder.write_text(job.folder / _folder.FAILURE, text)


def _assimilate_and_store(
    job: Job, executor: Executor | None, scratch: Path, *, progress: bool
) -> None:
    top, checkpoint = Table("", job.settings), job.folder / _folder.CHECKPOINT
    resumed = checkpoint.exists()
    if executor is not None and "function" in job.settings["model"]:
        executor = Prepared(executor, partial(_beside, job))
    with inputs_at(job.base) as inputs, warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)  # the result's message repeats it
        with serial_blas():  # as on a worker, since BLAS rounds differently on more threads
            problem, truth = build_problem(top, inputs, scratch)
            method = build_method(top.table("method"), inputs, problem)
        job.require_unchanged(inputs.digests)
        began = time.perf_counter()
        result = assimilate(
            problem,
            method,
            top.get("seed"),
            executor=executor,
            checkpoint=checkpoint,
            on_failure=top.table("model").get("on_failure", str, None),
            progress=progress,
            same_model=job.same_model,
        )
    what, weights = scored(problem)
    attributes = {
        "seconds": math.nan if resumed else time.perf_counter() - began,
        "diverged": int(result.divergence == "lasting"),
        "scored": what,
        **({"failures": "\n".join(result.failures)} if result.failures else {}),
    }
    _folder.write_result(job.folder, result, truth, weights, attributes)
