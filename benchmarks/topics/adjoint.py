"""One gradient by the Lorenz-96 adjoint: a forward run, then the adjoint over the same span."""

import numpy as np

from pyda.models import Lorenz96

from ..cases import Race, timing

TARGET = {"against": "a forward run", "slowdown": 4}


@timing("gradient, n=40 000, 50 steps", n=40_000, steps=50, **TARGET)
@timing("gradient, n=40 000, 2 steps", n=40_000, steps=2, **TARGET)
@timing("gradient, n=1000, 50 steps", n=1000, steps=50, **TARGET)
@timing("gradient, n=1000, 2 steps", n=1000, steps=2, **TARGET)
def gradient(n, steps):
    model, span = Lorenz96(n, dt=0.01), (0.0, 0.01 * steps)
    state = np.random.default_rng(0).normal(2, 3, n)

    def check(gradient, final):
        """Require the adjoint identity; the gradient is that of half the final state's square."""
        along = final @ model.tangent(state, state, *span)
        np.testing.assert_allclose(gradient @ state, along, rtol=1e-12)

    return Race(
        lambda: model.adjoint(state, model(state, *span), *span), lambda: model(state, *span), check
    )
