"""The Lorenz models in NumPy, vectorised over the whole ensemble."""

import numpy as np


def lorenz96(states, dt, steps):
    def tendency(x):
        # One padded copy and three views, where np.roll would make three copies.
        ring = np.concatenate([x[:, -2:], x, x[:, :1]], axis=1)
        return (ring[:, 3:] - ring[:, :-3]) * ring[:, 1:-2] - x + 8.0

    return _runge_kutta(tendency, states, dt, steps)


def lorenz63(states, dt, steps):
    def tendency(columns):
        x, y, z = columns
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return _runge_kutta(tendency, states.T.copy(), dt, steps).T


def _runge_kutta(tendency, x, dt, steps):
    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x
