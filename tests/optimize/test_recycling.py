"""Conjugate gradients that keep their directions, against direct solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyda.optimize._recycling import RecyclingSolver

SIZE = 150


class Hessian:
    def __init__(self, G):
        self.matrix, self.rows = np.eye(SIZE) + G.T @ G, 0

    def __call__(self, rows):
        self.rows += len(rows)
        return rows @ self.matrix


def sensitivity(rng):
    return np.logspace(2, -1, 120)[:, None] * rng.standard_normal((120, SIZE)) / 10


@pytest.mark.parametrize("rows", [1, 7])
@pytest.mark.parametrize("room", [40, 2500])
def test_it_solves_each_of_a_sequence_of_systems(rows, room, monkeypatch):
    monkeypatch.setattr("pyda.optimize._recycling._MOST_DIRECTIONS", room)
    monkeypatch.setattr("pyda.optimize._recycling._FEWEST_DIRECTIONS", room)
    rng, solver = np.random.default_rng(0), RecyclingSolver(SIZE)
    for _ in range(3):
        solver.use(hessian := Hessian(sensitivity(rng)))
        for right in rng.standard_normal((2, rows, SIZE)):
            found = solver.solve(right, 1e-16, 0, 5000)
            assert solver.converged
            assert_allclose(found, np.linalg.solve(hessian.matrix, right.T).T, atol=1e-6)


def test_what_it_has_learnt_shortens_later_solves():
    rng, solver = np.random.default_rng(0), RecyclingSolver(SIZE)
    G, right = sensitivity(rng), rng.standard_normal((3, 1, SIZE))
    solver.use(first := Hessian(G))
    solver.solve(right[0], 1e-8, 0, 1000)
    alone = first.rows
    solver.solve(right[1], 1e-8, 0, 1000)
    assert first.rows - alone < alone / 2
    solver.use(changed := Hessian(G * (1 + 0.003 * rng.standard_normal(G.shape))))
    solver.solve(right[2], 1e-8, 0, 1000)
    assert changed.rows < alone / 2


def test_a_solve_that_is_cut_short_says_so():
    solver = RecyclingSolver(SIZE)
    solver.use(Hessian(sensitivity(np.random.default_rng(0))))
    solver.solve(np.ones((1, SIZE)), 1e-8, 0, 3)
    assert not solver.converged
