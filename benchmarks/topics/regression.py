"""Local regression, and products with its Jacobian, on a ring and on a torus."""

import numpy as np

from pyda import Cartesian
from pyda.kernels._local._regression import LocalRegression
from pyda.localization._stencils import nearest_entries

from ..cases import Race, same_answer, timing

# The grid's shape, the members and the size of a stencil.
GRIDS = {"n=40000": ((40_000,), 24, 17), "24x24": ((24, 24), 64, 45)}


def set_up(grid):
    shape, members, width = GRIDS[grid]
    state = Cartesian(np.indices(shape).reshape(len(shape), -1).T, period=shape)
    sites, indices, counts, _, _ = nearest_entries(state, state, width)
    noise, differences = np.random.default_rng(0).normal(size=(2, members, len(state)))
    return LocalRegression(noise, indices, counts, sites), indices, noise, differences


def fit(grid):
    """Race a baseline that has its factors ready, and finds the residuals of every prefix."""
    regression, indices, noise, differences = set_up(grid)
    q, r = np.linalg.qr(noise.T[indices].transpose(0, 2, 1))
    inverse = np.linalg.inv(r)

    def baseline():
        y = np.ascontiguousarray(differences.T)[:, :, None]
        z = q.transpose(0, 2, 1) @ y
        rss = ((y - q @ z) ** 2).sum(axis=1) + (z[:, ::-1, 0] ** 2).cumsum(axis=1)
        return (inverse @ z)[:, :, 0], (rss / rss[:, -1:]).mean(axis=0)

    def check(ours, theirs):
        same_answer(ours.jacobian.forward(noise[:1])[0], (theirs[0] * noise[0, indices]).sum(1))

    return Race(lambda: regression.fit(differences, indices.shape[1]), baseline, check)


def product(grid, direction, whole):
    regression, indices, noise, differences = set_up(grid)
    jacobian = regression.fit(differences, indices.shape[1]).jacobian
    matrix = jacobian.tocsr() if direction == "forward" else jacobian.tocsr().T.tocsr()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    rows, ours = noise if whole else noise[:1], getattr(jacobian, direction)
    return Race(lambda: ours(rows), lambda: (matrix @ rows.T).T)


for grid in GRIDS:
    timing(f"regression fit, {grid}", against="NumPy", grid=grid)(fit)
    for direction in ("forward", "backward"):
        for whole in (False, True):
            name = f"regression {direction}, {'ensemble' if whole else 'one row'}, {grid}"
            timing(name, against="SciPy CSR", grid=grid, direction=direction, whole=whole)(product)
