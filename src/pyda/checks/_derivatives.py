"""The Taylor test of a derivative, and the inner-product test of its transpose."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyda._base._types import Array
from pyda.checks._probe import largest_ratio
from pyda.checks._report import Finding, within

# As multiples of the directions: from clearly nonlinear to lost in rounding.
STEPS = np.logspace(-2, -12, 11)


def response(function: Callable[[Array], Array], state: Array, directions: Array) -> Array:
    """Return how much each output changes along the directions: its natural unit."""
    outputs = function(np.vstack([state, state + STEPS[0] * directions]))
    return np.asarray(np.abs(outputs[1:] - outputs[0]).max(axis=0) / STEPS[0])


def convergence(
    name: str,
    function: Callable[[Array], Array],
    state: Array,
    directions: Array,
    slopes: Array,
    precision: float,
) -> Finding:
    """Test that `slopes` are the derivatives of `function` along `directions`.

    If so, f(x + h v) − f(x) − h slope is of order two in h: a difference quotient's error falls
    with h until rounding makes it rise. With wrong slopes it levels off.
    """
    centre = function(np.broadcast_to(state, directions.shape))
    quotients = [(function(state + h * directions) - centre) / h for h in STEPS]
    unit = np.abs([*slopes, *quotients[0], *(precision**0.5 * centre)]).max(axis=0)
    errors = np.array([largest_ratio(quotient - slopes, unit) for quotient in quotients])
    best = int(errors.argmin())
    least = errors[best]
    triples = sliding_window_view(errors, 3)
    level = triples.max(axis=1) <= np.minimum(1.3 * triples.min(axis=1), 10 * least)
    # Above a hundredth, rounding or chaos has hidden whatever the slopes would show.
    passed = bool(least <= precision**0.5 or (least <= 1e-2 and not level.any()))
    if not passed:
        order, detail = 1.0, f"order 1, not 2: the error stops falling at {least:.1e}"
    elif best == 0 or least == 0:
        order, detail = np.inf, f"exact to rounding: relative error {least:.1e}"
    else:
        falls = np.log10(errors[:best] / errors[1 : best + 1])
        order = 1 + float(falls[-3:].max())  # the last fall is cut short by rounding
        detail = f"order {order:.1f}, down to a relative error of {least:.1e}"
    advice = (
        "Differentiate the discrete code as it runs, about the state given. A right derivative "
        "also fails at a kink, or over a span so long that chaos magnifies rounding."
    )
    return Finding(f"{name} convergence", passed, order, detail, advice)


def transposition(
    name: str, v: Array, forward: Array, g: Array, backward: Array, precision: float
) -> Finding:
    """Test that (M v) · g = v · (Mᵀ g) for all pairs of rows, given M v and Mᵀ g."""
    # The size of a sum of terms with random signs, which chance cannot make small.
    size = max(
        np.linalg.norm(forward * g, axis=1).max(), np.linalg.norm(v * backward, axis=1).max()
    )
    error = largest_ratio(forward @ g.T - v @ backward.T, np.asarray(size))
    advice = "Transpose every operation, take them in reverse order, and add where paths meet."
    return within(name, error, precision ** (2 / 3), advice)
