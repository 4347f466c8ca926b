"""Solving one window, and solving it again when the first answer shows the need."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from pyda._base._calls import ModelError
from pyda._driver._outliers import note_failure, review
from pyda._driver._rejecting import solve_rejecting
from pyda.methods.core._allowance import NoiseAllowance
from pyda.methods.core._method import Estimate, Method
from pyda.methods.core._window import Window
from pyda.problem import Gaussian, Prior


def _solve_above_noise(method: Method, window: Window, prior: Prior, rng: Generator) -> Estimate:
    """Solve the window; if the model's noise shows in the answer, solve it with more averaging."""
    context = window.context
    noise = context.noise = NoiseAllowance(context.memory, context.noise)
    memory, draws = dict(context.memory), rng.bit_generator.state
    estimate = method._solve(window, prior, rng)
    if not estimate.verdict.status.success:
        return estimate
    if noise.review(estimate.spread):
        context.memory.update(memory)
        noise.save()
        rng.bit_generator.state = draws
        return method._solve(window, prior, rng)
    if noise.fault:
        return replace(estimate, verdict=estimate.verdict.allowing_for(noise))
    return estimate


def solve_window(method: Method, window: Window, prior: Prior, rng: Generator) -> Estimate:
    """Solve the window; if members may be dropped, solve it again without each that fails.

    Its gross errors are noted in the run's memory.
    """
    try:
        method, left, estimate = _solve_dropping(method, window, prior, rng)
    except ModelError:
        note_failure(window, prior)
        raise
    review(method, window, left, estimate)
    return estimate


def _solve_dropping(
    method: Method, window: Window, prior: Prior, rng: Generator
) -> tuple[Method, Prior, Estimate]:
    """Return the method and the prior less the members that failed, and their estimate."""
    context, memory = window.context, dict(window.context.memory)
    while True:
        try:
            solve = partial(_solve_above_noise, method, prior=prior, rng=rng)
            return method, prior, solve_rejecting(method, window, prior, rng, solve)
        except ModelError as error:
            members, batch = method._members(prior), window.model.usage.last_batch
            # Some batches begin with the iterate itself, which is no member.
            failed = context.failures.rows(error) - (batch > members)
            if not method._has_members(prior) or batch == 1 or np.any(failed < 0):
                raise
            failed = np.unique(np.minimum(failed, members - 1))
            context.failures.drop(error, failed.size, members)
            context.memory.clear()
            context.memory.update(memory)
            if isinstance(prior, Gaussian):
                method = replace(method, members=members - failed.size)
            else:
                prior = np.delete(prior, failed, axis=0)
