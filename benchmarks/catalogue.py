"""One call of every kernel and of every method, each at two sizes a factor 10 apart."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import pyda
from pyda import kernels
from pyda.experiments._cases import alternate_halves
from pyda.kernels._local._patches import Cells, Fit, Members, PatchMap, Weights
from pyda.kernels._local._regression import LocalRegression
from pyda.localization._stencils import nearest_entries

from .cases import Call

MEMBERS = 40
SIZES = {"small": 1, "large": 10}


@dataclass(frozen=True)
class Work:
    """A call, with what bounds its time: its arithmetic, or the bytes that it reads and writes."""

    call: Call
    flops: float = 0
    moved: float = 0


def noise(n, dtype=np.float64):
    return np.random.default_rng(0).standard_normal((MEMBERS, n), dtype)


def ring(n):
    return pyda.Cartesian(np.arange(n), period=n)


def lorenz96(scale):
    states = 2 + 3 * noise(10_000 * scale)
    return Work(partial(kernels.lorenz96, states, 0.01, 24), flops=30 * 24 * states.size)


def lorenz63(scale):
    states = noise(300 * scale).reshape(-1, 3)
    return Work(partial(kernels.lorenz63, states, 0.01, 200), flops=68 * 200 * len(states))


def lorenz96_linear(name, scale):
    vectors = noise(2000 * scale)
    product = getattr(pyda.models.Lorenz96(vectors.shape[1], dt=0.01), name)
    return Work(partial(product, 2 + 3 * vectors[0], vectors, 0, 0.1), flops=62 * 10 * vectors.size)


def moments(scale):
    ensemble = noise(100_000 * scale)
    return Work(partial(kernels.moments, ensemble), moved=ensemble.nbytes)


def elementwise(kernel, scale):
    ensemble = noise(100_000 * scale)
    return Work(partial(kernel, ensemble, out=ensemble), moved=2 * ensemble.nbytes)


def products(scale):
    ensemble = noise(100_000 * scale)
    return Work(partial(kernels.anomaly_products, ensemble), flops=MEMBERS * ensemble.size)


def transform(scale):
    ensemble, rotation = noise(100_000 * scale), np.linalg.qr(noise(MEMBERS))[0]
    call = partial(kernels.transform, ensemble, rotation, out=ensemble)
    return Work(call, flops=2 * MEMBERS * ensemble.size)


def analysis(kernel, dtype, scale):
    ensemble = noise(100_000 * scale, dtype)
    predicted, out = ensemble[:, ::10].copy(), ensemble.copy()
    call = partial(kernel, ensemble, predicted, np.zeros(predicted.shape[1]), 1.0, out=out)
    return Work(call, flops=MEMBERS * (2 * ensemble.size + predicted.size))


def localized(name, scale):
    """Observe every entry of a ring, with 49 in reach of each."""
    ensemble, places = noise(2000 * scale), ring(2000 * scale)
    weights = pyda.GaspariCohn(25).weights(places, places)
    arguments, flops = {
        # The series takes some 50 products with each Gram matrix.
        "letkf": ((ensemble, 0 * ensemble[0], 1.0), MEMBERS**2 * (weights.nnz + 100 * len(places))),
        "schur_update": ((ensemble, ensemble), 4 * MEMBERS * weights.nnz),
        "schur_products": ((), 2 * MEMBERS * weights.nnz),
    }[name]
    return Work(partial(getattr(kernels, name), ensemble, *arguments, weights), flops=flops)


def neighbours(scale):
    places = ring(20_000 * scale)
    return Work(partial(pyda.GaspariCohn(25).weights, places, places), moved=16 * 49 * len(places))


def pod(scale):
    snapshots = noise(50_000 * scale)
    return Work(partial(kernels.pod, snapshots), flops=3 * MEMBERS * snapshots.size)


def regression(scale):
    places, rows = ring(10_000 * scale), noise(10_000 * scale)
    sites, indices, counts, _, _ = nearest_entries(places, places, 17)
    fit = LocalRegression(rows, indices, counts, sites).fit
    return Work(partial(fit, rows[::-1].copy(), 17), moved=17 * rows.nbytes)


def patches(scale):
    """Return a fit's arguments on a ring: 12 entries in a cell, and a node at every fourth cell."""
    count = 1000 * scale
    cells = Cells(np.arange(12 * count) // 12, count)
    nodes = pyda.Cartesian(np.arange(0, count, 4), period=count)
    weights = pyda.GaspariCohn(40).weights(nodes, ring(count))
    return Members(cells, noise(cells.size)), Weights(weights), np.ones(cells.size), 0.01


def patch_fit(scale):
    members, weights, *_ = arguments = patches(scale)
    nodes = weights.shape[0]
    flops = MEMBERS**2 * (members.cells.size + nodes * (79 + 2 * MEMBERS / 3))
    return Work(partial(Fit, *arguments), flops=flops)


def patch_map(name, rows, scale):
    """Apply the map, whose nodes have 79 cells each. Memory bounds one row, and arithmetic many."""
    members, weights, *_ = arguments = patches(scale)
    n, nodes = members.cells.size, weights.shape[0]
    tangent = PatchMap(Fit(*arguments), Members(members.cells, noise(n)[::-1]), weights)
    call = partial(getattr(tangent, name), noise(n)[:rows])
    if rows == 1:
        return Work(call, moved=MEMBERS * (8 * n + 2 * MEMBERS * nodes))
    return Work(call, flops=2 * rows * MEMBERS * (2 * n + nodes * (2 * 79 + MEMBERS)))


def transform_flops(truncation, nlat):
    """Return the Legendre sums and the FFTs of one field's transform."""
    return nlat * ((truncation + 1) * (truncation + 2) + 5 * nlat * np.log2(2 * nlat))


def harmonics(scale):
    sphere = kernels.SphericalHarmonics(round(42 * scale**0.5))
    grids = sphere.to_grid(noise(sphere.degrees.size) + 0j)
    flops = 2 * MEMBERS * transform_flops(sphere.truncation, grids.shape[1])
    return Work(lambda: sphere.to_grid(sphere.to_spectral(grids)), flops=flops)


def shallow_water(scale):
    """Take two steps, each of four stages with nine transforms."""
    model, state = pyda.models.williamson(6, truncation=round(21 * scale**0.5))
    flops = 2 * 4 * 9 * MEMBERS * transform_flops(model.truncation, len(model.lat))
    return Work(partial(model, np.tile(state, (MEMBERS, 1)), 0, 2 * model.dt), flops=flops)


KERNELS: dict[str, Callable[[int], Work]] = {
    "lorenz96": lorenz96,
    "lorenz96 tangent": partial(lorenz96_linear, "tangent"),
    "lorenz96 adjoint": partial(lorenz96_linear, "adjoint"),
    "lorenz63": lorenz63,
    "moments": moments,
    "anomalies": partial(elementwise, kernels.anomalies),
    "inflate": partial(elementwise, partial(kernels.inflate, factor=0.999)),
    "anomaly_products": products,
    "transform": transform,
    "etkf": partial(analysis, kernels.etkf, np.float64),
    "etkf, float32": partial(analysis, kernels.etkf, np.float32),
    "enkf": partial(analysis, partial(kernels.enkf, rng=0), np.float64),
    **{name: partial(localized, name) for name in ("letkf", "schur_update", "schur_products")},
    "neighbours": neighbours,
    "pod": pod,
    "regression": regression,
    "patch fit": patch_fit,
    "patch tangent": partial(patch_map, "forward", 1),
    "patch adjoint": partial(patch_map, "backward", 1),
    "patch tangent, 40 rows": partial(patch_map, "forward", MEMBERS),
    "harmonics": harmonics,
    "shallow water": shallow_water,
}


def _settings(kind):
    settings = {"members": MEMBERS} if kind._needs_members else {}
    if kind.__name__ in {"EnKS4DVar", "IEnKS", "ISM", "TR4DEnKF"}:
        settings["max_iterations"] = 3
    return settings | ({"localization": pyda.GaspariCohn(10)} if kind is pyda.LETKF else {})


_EXPORTS = {name: getattr(pyda, name) for name in pyda.__all__}
METHODS = {name: _settings(kind) for name, kind in _EXPORTS.items() if hasattr(kind, "_solve")}


def method(name: str, scale: int) -> Call:
    """Return a run over nine times of Lorenz-96 with n = 40 times `scale`."""
    problem = alternate_halves(0, 40 * scale).problem
    return partial(pyda.assimilate, problem, getattr(pyda, name)(**METHODS[name]), rng=0)
