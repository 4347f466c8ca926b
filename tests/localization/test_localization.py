"""Locations, tapers and localized analyses, against brute force and PDAF."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyda import kernels
from pyda.localization import (
    SOAR,
    Boxcar,
    Cartesian,
    GaspariCohn,
    InverseQuadratic,
    Localizer,
    Locations,
    Spherical,
)

DEGREE = 6371 * np.pi / 180


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def grid(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def all_distances(a, b):
    return np.array([a[i].distance(b) for i in range(len(a))]).reshape(len(a), len(b))


def dense_weights(taper, a, b):
    weights = taper(all_distances(a, b))
    if taper.vertical is not None:
        gaps = np.abs(a.log_pressure[:, None] - b.log_pressure)
        weights *= taper.vertical(np.nan_to_num(gaps))
    return weights


def globe(rng, n):
    pressure = rng.choice([np.nan, 850, 500, 200], n)
    return Spherical(rng.choice(np.arange(-90, 91, 15), n), 30 * rng.integers(-12, 24, n), pressure)


SPACES = {
    "line": lambda rng, n: Cartesian(rng.uniform(-9, 9, n)),
    "ring": lambda rng, n: Cartesian(rng.uniform(-30, 30, n), 7),
    "channel": lambda rng, n: Cartesian(rng.integers(-20, 20, (n, 2)), [11, None]),
    "box": lambda rng, n: Cartesian(rng.normal(0, 3, (n, 4)), [None, 3, 9, np.inf]),
    "clusters": lambda rng, n: Cartesian(rng.integers(0, 2, (n, 2)) * 2.5),
    "globe": globe,
}


@pytest.mark.parametrize("m", [0, 1, 32, 33, 700])
@pytest.mark.parametrize("radius", [0, 3, np.inf])
@pytest.mark.parametrize("space", SPACES)
def test_neighbours_are_those_of_brute_force(rng, space, radius, m):
    a, b = SPACES[space](rng, 400), SPACES[space](rng, m)
    radius *= 1000 if space == "globe" else 1
    found, covered = np.full((len(a), m), -1.0), []
    for rows, indptr, indices, distances in a.neighbours(b, radius):
        found[rows.repeat(np.diff(indptr)), indices] = distances
        assert len(indices) == np.count_nonzero(found[rows] >= 0)
        covered += list(rows)
    assert covered == list(range(len(a)))
    true = all_distances(a, b)
    assert_allclose(found, np.where(true <= radius, true, -1), rtol=1e-7)


def test_chunks_stay_small_when_points_cluster_and_do_not_depend_on_threads(rng):
    a = Cartesian(rng.permutation(np.r_[np.zeros(300), np.arange(9, 20_000)]))
    b = Cartesian(np.zeros(5000))
    before, sizes = kernels.get_threads(), []
    try:
        for threads in (1, 3):
            kernels.set_threads(threads)
            sizes.append([(len(c.rows), len(c.indices)) for c in a.neighbours(b, 1)])
    finally:
        kernels.set_threads(before)
    assert sizes[0] == sizes[1]
    assert np.sum(sizes[0], axis=0).tolist() == [len(a), 300 * 5000]
    assert np.max(sizes[0]) <= 2**18


@pytest.mark.parametrize(
    ("a", "b", "degrees"),
    [
        ((10, -1), (10, 359), 0),
        ((0, 359), (0, 1), 2),
        ((0, 179), (0, -179), 2),
        ((90, 17), (90, -100), 0),
        ((89, 0), (89, 180), 2),
        ((-90, 33), (-80, 250), 10),
        ((30, 20), (-30, 200), 180),
        ((0, -1e-20), (0, 0), 0),
    ],
)
def test_great_circles_cross_meridians_and_poles(a, b, degrees):
    a, b = Spherical(*a), Spherical(*b)
    assert_allclose(a.distance(b), degrees * DEGREE, rtol=1e-12)
    assert (a == b) == (degrees == 0)
    assert Boxcar(max(degrees, 1e-9) * DEGREE).weights(a, b).sum() == 1


def test_periodic_axes_wrap_and_open_ones_do_not():
    points = Cartesian([[-1, -1], [29, 29], [-1e-20, -0.0]], period=[10, None])
    assert_array_equal(points.points, [[9, -1], [9, 29], [0, 0]])
    assert_array_equal(points.period, [10, np.inf])
    assert_allclose(points.distance(points[2]), np.hypot([1, 1, 0], [1, 29, 0]))


@pytest.mark.parametrize("space", SPACES)
def test_locations_split_join_pickle_and_share_sites(rng, space):
    whole = SPACES[space](rng, 50)[rng.integers(0, 50, 200)]
    assert Locations.concatenate([whole[:7], whole[[]], whole[np.arange(200) >= 7]]) == whole
    assert pickle.loads(pickle.dumps(whole)) == whole
    sites, inverse = whole.sites()
    assert sites[inverse] == whole
    assert len(set(sites)) == len(sites)
    assert np.isnan(whole.horizontal().log_pressure).all()


def test_locations_are_immutable():
    points = np.zeros(3)
    locations = Cartesian(points)
    points[0] = 1
    assert not locations.points.any()
    with pytest.raises(ValueError, match="read-only"):
        locations.points[0] = 1


def test_gaspari_cohn_is_the_published_polynomial():
    z = np.linspace(0.01, 2.5, 250)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    assert_allclose(GaspariCohn(6)(3 * z), np.select([z <= 1, z < 2], [inner, outer]), atol=1e-14)


@pytest.mark.parametrize("taper", [GaspariCohn(3), Boxcar(3), SOAR(1, 3)], ids=repr)
def test_tapers_run_from_one_to_nothing(taper):
    assert_array_equal(taper([0, 3.001, np.inf]), [1, 0, 0])
    assert {taper} == {pickle.loads(pickle.dumps(taper))}


def test_the_boxcar_includes_its_edge_on_a_rounded_grid():
    ring = Cartesian(1000 + 0.1 * np.arange(100), period=10)
    assert_array_equal(Boxcar(0.3).weights(ring, ring).sum(axis=1), 7)


def test_tapers_know_when_they_are_global_and_definite():
    assert GaspariCohn(np.inf).is_global
    assert not Boxcar(np.inf, vertical=Boxcar(1)).is_global
    assert not SOAR(1, np.inf).is_global
    assert GaspariCohn(1, vertical=InverseQuadratic()).definite
    assert not GaspariCohn(1, vertical=Boxcar(1)).definite
    assert GaspariCohn(1, vertical=Boxcar(1)).horizontal() == GaspariCohn(1)


CASES = [
    ("ring", GaspariCohn(2)),
    ("channel", Boxcar(5)),
    ("box", SOAR(2, 6)),
    ("line", InverseQuadratic()),
    ("line", GaspariCohn(np.inf)),
    ("globe", GaspariCohn(5000)),
    ("globe", GaspariCohn(5000, vertical=InverseQuadratic())),
    ("globe", Boxcar(np.inf, vertical=GaspariCohn(1))),
]


@pytest.mark.parametrize(("space", "taper"), CASES, ids=repr)
def test_localized_analyses_match_dense_weights(rng, space, taper):
    state, where = SPACES[space](rng, 200), SPACES[space](rng, 60)
    x, (y, u) = rng.normal(5, 1, (2, 12, 200)), rng.standard_normal((2, 12, 60))
    values, variances = rng.standard_normal(60), rng.uniform(0.5, 2, 60)
    localizer, weights = Localizer(taper, state), dense_weights(taper, state, where)
    assert_allclose(taper.weights(state, where).toarray(), weights, atol=1e-12)

    analysis = localizer.letkf(x, y, values, variances, where)
    for i, row in enumerate(weights):
        near = row > 0
        local = kernels.etkf(x[..., i].T, y[:, near], values[near], variances[near] / row[near])
        assert_allclose(analysis[..., i], local.T, atol=1e-11)

    expected = x + u @ (weights.T * (y.T @ (x - x.mean(axis=1, keepdims=True))))
    assert_allclose(localizer.schur_update(x, y, u, where), expected, atol=1e-10)
    expected = dense_weights(taper, where, where) * (y.T @ y)
    assert_allclose(localizer.schur_products(y, where).toarray(), expected, atol=1e-11)


def observe(localizer, ensemble, indices, values, variance=0.25):
    where = localizer.locations[indices]
    return localizer.letkf(ensemble, ensemble[:, indices], values, variance, where)


def test_rolling_a_periodic_problem_rolls_its_answer_in_any_order_of_observations(rng):
    localizer = Localizer(GaspariCohn(9), Cartesian(grid(90, 80), period=[90, 80]))
    ensemble, values = rng.standard_normal((8, 7200)), rng.standard_normal(1800)
    indices, shuffle = rng.choice(7200, 1800, replace=False), rng.permutation(1800)
    moved = np.roll(np.arange(7200).reshape(90, 80), (31, -7), axis=(0, 1)).ravel()
    rolled = observe(
        localizer, ensemble[:, moved], np.argsort(moved)[indices[shuffle]], values[shuffle]
    )
    assert_allclose(rolled, observe(localizer, ensemble, indices, values)[:, moved], atol=1e-11)


def test_5000_observations_at_one_spot_act_as_their_mean_and_only_within_the_cutoff(rng):
    localizer = Localizer(GaspariCohn(6), Cartesian(grid(20, 20)))
    ensemble, values = rng.standard_normal((20, 400)), rng.standard_normal(5000)
    analysis = observe(localizer, ensemble, np.full(5000, 210), values, 1.0)
    mean = observe(localizer, ensemble, [210], [values.mean()], 1 / 5000)
    assert_allclose(analysis, mean, atol=1e-10)
    beyond = localizer.locations.distance(localizer.locations[210]) >= 6
    assert_array_equal((analysis == ensemble).all(axis=0), beyond)


def test_a_surface_field_is_updated_under_vertical_localization(rng):
    column = Spherical(45, 10, [500, 100, np.nan])
    localizer = Localizer(GaspariCohn(500, vertical=GaspariCohn(1)), column)
    ensemble = rng.standard_normal((9, 3))
    analysis = observe(localizer, ensemble, [0], [1.0])
    assert_array_equal(analysis[:, 1], ensemble[:, 1])
    assert_allclose(analysis[:, 2], kernels.etkf(ensemble, ensemble[:, :1], [1.0], 0.25)[:, 2])
    assert localizer.schur_products(ensemble[:, 2:], Spherical(45, 10)).shape == (1, 1)


@pytest.mark.parametrize("cutoff", [300, np.inf])
def test_memory_does_not_grow_as_entries_times_observations(rng, cutoff):
    localizer = Localizer(Boxcar(cutoff), Cartesian(np.arange(30_000)))
    ensemble, indices = rng.standard_normal((4, 30_000)), np.arange(0, 30_000, 3)
    tracemalloc.start()
    observe(localizer, ensemble, indices, np.zeros(10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize(
    ("run", "taper", "steps"), [("offline", Boxcar(5), [0]), ("online", GaspariCohn(5), [9, 18])]
)
def test_letkf_matches_pdaf(data_dir, run, taper, steps):
    def fields(pattern):
        paths = sorted((data_dir / "pdaf" / run).glob(pattern))
        return np.array([np.loadtxt(path).ravel() for path in paths])

    localizer, ensemble = Localizer(taper, Cartesian(grid(18, 36))), fields("input/ens_*")
    for step, span in zip(steps, np.diff(steps, prepend=0), strict=True):
        (field,) = fields(f"input/obs_step{step}.txt" if step else "input/obs.txt")
        forecast = kernels.inflate(np.roll(ensemble, 36 * span, axis=1), 0.8**-0.5)
        ensemble = observe(localizer, forecast, field > -999, field[field > -999])
        expected = fields(f"letkf/ens_*_step{step:02}_ana.txt" if step else "letkf/ens_*")
        assert_allclose(ensemble, expected, rtol=0, atol=1e-11)


LINE, MEMBERS = Cartesian([0, 1]), np.eye(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cartesian([[0, 1], [np.nan, 2]]), r"points\[1, 0\] is nan"),
        (lambda: Cartesian([[0, 1]], [1, 0]), r"period\[1\] is 0"),
        (lambda: Cartesian([0, 1], [1, 2]), "period must be"),
        (lambda: Spherical([0, 91], [0, 0]), r"lat\[1\] is 91"),
        (lambda: Spherical([0, 0], [0, 0], [1, 0]), r"pressure\[1\] is 0"),
        (lambda: Spherical([0, 0], [0, 0, 0]), "share a shape"),
        (lambda: Locations.concatenate([LINE, Cartesian([0], 5)]), "one kind and period"),
        (lambda: LINE.neighbours(Spherical(0, 0), 1), "one kind and period"),
        (lambda: LINE.neighbours(Cartesian([[0, 0]]), 1), "one kind and period"),
        (lambda: LINE.neighbours(LINE, np.nan), "radius"),
        (lambda: GaspariCohn(0), "cutoff must be positive"),
        (lambda: Boxcar(np.nan), "cutoff"),
        (lambda: SOAR(-1, 1), "scale"),
        (lambda: Boxcar(1)([-1]), r"distances\[0\]"),
        (lambda: Boxcar(1, vertical=Boxcar(1)).weights(LINE, LINE), "no pressure"),
        (lambda: Localizer(Boxcar(1, vertical=Boxcar(1)), Spherical(0, 0)), "no pressure"),
        (lambda: observe(Localizer(Boxcar(1), LINE), np.eye(3), [0], [0]), "2 locations"),
        (lambda: observe(Localizer(Boxcar(1), LINE), MEMBERS, [0], [np.nan]), r"values\[0\]"),
        (lambda: observe(Localizer(Boxcar(1), LINE), MEMBERS, [0], [0], 0), "variance"),
        (lambda: observe(Localizer(Boxcar(1), LINE), MEMBERS, [0], [1e200]), "overflows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_importing_does_not_load_the_sparse_or_spatial_parts_of_scipy():
    code = (
        "import sys, scipy.linalg; before = set(sys.modules); import pyda.localization;"
        "assert not {'scipy.sparse', 'scipy.spatial'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
