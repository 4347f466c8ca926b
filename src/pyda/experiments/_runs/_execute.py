"""Carrying out the runs of an experiment."""

import errno
import math
import os
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from pyda import _checks, _extras
from pyda._assimilate import assimilate
from pyda._calls import ModelError
from pyda.experiments._runs import _folder
from pyda.experiments._runs._inputs import inputs_at
from pyda.experiments._runs._methods import build_method
from pyda.experiments._runs._plan import Job, plan, require_compatible
from pyda.experiments._runs._problem import build_problem, scored
from pyda.experiments._runs._stored import Run, load_run, read_record
from pyda.experiments._runs._table import Table
from pyda.innovations import DivergenceWarning

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def run(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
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
    overwrite : bool, default False
        Repeat every run, even where that replaces one with other settings.
    progress : bool, default False
        Show progress bars, if standard error is a terminal.

    Returns
    -------
    list of Run
        Look at each `status`: a run that fails or diverges says so there, and does not raise.

    Raises
    ------
    ValueError
        For a fault in any run's settings or inputs, before the first run starts.
    OSError
        If a folder holds a different run, or the disk is full.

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
    jobs = checked_jobs(path, output, overwrite=_checks.flag("overwrite", overwrite))
    outcomes = execute_all(jobs, progress=_checks.flag("progress", progress))
    return [stored for stored, _ in outcomes]


def checked_jobs(
    path: str | os.PathLike[str], output: str | os.PathLike[str] | None, *, overwrite: bool
) -> list[Job]:
    """Return the experiment's runs, once it is known that their results can be stored."""
    for module in ("xarray", "netCDF4"):
        _extras.require(module, "io")
    return plan(Path(path), None if output is None else Path(output), overwrite=overwrite)


def execute_all(jobs: Sequence[Job], *, progress: bool) -> Iterator[tuple[Run, bool]]:
    """Yield each run as it ends, and whether it had finished before."""
    from tqdm import tqdm

    hidden = None if progress and len(jobs) > 1 else True
    for job in tqdm(jobs, unit="run", disable=hidden, leave=False):
        skipped = execute(job, progress=progress)
        yield load_run(job.folder), skipped


def execute(job: Job, *, progress: bool = False) -> bool:
    """Start, resume or skip one run, and say whether it was skipped. A failure is stored."""
    folder = job.folder
    try:
        with _folder.claimed(folder):
            require_compatible(job)  # again: another process may have been here since the plan
            begun = (folder / _folder.RESULT).exists() or (folder / _folder.CHECKPOINT).exists()
            if begun and (folder / _folder.RECORD).exists() and not job.overwrite:
                _folder.amend(folder, read_record(folder), job.settings)
            else:
                _folder.begin(folder, job.settings, job.inputs)
            if not (skipped := (folder / _folder.RESULT).exists()):
                _attempt(job, progress=progress)
            if (folder / _folder.RESULT).exists():
                _folder.drop_checkpoint(folder)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(
                f"cannot write in {folder}: {error.strerror}. Make room and run the experiment "
                "again, which resumes it"
            ) from error
        raise
    return skipped


def _attempt(job: Job, *, progress: bool) -> None:
    """Store the result or the failure. Only a full disk raises, since it would fail every run."""
    (job.folder / _folder.FAILURE).unlink(missing_ok=True)
    try:
        with _folder.scratch(job.folder) as scratch:
            _assimilate_and_store(job, scratch, progress=progress)
    except (Exception, SystemExit) as error:  # the user's model can raise anything
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            raise
        explained = isinstance(error, ModelError | ValueError | OSError | MemoryError)
        text = f"{error if explained else repr(error)}\n\n{traceback.format_exc()}"
        _folder.write_text(job.folder / _folder.FAILURE, text)


def _assimilate_and_store(job: Job, scratch: Path, *, progress: bool) -> None:
    top, checkpoint = Table("", job.settings), job.folder / _folder.CHECKPOINT
    resumed = checkpoint.exists()
    with inputs_at(job.base) as inputs, warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)  # the result's message repeats it
        problem, truth = build_problem(top, inputs, scratch)
        method = build_method(top.table("method"), inputs, problem)
        if changed := [name for name, d in inputs.digests.items() if job.inputs.get(name, d) != d]:
            raise ValueError(f"{changed[0]} changed while the experiment was running")
        began = time.perf_counter()
        result = assimilate(
            problem,
            method,
            top.get("seed"),
            checkpoint=checkpoint,
            on_failure=top.table("model").get("on_failure", str, None),
            progress=progress,
        )
    what, weights = scored(problem)
    attributes = {
        "seconds": math.nan if resumed else time.perf_counter() - began,
        "diverged": int("has diverged" in result.message),
        "scored": what,
        **({"failures": "\n".join(result.failures)} if result.failures else {}),
    }
    _folder.write_result(job.folder, result, truth, weights, attributes)
