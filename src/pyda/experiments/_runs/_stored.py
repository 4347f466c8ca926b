"""Reading runs back."""

import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array, Mask
from pyda.experiments._runs._folder import FAILURE, FORMAT_VERSION, RECORD, RESULT
from pyda.experiments._settings._table import Settings
from pyda.io._netcdf._opening import open_raw

if TYPE_CHECKING:
    import xarray

SCORES = "rmse", "spread", "chi2", "cost", "model_runs", "seconds"
_SERIES = {"rmse": "rmse", "spread": "rms_spread", "chi2": "innovation_chi2"}


@dataclass(frozen=True, eq=False)
class Run:
    """A stored run. `run` and `load_run` return these.

    Attributes
    ----------
    folder : pathlib.Path
    settings : dict
        The experiment's file, with one value for each swept setting.
    seed : int
    versions : dict
        Of pyda, Python, NumPy and SciPy, and the kernels' build.
    inputs : dict
        The SHA-256 digest of each file and module that the run read.
    status : str
        That of `pyda.Result`, or else "diverged", "failed", "unfinished" or "damaged".
    message : str
    scores : dict
        "rmse", "spread" and "chi2", as means over time; "cost", "model_runs" and "seconds".
        NaN where there is none.
    divergence : str
        That of `pyda.Result`. If it is "lasting", the status is "diverged".
    """

    folder: Path
    settings: Settings = field(repr=False)
    seed: int
    versions: dict[str, str] = field(repr=False)
    inputs: dict[str, str] = field(repr=False)
    status: str
    message: str = field(repr=False)
    scores: dict[str, float] = field(repr=False)
    divergence: str = field(default="none", repr=False)

    @property
    def finished(self) -> bool:
        """Whether the run has a result."""
        return self.status not in {"failed", "unfinished", "damaged"}

    def open(self) -> "xarray.Dataset":
        """Open the result lazily: `Result.to_xarray`, each time's scores, and a twin's truth."""
        if not self.finished:
            raise ValueError(f"{self.folder} has no result ({self.status}): {self.message}")
        return open_raw(self.folder / RESULT)


def read_record(folder: Path) -> dict[str, Any]:
    """Return the content of a run's record, if this release can read it."""
    path = folder / RECORD
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not a run: it has no {RECORD}")
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        newer = record["format_version"] > FORMAT_VERSION
        if not newer:
            _ = record["settings"]["method"]["name"], record["seed"]
            _ = record["inputs"], record["versions"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged or is not pyda's: move its folder away") from None
    if newer:
        raise ValueError(
            f"{folder} has format {record['format_version']}, from a later release; this one "
            f"reads formats up to {FORMAT_VERSION}. Upgrade pyda"
        )
    return record


def load_run(folder: str | os.PathLike[str], *, burn_in: float | None = None) -> Run:
    """Read the folder of one run, whether or not it has finished. Needs the `io` extra.

    Parameters
    ----------
    folder : path
    burn_in : float, optional
        Times no later than this after the start are left out of the scores. The default is the
        experiment's `burn_in`, or else all times count.

    Examples
    --------
    See `run`.
    """
    folder = Path(folder)
    record = read_record(folder)
    if burn_in is None:
        burn_in = record["settings"].get("burn_in")
    else:
        record["settings"]["burn_in"] = _checks.number("burn_in", burn_in, minimum=0)
    scores = dict.fromkeys(SCORES, math.nan)
    status, message = "unfinished", "It is running, or was stopped; `pyda run` resumes it."
    divergence = "none"
    if (folder / RESULT).exists():
        try:
            with open_raw(folder / RESULT) as dataset:
                scores |= _scores(dataset, burn_in)
                message, divergence = dataset.attrs["message"], _divergence(dataset.attrs)
                status = "diverged" if divergence == "lasting" else dataset.attrs["status"]
        except (OSError, RuntimeError, KeyError):
            status = "damaged"
            message = f"{folder / RESULT} is truncated or damaged. Delete it to repeat the run."
    elif (folder / FAILURE).exists():
        text = (folder / FAILURE).read_text(encoding="utf-8", errors="replace")
        status, message = "failed", text.partition("\n\nTraceback")[0].strip()
    described = (record[key] for key in ("settings", "seed", "versions", "inputs"))
    return Run(folder, *described, status, message, scores, divergence)  # type: ignore[call-arg]


def _divergence(attributes: dict[Any, Any]) -> str:
    """Return a result's divergence. Of a temporary one, format 1 kept only the message."""
    temporary = "diverged for a while" in attributes["message"]
    inferred = "lasting" if attributes["diverged"] else "temporary" if temporary else "none"
    return str(attributes.get("divergence", inferred))


def after_burn_in(times: Array, burn_in: float | None) -> Mask:
    """Return which times are scored. One within rounding of the burn-in's end belongs to it."""
    later = times - times[0] > (-math.inf if burn_in is None else burn_in * (1 + 1e-12))
    if not later.any():
        raise ValueError(f"burn_in is {burn_in:g}, but the run lasts {times[-1] - times[0]:g}")
    return np.asarray(later)


def _scores(dataset: "xarray.Dataset", burn_in: float | None) -> dict[str, float]:
    later = after_burn_in(dataset["time"].to_numpy(), burn_in)
    scores = {name: float(dataset.attrs[name]) for name in SCORES if name in dataset.attrs}
    for name, variable in _SERIES.items():
        if variable in dataset:
            values = dataset[variable].to_numpy()[later]
            if (present := ~np.isnan(values)).any():
                scores[name] = float(values[present].mean())
    return scores


def find_runs(folders: Iterable[str | os.PathLike[str]], burn_in: float | None) -> list[Run]:
    """Return the runs in and below the folders, each once."""
    found: dict[Path, Path] = {}
    for folder in map(Path, folders):
        if not folder.is_dir():
            raise FileNotFoundError(f"{folder} is not a folder: give the one that `pyda run` wrote")
        if not (runs := list(_below(folder))):
            raise ValueError(f"{folder} holds no runs: give the folder that `pyda run` wrote")
        found |= {run.resolve(): run for run in runs}
    if not found:
        raise ValueError("give at least one folder of runs")
    return [load_run(folder, burn_in=burn_in) for folder in found.values()]


def _below(folder: Path) -> Iterator[Path]:
    if (folder / RECORD).exists():
        yield folder
        return
    for child in sorted(folder.iterdir()):
        could_loop = child.is_symlink() and not (child / RECORD).exists()
        if child.is_dir() and not child.name.startswith(".") and not could_loop:
            yield from _below(child)
