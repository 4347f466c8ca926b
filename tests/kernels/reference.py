"""Plain NumPy versions of the kernels, and the Kalman update in exact arithmetic."""

from fractions import Fraction

import numpy as np


def runge_kutta(tendency, x, dt, steps):
    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def lorenz96(states, dt, steps, forcing=8.0):
    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    return runge_kutta(tendency, states, dt, steps)


def lorenz63(states, dt, steps, sigma=10.0, rho=28.0, beta=8 / 3):
    def tendency(state):
        x, y, z = state.T
        return np.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], axis=-1)

    return runge_kutta(tendency, states, dt, steps)


def anomalies(ensemble):
    return ensemble - ensemble.mean(axis=0)


def symmetric_power(matrix, power):
    eigenvalues, vectors = np.linalg.eigh(matrix)
    eigenvalues[eigenvalues < 1e-13 * eigenvalues[-1]] = 0
    return vectors * eigenvalues**power @ vectors.T


def whiten(predicted, values, cov):
    """Return the anomalies and the innovation, in units of the observations' errors."""
    cov = cov if np.ndim(cov) == 2 else np.diag(np.broadcast_to(cov, len(values)))
    root = np.linalg.cholesky(cov)
    innovation = values - predicted.mean(axis=0)
    return np.linalg.solve(root, anomalies(predicted).T).T, np.linalg.solve(root, innovation)


def etkf(ensemble, predicted, values, cov):
    y, innovation = whiten(predicted, values, cov)
    dof = len(y) - 1
    precision = np.eye(len(y)) + y @ y.T / dof
    weights = symmetric_power(precision, -0.5) + np.linalg.solve(precision, y @ innovation) / dof
    return ensemble.mean(axis=0) + weights @ anomalies(ensemble)


def enkf(ensemble, predicted, values, cov, rng):
    y, innovation = whiten(predicted, values, cov)
    members, m = y.shape
    noise = anomalies(np.random.default_rng(rng).standard_normal((members, min(m, members))))
    if m > members:
        # Perturbations e for which e @ y.T = noise @ (y @ y.T)^(1/2).
        noise = noise @ symmetric_power(y @ y.T, 0.5) @ np.linalg.pinv(y.T, rcond=1e-10)
    gain = np.linalg.solve(y.T @ y + (members - 1) * np.eye(m), y.T @ anomalies(ensemble))
    return ensemble + (innovation + noise - y) @ gain


def exact_kalman(ensemble, predicted, values, variances):
    """Return the analysis mean and covariance, computed in rational numbers."""
    exact = np.vectorize(Fraction, otypes=[object])
    x, y, values, variances = map(exact, (ensemble, predicted, values, variances))
    members = len(x)
    mean, predicted_mean = x.sum(axis=0) / members, y.sum(axis=0) / members
    x, y = x - mean, y - predicted_mean
    precision = (y / variances) @ y.T + (members - 1) * np.eye(members, dtype=object)
    table = np.hstack([precision, x])
    for row in range(members):
        table[row] /= table[row, row]
        others = np.arange(members) != row
        table[others] -= np.outer(table[others, row], table[row])
    solved = table[:, members:]
    mean = mean + (y / variances) @ (values - predicted_mean) @ solved
    return mean.astype(float), (x.T @ solved).astype(float)


def letkf(ensemble, predicted, values, variances, weights):
    """Return the local analyses for dense weights (n, m), by one SVD for each entry."""
    scale = np.sqrt((len(predicted) - 1) * variances)
    y, innovation = anomalies(predicted) / scale, (values - predicted.mean(axis=0)) / scale
    x, analysis = anomalies(ensemble), ensemble.copy()
    for i, row in enumerate(weights):
        near = np.flatnonzero(row)
        u, sigma, vt = np.linalg.svd(y[:, near] * np.sqrt(row[near]), full_matrices=False)
        kept = sigma > 1e-13 * sigma.max(initial=0)
        u, sigma, vt = u[:, kept], sigma[kept], vt[kept]
        pull = sigma / (1 + sigma**2) * (vt @ (innovation[near] * np.sqrt(row[near])))
        analysis[:, i] += (u * ((1 + sigma**2) ** -0.5 - 1) + pull) @ (u.T @ x[:, i])
    return analysis


def patch_gather(members, cell_of_entry, weights, vectors):
    return np.einsum("kp,rp,ip->kri", weights[:, cell_of_entry], vectors, members, optimize=True)


def patch_blend(members, cell_of_entry, weights, coefficients):
    spread = weights[:, cell_of_entry]
    return np.einsum("kp,kri,ip->rp", spread, coefficients, members, optimize=True)


def patch_inverses(members, cell_of_entry, weights, entry_weights, ridge):
    count = len(members)
    inverses = np.zeros((len(weights), count, count))
    for inverse, row in zip(inverses, weights, strict=True):
        gram = members * row[cell_of_entry] * entry_weights @ members.T
        if gram.any():
            inverse[...] = np.linalg.inv(gram + ridge * np.trace(gram) / count * np.eye(count))
    return inverses
