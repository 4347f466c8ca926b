"""The built-in models' tangents and adjoints, against their forward runs."""

import numpy as np

from pyda.models import Lorenz96, williamson

from ..cases import Race, timing

TARGET = {"against": "a forward run", "slowdown": 4}


@timing("gradient, n=40 000, 50 steps", n=40_000, steps=50, **TARGET)
@timing("gradient, n=40 000, 2 steps", n=40_000, steps=2, **TARGET)
@timing("gradient, n=1000, 50 steps", n=1000, steps=50, **TARGET)
@timing("gradient, n=1000, 2 steps", n=1000, steps=2, **TARGET)
def gradient(n, steps):
    """Race a Lorenz-96 run and then its adjoint over the same span."""
    model, span = Lorenz96(n, dt=0.01), (0.0, 0.01 * steps)
    state = np.random.default_rng(0).normal(2, 3, n)

    def check(gradient, final):
        """Require the adjoint identity; the gradient is that of half the final state's square."""
        along = final @ model.tangent(state, state, *span)
        np.testing.assert_allclose(gradient @ state, along, rtol=1e-12)

    return Race(
        lambda: model.adjoint(state, model(state, *span), *span), lambda: model(state, *span), check
    )


# Three forward runs for each of the two.
@timing("shallow water, tangent and adjoint, 40 rows", rows=40, against="a forward run", slowdown=6)
@timing("shallow water, tangent and adjoint, 1 row", rows=1, against="a forward run", slowdown=6)
def inner_iteration(rows):
    """Race the sweeps of an inner iteration over six hours at T42, about a state seen before."""
    (model, state), span = williamson(5), (0.0, 21600.0)
    vectors = np.random.default_rng(0).normal(size=(rows, model.n))
    images, states = model.tangent(state, vectors, *span), state + vectors

    def check(products, _):
        np.testing.assert_allclose(np.vdot(products, vectors), np.vdot(images, images), rtol=1e-12)

    return Race(
        lambda: model.adjoint(state, model.tangent(state, vectors, *span), *span),
        lambda: model(states, *span),
        check,
    )
