"""Run 4D-Var without an adjoint on Lorenz-96, observed through a nonlinear operator."""

import time
from argparse import ArgumentParser, Namespace

import pyda
from pyda._base._types import Array
from pyda.experiments._cases import free_run, squares_of_lorenz96


def configure(parser: ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument("--seed", type=int, default=0, help="for the truth and the draws")
    parser.add_argument("--members", type=int, default=50, help="the ensemble's size")


def run(options: Namespace) -> int:
    """Print the cost and the error after each iteration."""
    method = pyda.EnKS4DVar(members=options.members)
    case = squares_of_lorenz96(options.seed)
    problem = case.problem
    values = sum(observation.values.size for observation in problem.observations)
    print(f"Lorenz-96 with {problem.n} variables. The square of every second one is observed")
    print(f"at {len(problem.observations)} times. EnKS4DVar with {method.members} members.\n")
    print(f"{'iteration':>11}{'cost J':>14}{'RMSE':>10}")
    print(f"{'first guess':>11}{'':>14}{case.rmse(free_run(case)):10.4f}")

    def report(record: pyda.Iteration, trajectory: Array) -> None:
        print(f"{record.iteration:11}{record.cost:14.3f}{case.rmse(trajectory):10.4f}")

    began = time.perf_counter()
    result = pyda.assimilate(problem, method, rng=options.seed, callback=report)
    print(f"\n{result.message}")
    print(f"J is {result.cost:.1f}; {values} observed values lead one to expect {values / 2:.0f}.")
    print(f"The RMSE is {case.rmse(result):.4f}, and the spread {case.spread(result):.4f}.")
    print(f"{result.model_runs} model runs and no adjoint, in {time.perf_counter() - began:.2f} s.")
    return 0 if result.success else 1
