"""Checking every run of an experiment, and giving each a folder, before any starts."""

import json
import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pyda._base import _checks, _extras
from pyda._driver._arguments import require_room, whole_window
from pyda.experiments._runs import _folder
from pyda.experiments._runs._stored import Run, after_burn_in, load_run, read_record
from pyda.experiments._settings import _sweep
from pyda.experiments._settings._inputs import inputs_at
from pyda.experiments._settings._methods import build_method
from pyda.experiments._settings._problem import build_problem
from pyda.experiments._settings._table import Settings, Table
from pyda.experiments._settings._toml import read_toml


@dataclass(frozen=True)
class Job:
    """All that one run needs, as plain data. `base` is where its settings' paths start."""

    settings: Settings
    inputs: dict[str, str]
    base: Path
    folder: Path
    overwrite: bool
    same_model: bool

    def require_unchanged(self, digests: dict[str, str]) -> None:
        """Raise if an input is no longer what it was when the run was planned."""
        if changed := [name for name, d in digests.items() if self.inputs.get(name, d) != d]:
            raise ValueError(f"{changed[0]} changed while the experiment was running")


def plan(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
    same_model: bool = False,
) -> list[Job]:
    """Return the experiment's runs, or raise if any is faulty or would mix with a stored one."""
    overwrite = _checks.flag("overwrite", overwrite)
    same_model = _checks.flag("same_model", same_model)
    for module in ("xarray", "netCDF4"):
        _extras.require(module, "io")
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file: give the experiment's TOML file")
    base = path.absolute().parent
    try:
        content = read_toml(path)
        runs = _sweep.expand(content)
        stated = Table("", content).get("output", str, f"{path.stem}-runs")
        digests = _check(runs, base)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    folders = _folders(
        runs, path.parent / Path(stated).expanduser() if output is None else Path(output)
    )
    jobs = [
        Job(settings, inputs, base, folder, overwrite, same_model)
        for settings, inputs, folder in zip(runs, digests, folders, strict=True)
    ]
    for job in jobs:
        require_compatible(job)
    return jobs


def _key(settings: Settings, *ignored: str) -> str:
    return json.dumps(Table("", settings).without(*ignored).values, sort_keys=True)


def _check(runs: list[Settings], base: Path) -> list[dict[str, str]]:
    """Build each problem and method, running no model of the user's; return each run's inputs."""
    problems: dict[str, dict[str, Settings]] = defaultdict(dict)
    for settings in runs:
        problems[_key(settings, "method", "seed")].setdefault(_key(settings, "seed"), settings)
    digests = {}
    for group in problems.values():
        with inputs_at(base) as inputs:
            top = Table("", next(iter(group.values())))
            problem, _ = build_problem(top, inputs, None)
            if (burn_in := top.get("burn_in", float, None)) is not None:
                after_burn_in(problem.times, _checks.number("burn_in", burn_in, minimum=0))
            (window, prior, *_), shared = whole_window(problem), inputs.digests
            for key, settings in group.items():
                inputs.digests = digests[key] = dict(shared)
                table = Table("method", settings["method"])
                method = build_method(table, inputs, problem)
                try:
                    method._check(window, prior)
                except (ValueError, TypeError) as error:
                    raise table.error(f"{table.get('name')}: {error}") from error
                require_room(method, window, prior, streamed=True)
    return [digests[_key(settings, "seed")] for settings in runs]


def _folders(runs: list[Settings], output: Path) -> list[Path]:
    """Return the runs' folders. A run keeps its own when the sweep, and so its name, has grown."""
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file, but the runs need a folder")
    named = [output / name for name in _sweep.names(runs)]
    earlier = {}
    for folder in sorted({path.parent for path in output.glob(f"*/{_folder.RECORD}")} - {*named}):
        with suppress(ValueError):
            earlier[_key(_sweep.essential(read_record(folder)["settings"]))] = folder
    return [
        folder if folder.exists() else earlier.get(_key(_sweep.essential(settings)), folder)
        for settings, folder in zip(runs, named, strict=True)
    ]


def require_compatible(job: Job) -> None:
    """Raise unless the job's folder is free, holds this very run, or may be overwritten."""
    _folder.require_ours(job.folder)
    if not (job.folder / _folder.RECORD).exists():
        return
    stored = load_run(job.folder)
    if job.overwrite:
        return
    old, new = _sweep.essential(stored.settings), _sweep.essential(job.settings)
    renamed = {"model.function", "model.command"} if job.same_model else set()
    changes = [
        f"{key} was {_brief(old.get(key))} and is now {_brief(new.get(key))}"
        for key in _sweep.differing([old, new])
        if key not in renamed
    ] or [f"{name} has changed" for name in _changed_for_certain(job, stored)]
    if not changes and (job.folder / _folder.CHECKPOINT).exists() and not stored.finished:
        now = _folder.versions()
        changes = [
            f"it was begun with {name} {stored.versions.get(name)}, not {now.get(name)}"
            for name in _sweep.differing([stored.versions, now])
            if name != "pyda"  # a release resumes the runs of those before it
        ]
    if changes:
        raise refusal(job, changes)
    if stored.status == "damaged":
        raise OSError(stored.message)


def _changed_for_certain(job: Job, stored: Run) -> list[str]:
    """Return the inputs that have changed, less code that is probed or vouched for."""
    changed = _sweep.differing([stored.inputs, job.inputs])
    models = job.settings["model"], stored.settings["model"]
    code = {name for name in changed if name.startswith("module ")}
    code |= {str(word) for model in models for word in model.get("command", ())}
    files = {str(name) for name in job.settings["model"].get("files", ())}
    # Format 1 has no probes, and a model that only makes a twin's truth is not probed.
    probed = read_record(job.folder)["format_version"] > 1
    probed = probed and "model" not in job.settings.get("truth", ())
    excused = code | files if job.same_model else code - files if probed else set()
    return [name for name in changed if name not in excused]


def refusal(job: Job, changes: list[str]) -> FileExistsError:
    """Return the error for a folder that holds another run."""
    return FileExistsError(
        f"{job.folder} holds a different run: {'; '.join(changes)}. Give another --output, delete "
        "that folder, or repeat every run with --overwrite. --same-model vouches for edited code"
    )


def _brief(value: object) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 40 else f"{text[:37]}..."
