"""Tables 2 and 3 of Nino and Sandu (2014), with the shallow-water model in place of SPEEDY."""

import time

import numpy as np

from pyda import ISM, POD4DEnKF, TR4DEnKF, assimilate
from pyda._base._types import Array
from pyda.experiments._cases import free_run
from pyda.experiments._global import HOUR, area_rms, unstable_jet
from pyda.experiments._papers.report import Report, Row, panels
from pyda.experiments._twin import twin
from pyda.models import BalancedCovariance, half_networks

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
    cov = BalancedCovariance(model, height_std=30.0)
    # As in the paper, the observations' errors are a fifth of the background's.
    typical = {name: float(area_rms(model, np.sqrt(cov.variances), name)) for name in "uvh"}
    variances = (model.pack(**typical) / 5) ** 2
    networks = half_networks(model)
    case = twin(
        model,
        state,
        times,
        prior_cov=cov,
        observation_cov=variances[networks[0]],
        operators=networks,
        rng=0,
    )

    def errors(mean: Array) -> dict[str, float]:
        return {name: float(area_rms(model, mean - case.truth, name).mean()) for name in "uvh"}

    background = errors(free_run(case))
    figure, (ax,) = panels(1, 1, width=6, height=4)
    rows: list[Row] = []
    for k, kind in enumerate(KINDS):
        ratios = []
        for members in sizes:
            began = time.perf_counter()
            found = errors(assimilate(case.problem, kind(members=members), rng=0).mean)
            ratios.append(found["u"] / background["u"])
            rows.append(
                {
                    "method": kind.__name__,
                    "members": members,
                    **found,
                    "u / background": ratios[-1],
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
    summary = "u {u:.3g} m/s, v {v:.3g} m/s and h {h:.3g} m".format(**background)
    return Report(
        "Nino and Sandu (2014), Tables 2 and 3: RMSE and time",
        rows,
        f"The background's RMSE is {summary}. The paper's ratios are for SPEEDY's vorticity, and "
        "its times for one processor a member: the ordering can carry over, but not the numbers.",
        figure,
    )
