"""Draw error against model runs on models that are not local: `make bench-runs`.

Each run is kept in the output folder as it ends, so a second call goes on where the first stopped.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

import pyda
from pyda.experiments._cases import free_run
from pyda.experiments._global import HOUR, area_rms, half_globes, unstable_jet

from . import radiosondes

OURS, EXACT, FREE = "Local4DVar", "exact minimum", "no assimilation"


def on_the_sphere(case):
    return case, lambda errors: area_rms(case.problem.model, errors).mean()


def with_fields(case, name):
    return case, lambda errors: case.field_errors(case.truth + errors, name).mean()


def ocean(seed):
    import jax

    jax.config.update("jax_enable_x64", True)
    return with_fields(pyda.experiments.ocean_twin(rng=seed), "upper")


def speedy(seed):
    import jax

    jax.config.update("jax_enable_x64", False)
    places = radiosondes.sites()
    return with_fields(pyda.experiments.speedy_twin(sites=(places.lat, places.lon), rng=seed), "u")


def sondes(seed):
    return on_the_sphere(radiosondes.experiment(radiosondes.DATA, 4, seed))


def halves(seed):
    return on_the_sphere(half_globes(*unstable_jet(42), 3 * HOUR * np.arange(17), seed))


def methods(cutoff, budget, *, exact, en4dvar_cutoff=None):
    """Return the methods of one case."""
    taper, wider = pyda.GaspariCohn(cutoff), pyda.GaspariCohn(en4dvar_cutoff or cutoff)
    found = {
        OURS: pyda.Local4DVar(members=40, max_runs=budget),
        "LETKF": pyda.LETKF(members=40, localization=taper),
        "En4DVar": pyda.En4DVar(members=40, localization=wider),
        "EnKS4DVar": pyda.EnKS4DVar(members=40, max_runs=budget, localization=taper),
        "TR4DEnKF": pyda.TR4DEnKF(members=40, max_runs=budget),
    }
    inner = {"inner_iterations": 80, "inner_tolerance": 1e-3, "check_derivatives": False}
    return found | ({EXACT: pyda.Var4D(max_iterations=3, **inner)} if exact else {})


# The cutoffs are in km. docs/performance.md says how they were chosen.
CASES = {
    "ocean": (
        ocean,
        "Ocean: upper layer (cm)",
        methods(120, 200, exact=True, en4dvar_cutoff=180)
        | {f"{OURS}, 60 runs": pyda.Local4DVar(members=40, max_runs=60)},
    ),
    "radiosondes": (
        sondes,
        "Radiosondes: height (m)",
        methods(4000, 220, exact=True, en4dvar_cutoff=6000),
    ),
    "half-globes": (
        halves,
        "Half-globes: height (m)",
        methods(4000, 220, exact=False),
    ),
    "speedy": (
        speedy,
        "SPEEDY: zonal wind (m/s)",
        methods(4000, 150, exact=False),
    ),
}


def measure(case, score, method, seed):
    """Return a method's error after each iteration, against its runs until then, and its costs."""
    problem, runs, seconds, curve = case.problem, 0.0, 0.0, []

    def counted(states, t0, t1):
        nonlocal runs, seconds
        began = time.process_time()
        result = problem.model(states, t0, t1)
        runs += len(states) / (len(problem.times) - 1)
        seconds += time.process_time() - began
        return result

    def note(_, trajectory):
        curve.append([runs, score(trajectory - case.truth)])

    given = problem if isinstance(method, pyda.Var4D) else replace(problem, model=counted)
    began = time.process_time()
    result = pyda.assimilate(given, method, seed, callback=note)
    return {
        "curve": [*curve, [result.model_runs, score(result.mean - case.truth)]],
        "spread": score(np.nan_to_num(result.spread)),
        "cost": (result.cost or np.nan) / (result.innovations.used.sum() / 2),
        "own_seconds": time.process_time() - began - seconds,
        "model_seconds": seconds,
        "status": str(result.status),
    }


def stored(folder):
    """Return the runs in `folder`, by case, method and seed."""
    runs = defaultdict(lambda: defaultdict(dict))
    for path in sorted(folder.glob("*.json")):
        name, label, seed = path.stem.split("_")
        runs[name][label][int(seed)] = json.loads(path.read_text(encoding="utf-8"))
    return runs


def tabulate(runs):
    print(
        "| Case | Method | Seeds | Runs | Error | Over the exact minimum's | Spread / error |",
        end="",
    )
    print(" 2J / values | Own / model's time | Statuses |\n|" + "---|" * 10)
    for name, by_method in runs.items():
        exact = {seed: run["curve"][-1][1] for seed, run in by_method.get(EXACT, {}).items()}
        for label, by_seed in by_method.items():
            rows = []
            for seed, run in by_seed.items():
                (count, error), model = run["curve"][-1], run["model_seconds"] or np.nan
                ratios = error / exact.get(seed, np.nan), run["spread"] / error
                rows.append([count, error, *ratios, run["cost"], run["own_seconds"] / model])
            cells = [f"{x:.3g}" if x > 0 else "" for x in np.median(rows, axis=0)]
            statuses = ", ".join(sorted({run["status"] for run in by_seed.values()}))
            print("|", " | ".join([name, label, str(len(rows)), *cells, statuses]), "|")


def draw(runs, path):
    """Draw each case's first seed."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(9, 6.2), layout="constrained")
    colours = dict(zip(CASES["speedy"][2], ["C3", "C0", "C2", "C1", "C4"], strict=True))
    for ax, (name, (_, title, _)) in zip(axes.flat, CASES.items(), strict=True):
        seed = min(runs[name][FREE], default=None)
        for label in [*colours, FREE, EXACT]:
            if run := runs[name][label].get(seed):
                counts, errors = np.transpose(run["curve"])
                if label in colours:
                    style = {"color": colours[label], "linewidth": 2.2 if label == OURS else 1.2}
                    ax.plot(counts, errors, "o-", markevery=[-1], label=label, **style)
                else:
                    ax.axhline(errors[-1], c="k", ls="--" if label == EXACT else ":", label=label)
        ax.set(title=title, xlabel="model runs", ylabel="error over the window", xlim=(0, 230))
        ax.set(**({"yscale": "log"} if name == "half-globes" else {"ylim": (0, None)}))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="*", help="by default, all")
    parser.add_argument("--seeds", nargs="*", type=int, default=[11])
    parser.add_argument("--output", type=Path, default=Path("build/error-against-runs"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pyda.DivergenceWarning)
    for name, seed in ((name, seed) for name in options.cases for seed in options.seeds):
        make, _, available = CASES[name]
        case, score = make(seed)
        for label in [FREE, *(m for m in available if m in (options.methods or available))]:
            if (path := options.output / f"{name}_{label}_{seed}.json").exists():
                continue
            if label == FREE:
                run = dict.fromkeys(["spread", "cost", "own_seconds", "model_seconds"], 0)
                run |= {"curve": [[1, score(free_run(case) - case.truth)]], "status": ""}
            else:
                run = measure(case, score, available[label], seed)
            path.write_text(json.dumps(run, default=float), encoding="utf-8")
    tabulate(stored(options.output))
    draw(stored(options.output), options.output / "error-against-runs.png")


if __name__ == "__main__":
    main()
