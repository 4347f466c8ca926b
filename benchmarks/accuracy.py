"""Print each method's error against its model runs: `python -m benchmarks.accuracy`."""

import warnings
from dataclasses import replace

import numpy as np

import pyda
from pyda.experiments._cases import alternate_halves, free_run, on_attractor, squares_of_lorenz96

SEEDS = range(3)


def cycled(seed):
    model, times = pyda.models.Lorenz96(n=200), 0.1 * np.arange(1, 121)
    start = on_attractor(model, seed)
    return pyda.experiments.twin(
        model, start, times, prior_cov=0.2, observation_cov=1, operator=range(0, 200, 2), rng=seed
    )


# Each problem with its members, and the settings for the methods that have them.
PROBLEMS = {
    "Small, nonlinear": (squares_of_lorenz96, {"members": 50}),
    "Large, one window": (alternate_halves, {"members": 24}),
    "Large, cycled": (cycled, {"members": 24, "inflation": 1.06, "window": 0.2}),
}
TAPER = pyda.GaspariCohn(14)
METHODS = {
    "ETKF": pyda.ETKF(),
    "LETKF": pyda.LETKF(localization=TAPER),
    "EnKS": pyda.EnKS(),
    "Var3D": pyda.Var3D(),
    "FGAT": pyda.FGAT(),
    "EnKF4D": pyda.EnKF4D(),
    "POD4DEnKF": pyda.POD4DEnKF(),
    "ISM": pyda.ISM(),
    "TR4DEnKF": pyda.TR4DEnKF(),
    "En4DVar, localized": pyda.En4DVar(localization=TAPER),
    "IEnKS": pyda.IEnKS(),
    "EnKS4DVar": pyda.EnKS4DVar(),
    "EnKS4DVar, localized": pyda.EnKS4DVar(localization=TAPER),
    "Local4DVar": pyda.Local4DVar(),
    "Var4D, with the adjoint": pyda.Var4D(),
}


def cell(method, cases, settings):
    """Return the median RMSE over the seeds, and the runs over the whole period."""
    static = not method._needs_members
    known = {
        name: value
        for name, value in settings.items()
        if hasattr(method, name) and (name == "window" or not static)
    }
    windows = cases[0].problem.times[-1] / known["window"] if "window" in known else 1
    try:
        results = [pyda.assimilate(case.problem, replace(method, **known), 0) for case in cases]
    except pyda.ModelError:
        return "blows up"
    error = np.median([case.rmse(result) for case, result in zip(cases, results, strict=True)])
    return f"{error:.2g} ({np.median([result.model_runs for result in results]) / windows:.0f})"


def main():
    warnings.simplefilter("ignore", pyda.DivergenceWarning)
    columns = [([make(seed) for seed in SEEDS], settings) for make, settings in PROBLEMS.values()]
    free = [np.median([case.rmse(free_run(case)) for case in cases]) for cases, _ in columns]
    print("| Method |", " | ".join(PROBLEMS), "|\n|---|" + "---|" * len(PROBLEMS))
    print("| No assimilation |", " | ".join(f"{error:.2g} (1)" for error in free), "|")
    for name, method in METHODS.items():
        print(
            f"| {name} |", " | ".join(cell(method, *column) for column in columns), "|", flush=True
        )


if __name__ == "__main__":
    main()
