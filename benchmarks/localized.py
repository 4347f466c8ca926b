"""Time whole runs that localize on nodes: `python -m benchmarks.localized [CASE ...]`.

Each run has a process of its own, so that its peak memory is its own. `speedy` needs jcm.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import pyda
from pyda.experiments._global import HOUR, area_rms, half_globes, unstable_jet

MEMBERS, ON_SPHERE, ON_PLANE = 40, pyda.GaspariCohn(4000), pyda.GaspariCohn(15)

EXACT = pyda.LETKF(members=MEMBERS, localization=ON_SPHERE)
ON_NODES = replace(EXACT, spacing=800)


def halves():
    """Return the half-globes, and the error of the height in metres."""
    model, state = unstable_jet(42)
    case = half_globes(model, state, 3 * HOUR * np.arange(17), 0)
    return case.problem, lambda mean: area_rms(model, mean - case.truth).mean()


def speedy():
    """Return SPEEDY from an ensemble, as in a cycled run, and the error of the zonal wind."""
    case = pyda.experiments.speedy_twin()
    problem = replace(case.problem, prior=case.problem.prior.sample(MEMBERS, rng=0))
    return problem, lambda mean: np.mean(case.field_errors(mean, "u"))


def drift(states, _t0, _t1):
    """Move each field by one grid step."""
    return np.roll(states, 1, axis=1)


def plane(n):
    """Return smooth fields on a square, seen at n / 10 points in all over four times."""
    from scipy.ndimage import gaussian_filter

    rng, side = np.random.default_rng(0), round(n**0.5)
    fields = np.empty((MEMBERS + 1, side**2))
    for row in fields:
        row[:] = gaussian_filter(rng.standard_normal((side, side)), 3, mode="wrap").ravel()
        row[:] /= row.std()
    truth, seen = np.array([np.roll(fields[0], t) for t in range(5)]), []
    for t in range(1, 5):
        where = np.sort(rng.choice(side**2, n // 40, replace=False))
        seen.append(pyda.Observation(t, rng.normal(truth[t, where], 0.5), 0.25, where))
    places = pyda.Cartesian(np.indices((side, side)).reshape(2, -1).T)
    problem = pyda.Problem(drift, fields[1:], seen, locations=places)
    return problem, lambda mean: np.sqrt(np.square(mean - truth).mean())


def both(taper):
    """Return the two methods. Every further iteration of EnKS4DVar costs as much as its second."""
    settings = {"members": MEMBERS, "localization": taper}
    return [pyda.En4DVar(**settings), pyda.EnKS4DVar(**settings, max_iterations=2)]


CASES = {
    "half-globes": (halves, (), [EXACT, ON_NODES, *both(ON_SPHERE)]),
    "speedy": (speedy, (), [ON_NODES, *both(ON_SPHERE)]),
    "100000": (plane, (100_000,), both(ON_PLANE)),
    "1000000": (plane, (1_000_000,), both(ON_PLANE)),
}


def measure(name, method, threads, clock=time.perf_counter):
    """Return the seconds in pyda and in the model, the peak memory in GB, and the error."""
    warnings.simplefilter("ignore", pyda.MisfitWarning)
    pyda.set_threads(threads)
    make, arguments, _ = CASES[name]
    (problem, score), in_model = make(*arguments), []

    def timed(states, t0, t1):
        start = clock()
        forecast = np.asarray(problem.model(states, t0, t1))
        in_model.append(clock() - start)
        return forecast

    timed._pure = getattr(problem.model, "_pure", False)  # or pyda would add copies for its sake
    watched = replace(problem, model=timed, locations=problem.locations)
    start = clock()
    result = pyda.assimilate(watched, method, rng=0)
    own = clock() - start - sum(in_model)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return own, sum(in_model), peak, score(result.mean)


def label(method):
    spacing = getattr(method, "spacing", None)
    return type(method).__name__ + (f"(spacing={spacing:g})" if spacing else "")


def main():
    columns = "Case | Method | Threads | pyda, s | Model, s | Memory, GB | Error | Gain"
    print(f"| {columns} |\n|" + "---|" * 8)
    for name in sys.argv[1:] or CASES:
        for method in CASES[name][2]:
            seconds = []
            for threads in (1,) if name == "speedy" else (1, 2):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    figures = process.submit(measure, name, method, threads).result()
                seconds.append(sum(figures[:2]))
                gain = f"{seconds[0] / seconds[-1]:.2f}×" if threads > 1 else ""
                cells = [name, label(method), threads, *(f"{x:.3g}" for x in figures), gain]
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
