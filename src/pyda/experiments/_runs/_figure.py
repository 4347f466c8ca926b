"""The figure of some stored runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyda import plot
from pyda._base import _extras
from pyda._base._types import Array
from pyda.experiments._runs._compare import Group

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = "-", "--", ":", "-."
_MOST_ENTRIES = 3  # whose estimates are drawn
_MOST_POINTS = 300  # in a curve over time; longer ones are averaged in blocks
_CURVES = {
    "rmse": "RMSE",
    "rms_spread": "spread",
    "innovation_chi2": "χ² (1 is expected)",
    "history_cost": "cost J",
}


def draw(groups: Sequence[Group]) -> "Figure":
    """Return a figure with a panel for each score, and a colour for each group's finished runs."""
    groups = [
        Group(item.settings, runs)
        for item in groups
        if (runs := [r for r in item.runs if r.finished])
    ]
    if not groups:
        raise ValueError("none of these runs has a result to draw; `pyda compare` says why")
    curves = [_curves(item) for item in groups]
    names = [name for name in _CURVES if any(name in own for own in curves)]
    with groups[0].runs[0].open() as first:
        scored, n = first.attrs["scored"], first.sizes["state"]
        entries = range(min(n, _MOST_ENTRIES) if "truth" not in first or len(groups) == 1 else 0)
    ranked = len(groups) > 1 and "rmse" in names
    heights = [2.0] * (len(names) + len(entries)) + [0.6 + 0.22 * len(groups)] * ranked
    size = 9, sum(heights) + 0.5 + 0.1 * len(groups)
    figure: Figure = _extras.require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    panels = list(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])

    handles = {}
    for name, ax in zip(names, panels, strict=False):
        for k, own in enumerate(curves):
            if name in own:
                style = {"color": f"C{k % 10}", "linestyle": _STYLES[k // 10 % len(_STYLES)]}
                (handles[k],) = ax.plot(*own[name], linewidth=1.2, **style)
        _label(ax, name, [own[name][1] for own in curves if name in own])
    for entry, ax in zip(entries, panels[len(names) :], strict=False):
        _estimates(ax, groups, entry)
    if ranked:
        _ranking(panels[-1], groups)
    panels[0].set_title(f"Scores over {scored}; means over seeds", fontsize="medium")
    # A dollar sign in a user's setting must not start a formula.
    labels = [f"{k + 1}: {groups[k].label}".replace("$", r"\$") for k in sorted(handles)]
    lines = [handles[k] for k in sorted(handles)]
    columns = 2 if max(map(len, labels), default=0) < 70 else 1
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, fontsize="small")
    return figure


def _curves(item: Group) -> dict[str, tuple[Array, Array]]:
    """Return each score over time as a mean over the seeds, and the first seed's iterations."""
    series: dict[str, list[Array]] = {}
    for run in item.runs:
        with run.open() as dataset:
            times = dataset["time"].to_numpy()
            for name in set(_CURVES) & set(dataset.data_vars):
                series.setdefault(name, []).append(dataset[name].to_numpy())
    curves = {}
    if costs := series.pop("history_cost", None):
        curves["history_cost"] = np.arange(1.0, len(costs[0]) + 1), costs[0]
    for name, rows in series.items():
        values = np.mean(rows, axis=0)
        if (present := np.isfinite(values)).any():
            curves[name] = times[present], values[present]
    return {name: (_in_blocks(x), _in_blocks(y)) for name, (x, y) in curves.items()}


def _in_blocks(values: Array) -> Array:
    return np.array(
        [part.mean() for part in np.array_split(values, min(len(values), _MOST_POINTS))]
    )


def _label(ax: "Axes", name: str, values: list[Array]) -> None:
    every = np.concatenate(values)
    wide = every.min() > 0 and every.max() > 8 * np.median(every)
    ax.set(xlabel="time", ylabel=_CURVES[name], yscale="log" if wide else "linear")
    if name == "innovation_chi2":
        ax.axhline(1, color="black", linewidth=0.8)
    if name == "history_cost":
        ax.set_xlabel("iteration, of the first seed; windows follow one another")
        ax.locator_params(axis="x", integer=True)
    for line in ax.lines:
        if np.size(line.get_xdata()) == 1:
            line.set_marker("o")


def _estimates(ax: "Axes", groups: Sequence[Group], entry: int) -> None:
    for k, item in enumerate(groups):
        with item.runs[0].open() as dataset:
            if entry < dataset.sizes["state"]:
                one: xarray.Dataset = dataset.isel(state=entry)
                truth = one.get("truth") if k == 0 else None
                plot.estimate(one["time"], one["mean"], one["spread"], truth, f"C{k % 10}", ax=ax)
    ax.set_ylabel(f"entry {entry} ± spread")


def _ranking(ax: "Axes", groups: Sequence[Group]) -> None:
    means, deviations = np.transpose([item.score("rmse") for item in groups])
    rows = np.arange(1, len(groups) + 1)
    ax.barh(rows, means, xerr=deviations, color=[f"C{k % 10}" for k in range(len(groups))])
    ax.set(yticks=rows, xlabel="time mean of the RMSE, ± its standard deviation over seeds")
    ax.invert_yaxis()
