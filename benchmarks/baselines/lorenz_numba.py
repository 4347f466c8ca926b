"""The Lorenz models in Numba: fused stages, no allocation or modulo in the loops, native code.

Numba is imported on first use, so that asv's environments can do without it.
"""

from functools import cache

import numpy as np


def lorenz96(states, dt, steps):
    return _compiled(_lorenz96)(states, dt, steps)


def lorenz63(states, dt, steps):
    return _compiled(_lorenz63)(states, dt, steps)


@cache
def _compiled(function):
    import numba

    return numba.njit(function, fastmath=True, error_model="numpy")


def _lorenz96(states, dt, steps):
    members, n = states.shape
    result = np.empty_like(states)
    # Entry i is kept at i + 2, between copies of its periodic neighbours.
    x, a, b, total = np.empty(n + 3), np.empty(n + 3), np.empty(n + 3), np.empty(n)

    def wrap(u):
        u[0], u[1], u[n + 2] = u[n], u[n + 1], u[2]

    def tendency(u, i):
        return (u[i + 3] - u[i]) * u[i + 1] - u[i + 2] + 8.0

    def middle_stage(source, target, step):
        wrap(source)
        for i in range(n):
            k = tendency(source, i)
            total[i] += 2 * k
            target[i + 2] = x[i + 2] + step * k

    for member in range(members):
        for i in range(n):
            x[i + 2] = states[member, i]
        for _ in range(steps):
            wrap(x)
            for i in range(n):
                k = tendency(x, i)
                total[i] = k
                a[i + 2] = x[i + 2] + dt / 2 * k
            middle_stage(a, b, dt / 2)
            middle_stage(b, a, dt)
            wrap(a)
            for i in range(n):
                x[i + 2] += dt / 6 * (total[i] + tendency(a, i))
        for i in range(n):
            result[member, i] = x[i + 2]
    return result


def _lorenz63(states, dt, steps):
    def tendency(x, y, z):
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    # Members innermost, so that the loop runs across vector lanes.
    xs, ys, zs = states[:, 0].copy(), states[:, 1].copy(), states[:, 2].copy()
    for _ in range(steps):
        for i in range(len(xs)):
            x, y, z = xs[i], ys[i], zs[i]
            x1, y1, z1 = tendency(x, y, z)
            x2, y2, z2 = tendency(x + dt / 2 * x1, y + dt / 2 * y1, z + dt / 2 * z1)
            x3, y3, z3 = tendency(x + dt / 2 * x2, y + dt / 2 * y2, z + dt / 2 * z2)
            x4, y4, z4 = tendency(x + dt * x3, y + dt * y3, z + dt * z3)
            xs[i] = x + dt / 6 * (x1 + 2 * (x2 + x3) + x4)
            ys[i] = y + dt / 6 * (y1 + 2 * (y2 + y3) + y4)
            zs[i] = z + dt / 6 * (z1 + 2 * (z2 + z3) + z4)
    return np.column_stack((xs, ys, zs))
