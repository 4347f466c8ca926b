"""What the user is told when the loop stops."""


def converged(remaining: float) -> str:
    """Report convergence, with the decrease that the last model still predicted."""
    return f"Converged: the last linearisation put the minimum only {abs(remaining):.2g} lower."


def out_of_iterations() -> str:
    """Report that the iterations ran out."""
    return (
        "Not converged within max_iterations; the best iterate is returned. "
        "Allow more iterations, or start closer to the answer."
    )


def no_descent(remaining: float) -> str:
    """Report that the model promises a decrease which no trial delivers."""
    return (
        f"Stalled: the linearisation predicts a decrease of {remaining:.2g}, but no step lowered "
        "the cost; the best iterate is returned. Check that the cost is smooth and finite near "
        "it, make the linearisation more accurate, or loosen the tolerance."
    )


def settled_above_best(last: float, best: float) -> str:
    """Report convergence to a point worse than an earlier one."""
    return (
        f"The iterations settled at a cost of {last:.6g}, above the {best:.6g} of an earlier "
        "iterate. That one is returned, but it is not known to be a minimum."
    )


def cost_rose(times: int) -> str:
    """Report uphill steps, which only a fixed damping takes."""
    return (
        f"The cost rose in {times} of the iterations, as a fixed damping allows: "
        "raise the damping, or let it adapt."
    )
