"""Refusing a run that cannot fit in memory. The sizes are the least that it needs."""

from pyda._base._memory import require_memory
from pyda.methods.core._method import Method
from pyda.methods.core._window import Window
from pyda.methods.enks4dvar._method import EnKS4DVar
from pyda.methods.ensemble._sequential import Sequential
from pyda.methods.filters._ensemble_kalman import EnKS
from pyda.methods.filters._kalman import KalmanFilter, KalmanSmoother
from pyda.problem import Gaussian, Prior


def require_room(method: Method, whole: Window, prior: Prior, *, streamed: bool) -> None:
    """Raise MemoryError, with advice on the largest part. A `streamed` run has a checkpoint."""
    times = len(whole)
    # In states, under the advice that would save them.
    parts = _working_states(method, whole, prior)
    states = sum(parts.values())
    if not streamed:
        # The means and spreads are held twice while they are joined, after the rest has gone.
        states = max(states + 2 * times, 4 * times)
        parts["give a checkpoint, which keeps the estimates on disk"] = 4 * times
    require_memory(
        8 * whole.size * states,
        f"{type(method).__name__}, on {whole.n:,} entries and {times:,} times,",
        max(parts, key=parts.__getitem__),
    )


def _working_states(method: Method, whole: Window, prior: Prior) -> dict[str, int]:
    times = len(whole)
    if isinstance(method, KalmanFilter | KalmanSmoother):
        rank = prior.cov.rank if isinstance(prior, Gaussian) else min(len(prior) - 1, whole.size)
        # A root, and the two states that each of its rows sends through the model.
        roots = (3 if times > 1 else 1) + (times - 1) * isinstance(method, KalmanSmoother)
        return {"use an ensemble method": roots * rank}
    if not method._has_members(prior):
        return {"use a smaller state": 1}
    members = method._members(prior)
    parts = {"use fewer members": 2 * members}
    if whole.keep_ensembles and isinstance(method, Sequential):
        parts["do without keep_ensembles"] = (times - 1) * members
    elif isinstance(method, EnKS):
        lag = times if method.lag is None else method.lag
        parts["give a shorter lag"] = max(min(lag, times - 1) - 1, 0) * members
    elif isinstance(method, EnKS4DVar):
        longest = times if method.window is None else max(map(len, method._split(whole)))
        parts["give a shorter window"] = (longest - 1) * members
    return parts
