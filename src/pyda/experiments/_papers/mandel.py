"""Section 6 of Mandel, Bergou and Gratton (2013)."""

from dataclasses import replace

import numpy as np

from pyda import EnKS4DVar, GaspariCohn, Problem, Result, assimilate, plot
from pyda._base._types import Array
from pyda.experiments._cases import free_run, mandel_61, mandel_62, mandel_63
from pyda.experiments._papers.report import Report, Row, panels
from pyda.experiments._twin import Twin

PUBLISHED = EnKS4DVar(tau=1e-3, damping=0, first_pass=False, sampled=True)
TABLE_1 = (20.16, 15.37, 3.73, 2.53, 0.09, 0.09)


def iterates(problem: Problem, method: EnKS4DVar, seed: int) -> tuple[Result, list[Array]]:
    """Return the result, and the trajectory after each iteration."""
    found: list[Array] = []
    return assimilate(problem, method, seed, callback=lambda _, x: found.append(x)), found


def errors_by_iteration(case: Twin, method: EnKS4DVar, seed: int) -> list[float]:
    """Return the RMSE after each of the method's iterations, the last repeated if it ends early."""
    errors = [case.rmse(x) for x in iterates(case.problem, method, seed)[1]]
    return errors + errors[-1:] * ((method.max_iterations or 0) - len(errors))


def lorenz63(quick: bool) -> Report:
    """Mandel 6.1: Lorenz-63 observed through its squares."""
    cases = [mandel_61(seed) for seed in range(3 if quick else 100)]
    methods = {"published": PUBLISHED, "default": EnKS4DVar()}
    methods = {name: replace(m, members=100, max_iterations=6) for name, m in methods.items()}
    errors = {
        name: np.array([errors_by_iteration(case, method, s) for s, case in enumerate(cases)])
        for name, method in methods.items()
    }
    medians = {f"{name}, median": np.median(values, axis=0) for name, values in errors.items()}

    figure, (left, right) = panels(1, 2)
    for name, values in {"paper": TABLE_1, **medians}.items():
        left.semilogy(range(1, 7), values, "o-", label=name)
    left.set(xlabel="iteration", ylabel="RMSE")
    left.legend()
    case = cases[0]
    right.plot(case.problem.times, case.truth[:, 0], "k", label="truth")
    right.plot(case.problem.times, free_run(case)[:, 0], ":", label="first guess")
    right.plot(
        case.problem.times,
        assimilate(case.problem, methods["default"], 0).mean[:, 0],
        ".",
        label="analysis",
    )
    right.set(xlabel="time", ylabel="x")
    right.legend()
    solved = " and ".join(
        f"{np.sum(values[:, -1] < 0.09)} ({name})" for name, values in errors.items()
    )
    return Report(
        "Mandel et al. (2013), section 6.1: RMSE by iteration",
        [
            {"iteration": i + 1, "paper": TABLE_1[i]} | {k: v[i] for k, v in medians.items()}
            for i in range(6)
        ],
        f"The paper shows one run. Of {len(cases)} seeds, the RMSE ends below 0.09 on {solved}.",
        figure,
    )


def lorenz96(quick: bool) -> Report:
    """Mandel 6.2: Lorenz-96 with model error, observed through x + x²."""
    intervals, seeds = (20, range(1)) if quick else (100, range(3))
    methods = {
        "published, 40 members": replace(PUBLISHED, members=40, max_iterations=5),
        "default, 40 members": EnKS4DVar(members=40, max_iterations=5),
        "localized, 40 members": EnKS4DVar(
            members=40, max_iterations=5, localization=GaspariCohn(8)
        ),
        "default, 100 members": EnKS4DVar(members=100, max_iterations=10),
    }
    figure, axes = panels(1, 2)
    rows: list[Row] = [{"method": name} for name in ["no assimilation", *methods]]
    for variance, ax in zip((0.1, 1e-3), axes, strict=True):
        cases = [mandel_62(seed, intervals, variance) for seed in seeds]
        runs = [[free_run(case) for case in cases]]
        runs += [[assimilate(case.problem, m, 0).mean for case in cases] for m in methods.values()]
        for row, means in zip(rows, runs, strict=True):
            row[f"RMSE, σ_q = {variance:g}"] = float(np.median(list(map(Twin.rmse, cases, means))))
            ax.semilogy(cases[0].problem.times, cases[0].errors(means[0]), label=row["method"])
        ax.set(xlabel="time", ylabel="RMSE", title=f"σ_q = {variance:g}")
    axes[1].legend(fontsize="small")
    return Report(
        "Mandel et al. (2013), section 6.2: Lorenz-96 with model error",
        rows,
        "The paper gives curves but no numbers. With its σ_q = 0.1, model error moves entries "
        "between the two roots of x + x², so J has many minima and no setting finds the truth.",
        figure,
    )


def damping(quick: bool) -> Report:
    """Mandel 6.3: a problem on which Gauss-Newton cycles."""
    many = 60 if quick else 400
    methods = {
        "published, γ = 0": (replace(PUBLISHED, max_iterations=60), "no convergence"),
        "published, γ = 200": (replace(PUBLISHED, damping=200, max_iterations=many), "0.419"),
        "γ = 0": (EnKS4DVar(damping=0, first_pass=False), "no convergence"),
        "γ = 200": (EnKS4DVar(damping=200, first_pass=False), "0.419"),
        "adapted γ": (EnKS4DVar(first_pass=False), None),
    }
    figure, (left, right) = panels(1, 2)
    rows: list[Row] = []
    for name, (method, paper) in methods.items():
        result, path = iterates(mandel_63(), replace(method, members=500), 0)
        x = f"{result.mean[0, 0]:.4f}"
        rows.append(
            {
                "method": name,
                "paper": paper,
                "best x₀": x,
                "status": result.status,
                "iterations": len(path),
            }
        )
        if not method.sampled:
            left.plot(range(1, len(path) + 1), [x[0, 0] for x in path], label=name)
            plot.convergence(result, name, right).set_xscale("log")
    left.set(xlabel="iteration", ylabel="x₀", xscale="log")
    return Report(
        "Mandel et al. (2013), section 6.3: the need for damping",
        rows,
        "The local minimum is at 0.41478, not at the paper's 0.419.",
        figure,
    )
