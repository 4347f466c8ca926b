"""The equivalences and condition numbers of Leng, Song, Yin and Cao (2013)."""

import numpy as np

from pyda import ETKF, MLEF, En3DPOS, En3DVar, EnPSAS, Observation, Problem, assimilate
from pyda.experiments._cases import on_attractor
from pyda.experiments._papers.report import Report, Row, panels
from pyda.models import Lorenz96

METHODS = {"I + C": En3DVar(), "I": MLEF(), "D + D²": En3DPOS(), "I ": EnPSAS()}


def equivalences(quick: bool) -> Report:
    """Leng: four ensemble 3D-Var methods against the ETKF, and their condition numbers."""
    model, rng = Lorenz96(), np.random.default_rng(0)
    ensemble = model(on_attractor(model, 0) + 0.1 * rng.standard_normal((20, 40)), 0.0, 1.0)
    figure, axes = panels(1, 2)
    rows: list[Row] = []
    variances = np.logspace(1, -3, 3 if quick else 9)
    for step, ax in zip((4, 1), axes, strict=True):
        entries = np.arange(0, 40, step)
        values = ensemble[0, entries] + rng.standard_normal(entries.size)
        problems = [
            Problem(model, ensemble, [Observation(0, values, r, entries)])
            for r in (1.0, *variances)
        ]
        etkf = assimilate(problems[0], ETKF())
        for hessian, method in METHODS.items():
            result, *others = (assimilate(problem, method) for problem in problems)
            name = type(method).__name__
            rows.append(
                {
                    "method": name,
                    "values": entries.size,
                    "mean − ETKF's": np.abs(result.mean - etkf.mean).max(),
                    "covariance − ETKF's": np.abs(
                        np.cov(result.ensemble.T) - np.cov(etkf.ensemble.T)
                    ).max(),
                    "paper's Hessian": hessian.strip(),
                    "condition number": result.condition_numbers[0],
                }
            )
            style = "--" if name == "EnPSAS" else "-"
            ax.loglog(
                variances, [other.condition_numbers[0] for other in others], style, label=name
            )
        ax.set(
            xlabel="observation variance",
            ylabel="condition number",
            title=f"{entries.size} values, 20 members",
        )
    axes[0].legend()
    return Report(
        "Leng et al. (2013): equivalence to the ETKF, and condition numbers",
        rows,
        "The paper's equivalences hold. Its (39) for EnPSAS's anomalies does not give the "
        "posterior covariance; with the square-root gain in its place, EnPSAS equals the ETKF too.",
        figure,
    )
