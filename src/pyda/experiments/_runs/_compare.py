"""Runs side by side: one row for each set of settings, over its seeds."""

import json
import math
import os
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyda._base import _extras
from pyda.experiments._runs._stored import SCORES, Run, find_runs
from pyda.experiments._settings._sweep import differing, essential, short_digest
from pyda.experiments._settings._table import Settings, flatten

if TYPE_CHECKING:
    import pandas as pd

_HEADINGS = {"rmse": "RMSE", "chi2": "χ²", "model_runs": "model runs"}
_LONGEST_VALUE = 30


@dataclass(frozen=True)
class Group:
    """Runs that differ only in their seeds, and the `settings` that set them apart from others."""

    settings: Settings
    runs: list[Run]

    @property
    def label(self) -> str:
        """The method, and the other settings."""
        rest = [f"{k}={v}" for k, v in self.settings.items() if k != "method" and v is not None]
        return ", ".join([self.settings["method"], *rest])

    @property
    def status(self) -> str:
        """The runs' status, with counts if they differ."""
        counts = Counter(run.status for run in self.runs)
        parts = [f"{count} {status}" for status, count in counts.most_common()]
        return ", ".join(parts) if len(counts) > 1 else self.runs[0].status

    def score(self, name: str) -> tuple[float, float]:
        """Return the mean and the sample standard deviation over the runs that have the score."""
        values = [run.scores[name] for run in self.runs if not math.isnan(run.scores[name])]
        spreads = len(values) > 1 and all(map(math.isfinite, values))
        mean = statistics.fmean(values) if values else math.nan
        return mean, statistics.stdev(values) if spreads else math.nan


def group(runs: Sequence[Run]) -> list[Group]:
    """Return the runs gathered by their settings, in the order of those."""
    flat = [_described(run) for run in runs]
    # Runs with other settings name other inputs, which is no news; one file with two contents is.
    contents = defaultdict(set)
    for run in runs:
        for name, digest in run.inputs.items():
            contents[name].add(digest)
    for run, settings in zip(runs, flat, strict=True):
        settings |= {name: d[:8] for name, d in run.inputs.items() if len(contents[name]) > 1}
    keys = ["method", *(key for key in differing(flat) if key != "method")]
    groups: dict[str, Group] = {}
    for run, settings in zip(runs, flat, strict=True):
        shown = {key: _cell(settings.get(key)) for key in keys}
        exact = [float(v) if type(v) is int else v for v in map(settings.get, keys)]
        alike = groups.setdefault(json.dumps(exact, sort_keys=True), Group(shown, [])).runs
        # A copy of a run is no new sample: counted, it would shrink the standard deviations.
        if not any(other.seed == run.seed and other.finished for other in alike):
            alike[:] = [*(other for other in alike if other.seed != run.seed), run]
    return sorted(groups.values(), key=lambda item: list(map(_order, item.settings.values())))


def _described(run: Run) -> Settings:
    method = dict(run.settings["method"])
    name = method.pop("name")
    rest = {key: value for key, value in run.settings.items() if key not in {"method", "seed"}}
    scoring = {"burn_in": rest.get("burn_in"), "pyda": run.versions.get("pyda")}
    return {"method": name, **flatten(method), **essential(rest), **scoring}


def _cell(value: Any) -> Any:
    if not isinstance(value, list | dict):
        return value
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:18]}… {short_digest(value)}"


def _order(value: Any) -> tuple[int, float, str]:
    if isinstance(value, int | float):
        return 1, value, ""
    return (0, 0, "") if value is None else (2, 0, value)


def frame(groups: Sequence[Group]) -> "pd.DataFrame":
    """Return the comparison as a table of numbers."""
    rows = []
    for item in groups:
        row = item.settings | {"runs": len(item.runs)}
        for name in SCORES:
            row[name], row[f"{name}_sd"] = item.score(name)
        rows.append(row | {"status": item.status})
    table: pd.DataFrame = _extras.require("pandas", "io").DataFrame(rows)
    return table


def text(groups: Sequence[Group]) -> str:
    """Return the comparison as aligned text, without the scores that no run has."""
    columns = {
        key: ["-" if (value := item.settings[key]) is None else str(value) for item in groups]
        for key in groups[0].settings
    }
    columns["runs"] = [str(len(item.runs)) for item in groups]
    for name in SCORES:
        if set(cells := [_with_error(*item.score(name)) for item in groups]) != {"-"}:
            columns[_HEADINGS.get(name, name)] = cells
    columns["status"] = [item.status for item in groups]
    padded = [
        [cell.ljust(max(map(len, [heading, *cells]))) for cell in (heading, *cells)]
        for heading, cells in columns.items()
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _with_error(mean: float, sd: float) -> str:
    def number(value: float, digits: int) -> str:
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"

    if math.isnan(mean):
        return "-"
    return number(mean, 4) + (f" ± {number(sd, 2)}" if sd > 0 else "")


def compare(*folders: str | os.PathLike[str], burn_in: float | None = None) -> "pd.DataFrame":
    """Tabulate stored runs, as `pyda compare` does. Needs the `io` extra.

    Parameters
    ----------
    *folders : path
        Runs, or folders that hold them.
    burn_in : float, optional
        As for `load_run`.

    Returns
    -------
    pandas.DataFrame
        A row for each set of settings: `method` and the settings that differ; the number of
        `runs`; each of `Run.scores` as a mean over the seeds that have it, with its standard
        deviation in NAME_sd; and `status`.

    Examples
    --------
    See `run`.
    """
    return frame(group(find_runs(folders, burn_in)))
