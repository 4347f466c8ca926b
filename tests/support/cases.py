"""Problems with known answers, and plain NumPy solutions of them."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import block_diag

import pyda
from pyda.experiments._cases import on_attractor
from pyda.methods.core._method import Method

_EXPORTS = [getattr(pyda, name) for name in pyda.__all__]
KINDS = [item for item in _EXPORTS if isinstance(item, type) and issubclass(item, Method)]
_SETTINGS = {
    pyda.LETKF: {"localization": pyda.GaspariCohn(3)},
    pyda.ISM: {"max_iterations": 1},  # later ones leave the Bayesian answer by design
}
EVERY_METHOD = [kind(**_SETTINGS.get(kind, {})) for kind in KINDS]


def every_method(**exempt):
    """Run a test on each exported method, but for those named with the reason for it."""
    assert set(exempt) <= {kind.__name__ for kind in KINDS}
    methods = [method for method in EVERY_METHOD if type(method).__name__ not in exempt]
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def random_covariance(size, rng):
    root = rng.standard_normal((size, size))
    return root @ root.T / size + 0.3 * np.eye(size)


@dataclass
class Affine:
    A: np.ndarray
    b: np.ndarray

    def __call__(self, states, t0, t1):
        return states @ self.A.T + self.b

    def tangent(self, state, perturbations, t0, t1):
        return perturbations @ self.A.T

    def adjoint(self, state, gradients, t0, t1):
        return gradients @ self.A


@dataclass
class Linear:
    """x(t + 1) = A x(t) + b, with every kind of operator and covariance among its observations."""

    problem: pyda.Problem
    A: np.ndarray
    b: np.ndarray
    background: np.ndarray
    B: np.ndarray
    Q: np.ndarray | None
    observed: list  # of (step, H, R, y)

    def exact(self, up_to=np.inf):
        """Return the means, spreads and last covariance given the observations until `up_to`."""
        steps, n = len(self.problem.times), len(self.b)
        power = np.linalg.matrix_power
        reach = np.block(
            [[power(self.A, abs(i - j)) * (i >= j) for j in range(steps)] for i in range(steps)]
        )
        mean = reach @ np.concatenate([self.background, *[self.b] * (steps - 1)])
        noise = np.zeros((n, n)) if self.Q is None else self.Q
        cov = reach @ block_diag(self.B, *[noise] * (steps - 1)) @ reach.T
        for step, H, R, y in self.observed:
            if step <= up_to:
                wide = np.kron(np.eye(steps)[step], H)
                gain = np.linalg.solve(wide @ cov @ wide.T + R, wide @ cov).T
                mean, cov = mean + gain @ (y - wide @ mean), cov - gain @ wide @ cov
        return mean.reshape(-1, n), np.sqrt(np.diag(cov)).reshape(-1, n), cov[-n:, -n:]

    def filtered(self):
        rows = [[part[i] for part in self.exact(i)[:2]] for i in range(len(self.problem.times))]
        return np.array(rows).swapaxes(0, 1)

    def cost(self, x):
        terms = [(x[0] - self.background, self.B)]
        terms += [(H @ x[step] - y, R) for step, H, R, y in self.observed]
        if self.Q is not None:
            terms += [(error, self.Q) for error in x[1:] - x[:-1] @ self.A.T - self.b]
        return sum(v @ np.linalg.solve(C, v) for v, C in terms) / 2


def linear(seed, n=4, steps=5, weak=False, members=None):
    """Return a linear Gaussian problem; its prior is an ensemble if `members` is given."""
    rng = np.random.default_rng(seed)
    A = 0.95 * np.linalg.qr(rng.standard_normal((n, n)))[0] + 0.1 * rng.standard_normal((n, n))
    b, background = rng.standard_normal((2, n))
    B = random_covariance(n, rng)
    Q = 0.2 * random_covariance(n, rng) if weak else None
    prior = pyda.Gaussian(background, B)
    if members:
        prior = rng.multivariate_normal(background, B, members)
        background, B = prior.mean(axis=0), np.cov(prior.T)

    observed, observations = [], []
    for k, step in enumerate([*range(steps + 1), 2]):
        m = (n, 2, 3, 1)[k % 4]
        indices = rng.choice(n, m, replace=False)
        H = [np.eye(n), np.eye(n)[indices], *rng.standard_normal((2, m, n))][k % 4]
        operator = [None, indices, H, lambda states, H=H: states @ H.T][k % 4]
        cov = [0.5, rng.uniform(0.2, 1, m), random_covariance(m, rng)][k % 3]
        R = cov if np.ndim(cov) == 2 else cov * np.eye(m)
        y = 2 * rng.standard_normal(m)
        observed.append((step, H, R, y))
        observations.append(pyda.Observation(step, y, cov, operator))
    problem = pyda.Problem(Affine(A, b), prior, observations[::-1], Q)
    return Linear(problem, A, b, background, B, Q, observed)


def rk4(tendency, states, span, steps):
    h = span / steps
    for _ in range(steps):
        k1 = tendency(states)
        k2 = tendency(states + h / 2 * k1)
        k3 = tendency(states + h / 2 * k2)
        states = states + h / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(states + h * k3))
    return states


def lynx_and_hare(data_dir, steps=20):
    """Return the Lotka-Volterra fit to the Hudson's Bay Company's pelts, in logarithms."""

    def tendency(logs):
        hare, lynx, alpha, beta, gamma, delta = np.exp(logs).T
        rates = np.zeros_like(logs)
        rates[:, 0], rates[:, 1] = alpha - beta * lynx, delta * hare - gamma
        return rates

    def model(states, t0, t1):
        with np.errstate(all="ignore"):
            return rk4(tendency, states, t1 - t0, steps)

    table = np.loadtxt(data_dir / "series/hudson-bay-lynx-hare.csv", delimiter=",", skiprows=3)
    prior = pyda.Gaussian(np.log([10, 10, 1, 0.05, 1, 0.05]), np.square([1, 1, 0.5, 1, 0.5, 1]))
    counts = [pyda.Observation(t, np.log([hare, lynx]), 0.25**2, [0, 1]) for t, lynx, hare in table]
    return pyda.Problem(model, prior, counts, start=1900)


def nile(data_dir):
    table = np.loadtxt(data_dir / "series/nile.csv", delimiter=",", skiprows=1)
    flows = [pyda.Observation(year, volume, 15099.0) for year, volume in table]
    return pyda.Problem(lambda x, t0, t1: x, pyda.Gaussian([0.0], 1e14), flows, 1469.1, start=1871)


def lorenz96(seed, n=40, cycles=200, steps=1, **settings):
    """Return the standard twin: every entry observed with unit variance, unless changed."""
    model = pyda.models.Lorenz96(n)
    times, start = 0.05 * steps * np.arange(1, cycles + 1), on_attractor(model, seed)
    settings = {"prior_cov": 1.0, "observation_cov": 1.0} | settings
    return pyda.experiments.twin(model, start, times, rng=seed, **settings)
