"""Tables 2 and 3 of Nino and Sandu (2014), on the shallow-water model and on their own, SPEEDY."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyda import ISM, POD4DEnKF, TR4DEnKF, assimilate
from pyda._base._types import Array
from pyda.experiments._cases import free_run
from pyda.experiments._global import HOUR, area_rms, half_globes, unstable_jet
from pyda.experiments._outside._speedy import speedy
from pyda.experiments._papers.report import Report, Row, panels
from pyda.kernels import SphericalHarmonics
from pyda.models._shallow_water._model import RADIUS
from pyda.problem import Problem

KINDS = POD4DEnKF, ISM, TR4DEnKF
# For each number of members: Table 2's errors of vorticity, and Table 3's times in seconds.
PAPER_BACKGROUND = 16.4
PAPER_ERRORS = {
    10: (9.89, 5.70, 5.66),
    20: (9.07, 4.07, 4.07),
    40: (8.88, 3.03, 2.93),
    80: (7.99, 2.31, 2.11),
}
PAPER_SECONDS = {10: (10, 55, 60), 20: (12, 60, 60), 40: (20, 90, 114), 80: (60, 240, 300)}


def tables(quick: bool) -> Report:
    """Nino: POD4DEnKF, ISM and TR4DEnKF with 10 to 80 members."""
    model, state = unstable_jet(21 if quick else 42)
    times, sizes = (
        (3 * HOUR * np.arange(5), (10, 20))
        if quick
        else (3 * HOUR * np.arange(17), tuple(PAPER_ERRORS))
    )
    case = half_globes(model, state, times, seed=0)

    def errors(mean: Array) -> dict[str, float]:
        return {name: float(area_rms(model, mean - case.truth, name).mean()) for name in "uvh"}

    background = errors(free_run(case))
    rows, figure = _compare(case.problem, sizes, errors, background)
    summary = "u {u:.3g} m/s, v {v:.3g} m/s and h {h:.3g} m".format(**background)
    return Report(
        "Nino and Sandu (2014), Tables 2 and 3: RMSE and time",
        rows,
        f"The background's RMSE is {summary}. The paper's ratios are for SPEEDY's vorticity, and "
        "its times for one processor a member: the ordering can carry over, but not the numbers.",
        figure,
    )


def on_speedy(quick: bool) -> Report:
    """Nino: the same comparison on SPEEDY at T21. It needs jcm."""
    atmosphere, harmonics = speedy(21), SphericalHarmonics(21)
    fields = atmosphere.fields
    times, sizes, spin_up = (
        (np.arange(0.0, 7, 6), (10,), 2) if quick else (np.arange(0.0, 49, 3), [*PAPER_ERRORS], 60)
    )
    # Half the globe, a quarter turn further each time. Humidity has no prior error to scale by.
    deviations = np.sqrt(atmosphere.cov.variances)
    lon = fields.fill(dict.fromkeys(fields.names, np.arange(len(atmosphere.lon))[:, None]))
    lon *= 360 / len(atmosphere.lon)
    networks = [np.flatnonzero(((lon - 90 * k) % 360 < 180) & (deviations > 0)) for k in range(4)]
    # As in the paper, the observations' errors are a fifth of the background's, level by level.
    typical = fields.fill(np.sqrt((fields.unpack(deviations) ** 2).mean(["lon", "lat"])))
    case = atmosphere.twin(networks, typical[networks[0]] / 5, times, spin_up, rng=0)

    def errors(mean: Array) -> dict[str, float]:
        wrong = fields.unpack(mean - case.truth).transpose(..., "lat", "lon")
        curl = harmonics.to_grid(harmonics.from_winds(wrong["u"].values, wrong["v"].values)[0])
        squares = np.square(curl / RADIUS).mean(axis=(1, 3))
        vorticity = np.sqrt(np.average(squares, axis=1, weights=harmonics.weights)).mean()
        others = {name: float(case.field_errors(mean, name).mean()) for name in ("u", "T")}
        seen = zip(case.problem.observations, mean, strict=True)
        misfits = [item.cov.whiten(item._operator(x[None])[0] - item.values) for item, x in seen]
        misfit = np.sqrt(np.mean(np.square(misfits)))
        return {"vorticity": float(vorticity), **others, "misfit": float(misfit)}

    background = errors(case.free_run)
    rows, figure = _compare(case.problem, sizes, errors, background)
    summary = "{vorticity:.3g} /s in vorticity, {u:.3g} m/s in u and {T:.3g} K".format(**background)
    return Report(
        "Nino and Sandu (2014), Tables 2 and 3, on SPEEDY: RMSE and time",
        rows,
        f"The background's RMSE is {summary}. Its misfit, the RMS distance from the observations "
        f"in their standard deviations, is {background['misfit']:.3g}. "
        "The paper has a grid of 96 × 48, errors that are "
        "white noise, and one processor a member. Here the grid is 64 × 32, the errors are smooth "
        "and balanced, and the members run in turn.",
        figure,
    )


def _compare(
    problem: Problem,
    sizes: Sequence[int],
    errors: Callable[[Array], dict[str, float]],
    background: dict[str, float],
) -> tuple[list[Row], Any]:
    """Return a table and a figure of every run. The first error goes beside the paper's."""
    from tqdm import tqdm

    figure, (ax,) = panels(1, 1, width=6, height=4)
    name = next(iter(background))
    rows: list[Row] = []
    for k, kind in enumerate(KINDS):
        ratios = []
        for members in tqdm(sizes, kind.__name__, disable=None, leave=False):
            began = time.perf_counter()
            found = errors(assimilate(problem, kind(members=members), rng=0).mean)
            ratios.append(found[name] / background[name])
            rows.append(
                {
                    "method": kind.__name__,
                    "members": members,
                    **found,
                    f"{name} / background": ratios[-1],
                    "paper": PAPER_ERRORS[members][k] / PAPER_BACKGROUND,
                    "seconds": time.perf_counter() - began,
                    "paper's seconds": PAPER_SECONDS[members][k],
                }
            )
        (line,) = ax.plot(sizes, ratios, "o-", label=kind.__name__)
        paper = [PAPER_ERRORS[members][k] / PAPER_BACKGROUND for members in sizes]
        ax.plot(sizes, paper, "x:", color=line.get_color(), label=f"{kind.__name__}, paper")
    ax.set(xlabel="members", ylabel="RMSE / the background's", ylim=(0, 1.1), xticks=sizes)
    ax.legend(fontsize="small", ncols=3)
    return rows, figure
