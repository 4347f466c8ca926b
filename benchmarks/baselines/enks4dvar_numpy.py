"""One iteration of Mandel et al. (2013), Algorithm 4, on their section 6.2, in plain NumPy."""

import numpy as np

from .lorenz_numpy import lorenz96


def observe(x):
    return x + x**2


def model(x):
    return lorenz96(x, 0.01, 1)


def iterate(x, background, values, B, Q, rng, by_member, members, tau):
    """Return the next trajectory from `x`. R is I.

    The paper states (26) and (27) for each member. Without `by_member`, all go in one call.
    """

    def difference(function, state, z):
        base, moved = function(state[None]), state + tau * z
        changed = (
            np.vstack([function(row[None]) for row in moved]) if by_member else function(moved)
        )
        return base, (changed - base) / tau

    def draw(root):
        noise = rng.standard_normal((members, len(root))) @ root.T
        return noise - noise.mean(axis=0)

    n, root_q = x.shape[1], np.linalg.cholesky(Q)
    composite = background - x[0] + draw(np.linalg.cholesky(B))
    for i, y in enumerate(values, start=1):
        forecast, z = difference(model, x[i - 1], composite[:, -n:])
        z += forecast - x[i] + draw(root_q)  # (27)
        predicted, changes = difference(observe, x[i], z)  # (26)
        A = changes - changes.mean(axis=0)
        misfits = changes - (y - predicted) - draw(np.eye(n))
        weights = np.linalg.solve(A.T @ A / (members - 1) + np.eye(n), misfits.T).T
        T = np.eye(members) - weights @ A.T / (members - 1)  # (23)
        composite = T @ np.hstack([composite, z])  # (20)
    return x + composite.mean(axis=0).reshape(x.shape)
