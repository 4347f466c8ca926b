"""LETKF(spacing=) blends the weights of a lattice of nodes, however it is called."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from pyda.kernels._local import _letkf
from pyda.localization import _lattice
from pyda.localization._cartesian import LayeredPlane

KINDS = ["ring", "channel", "box", "sphere", "pressures", "depths", "layers"]


def case(kind, members=10, n=90, m=60, cov=0.5):
    """Return an ensemble, an observation, a taper and the locations."""
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.uniform(-180, 180, n)
    lat[:4], lon[4:6] = [90, -90, 89.5, -88], [0, -1e-3]
    levels = np.where(rng.random(n) < 0.2, np.nan, rng.uniform(100, 1000, n))
    plane = rng.uniform(-9, 9, (n, 3))
    places, cutoff, height = {
        "ring": (pyda.Cartesian(np.arange(n), period=n), 11, None),
        "channel": (pyda.Cartesian(plane[:, :2], period=[17.3, None]), 6, None),
        "box": (pyda.Cartesian(plane, period=[None, 13, 18]), 6, None),
        "thin": (pyda.Cartesian(plane[:, :2], period=[None, 1.0]), 6, None),
        "sphere": (pyda.Spherical(lat, lon, levels), 5000, None),
        "pressures": (pyda.Spherical(lat, lon, levels), 5000, 1.0),
        "depths": (pyda.Spherical(lat, lon, depth=levels), 5000, 400),
        "layers": (LayeredPlane(plane[:, :2], levels, in_metres=True), 6, 400),
    }[kind]
    taper = pyda.GaspariCohn(cutoff, vertical=height and pyda.GaspariCohn(height))
    observed = rng.integers(n, size=m)
    values = rng.normal(size=n)[observed] + rng.normal(0, cov**0.5, m)
    seen = pyda.Observation(values=values, cov=cov, operator=observed)
    return rng.normal(size=(members, n)), seen, taper, places


def analyze(ensemble, seen, taper, places, share=0.2, **settings):
    method = pyda.LETKF(localization=taper, spacing=share and share * taper.cutoff, **settings)
    return pyda.analyze(ensemble, seen, method, places, rng=0)


def either_side(x, step, period=math.inf):
    """Return the two nodes on one axis, each with its share."""
    if math.isnan(x):
        return [(x, 1.0)]
    step = period / math.ceil(period / step) if period < math.inf else step
    below = math.floor(x / step)
    return [(below * step, below + 1 - x / step), ((below + 1) * step, x / step - below)]


def nodes_around(place, taper, spacing):
    """Yield the nodes round one location, each with its share."""
    level_step = taper.vertical and taper.vertical.cutoff * spacing / taper.cutoff / 2
    levels = either_side(place.log_pressure[0] if level_step else math.nan, level_step)
    if isinstance(place, pyda.Cartesian):
        axes = map(either_side, place.points[0], itertools.repeat(spacing), place.period)
        for *corner, (level, share) in itertools.product(*axes, levels):
            point, shares = zip(*corner, strict=True)
            layered = isinstance(place, LayeredPlane) and LayeredPlane([point], level, True)
            yield layered or pyda.Cartesian([point], place.period), share * math.prod(shares)
        return
    step = math.degrees(spacing / 6371)
    for lat, north in either_side(place.lat[0], step, 90):
        ring = either_side(place.lon[0], step / abs(math.cos(math.radians(lat))), 360)
        for (lon, east), (level, up) in itertools.product(ring, levels):
            where = {"depth": level} if place._in_metres else {"pressure": math.exp(level)}
            yield pyda.Spherical(np.clip(lat, -90, 90), lon, **where), north * east * up


def plain(ensemble, seen, taper, places, spacing):
    """Yang et al. (2009), an entry at a time."""
    where, members = places[seen.operator], len(ensemble)
    anomalies, scale = ensemble - ensemble.mean(axis=0), np.sqrt((members - 1) * seen.cov.variances)
    s = anomalies[:, seen.operator] / scale
    d = (seen.values - ensemble.mean(axis=0)[seen.operator]) / scale

    def weights(place):
        rho = taper(where.distance(place))
        gaps = np.nan_to_num(abs(where.log_pressure - place.log_pressure))
        return rho * taper.vertical(gaps) if taper.vertical else rho

    analysis = ensemble.copy()
    for i in filter(lambda i: weights(places[i]).any(), range(len(places))):
        blend = np.zeros((members, members))
        for node, share in nodes_around(places[i], taper, spacing):
            near = weights(node) * share > 0
            root = np.sqrt(weights(node)[near])
            u, sigma, vt = np.linalg.svd(s[:, near] * root, full_matrices=False)
            shift = u @ (sigma / (1 + sigma**2) * (vt @ (root * d[near])))
            blend += share * (u * (1 / np.hypot(1, sigma) - 1) @ u.T + shift)
        analysis[:, i] += blend @ anomalies[:, i]
    return analysis


@pytest.mark.parametrize("kind", [*KINDS, "thin"])
def test_equals_the_plain_version(kind):
    given = case(kind)
    expected = plain(*given, spacing=0.19 * given[2].cutoff)
    assert_allclose(analyze(*given, share=0.19), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("members", "m"), [(2, 5), (40, 9), (40, 900), (100, 900)])
@pytest.mark.parametrize("cov", [1.0, 1e-2, 1e-3, 1e-8])
def test_few_or_many_observations_however_precise(members, m, cov):
    given = case("ring", members, n=12, m=m, cov=cov)
    assert_allclose(analyze(*given), plain(*given, spacing=2.2), rtol=0, atol=1e-9)


@pytest.mark.parametrize("cov", [1.0, 1e-2, 1e-3, 1e-4])
def test_the_exact_analysis_of_many_observations_equals_an_svd(cov):
    given = case("ring", 40, n=48, m=2000, cov=cov)
    assert_allclose(analyze(*given, share=None), plain(*given, spacing=1.0), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["channel", "sphere", "pressures", "layers"])
@pytest.mark.parametrize(("members", "cov"), [(3, 1.0), (10, 0.01), (70, 0.1), (10, 1e-7)])
def test_the_exact_analysis_is_the_same_when_it_sums_by_place(kind, members, cov, monkeypatch):
    ensemble, seen, taper, places = case(kind, members, n=100, m=600, cov=cov)
    given = ensemble, seen, taper, places[:-1].with_global() if members == 70 else places
    expected = analyze(*given, share=None)
    monkeypatch.setattr(_lattice, "_FEW_PAIRS", 0)
    monkeypatch.setattr(_lattice, "_CROWD", 0)
    found = analyze(*given, share=None)
    assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert (found != expected).any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shared", [0, 2])
def test_tends_to_the_exact_analysis(kind, shared):
    ensemble, seen, taper, places = case(kind)
    given = ensemble, seen, taper, places[: len(places) - shared].with_global(shared)
    exact = analyze(*given, share=None)
    errors = [abs(analyze(*given, share=s) - exact).max() for s in (0.21, 0.0021, 1e-9, 1e-300)]
    assert errors[0] > 1e-3
    assert errors[1] < errors[0] / 1000  # the order is 2
    assert max(errors[2:]) < 1e-9


@pytest.mark.parametrize("taper", [pyda.GaspariCohn, pyda.Boxcar])
def test_the_entries_that_change_are_those_of_the_exact_analysis(taper):
    ensemble, seen, _, places = case("pressures", n=400, m=4)
    ensemble[:, 7], ensemble[:, 8] = 0.1, np.nan  # known, and land
    given = ensemble, seen, taper(5000, vertical=taper(0.5)), places
    exact, blended = analyze(*given, share=None), analyze(*given)
    assert 20 < (exact != ensemble).any(axis=0).sum() < 300
    assert_array_equal((blended != ensemble).any(axis=0), (exact != ensemble).any(axis=0))
    assert_array_equal(blended[:, 7:9], ensemble[:, 7:9])


def test_float32_stays_float32():
    ensemble, *rest = case("pressures")
    single = analyze(ensemble.astype(np.float32), *rest)
    assert single.dtype == np.float32
    assert_allclose(single, analyze(ensemble, *rest), atol=1e-5)


@pytest.mark.parametrize("m", [500, 7000])  # the second has several values at each place
def test_neither_threads_nor_the_groups_of_nodes_change_a_bit(m, monkeypatch):
    given, before = case("sphere", members=24, n=2000, m=m), pyda.get_threads()
    try:
        pyda.set_threads(1)
        expected = analyze(*given)
        pyda.set_threads(3)
        assert_array_equal(analyze(*given), expected)
    finally:
        pyda.set_threads(before)
    monkeypatch.setattr(_letkf, "_NODE_BYTES", 300_000)
    anew = case("sphere", members=24, n=2000, m=m)  # the first locations have kept their groups
    assert_array_equal(analyze(*anew), expected)


@pytest.mark.parametrize("kind", ["ring", "channel", "pressures"])
@pytest.mark.parametrize(("width", "m", "shared"), [(7, 6, 0), (16, 80, 0), (31, 40, 1)])
def test_chunks_give_the_numbers_in_memory(kind, width, m, shared):
    da = pytest.importorskip("dask.array")
    ensemble, seen, taper, places = case(kind, m=m)
    ensemble[:, 20:24] = np.nan
    rest = seen, taper, places[: len(places) - shared].with_global(shared)
    settings = {"inflation": (1.1, pyda.RelaxToPriorSpread(0.5)), "rotate": True}
    lazy = analyze(da.from_array(ensemble, chunks=(-1, width)), *rest, **settings)
    expected = analyze(ensemble, *rest, **settings)
    assert_allclose(lazy.compute(scheduler="synchronous"), expected, rtol=0, atol=1e-11)
    assert np.nanmax(abs(expected - analyze(ensemble, *rest, share=None, **settings))) > 1e-3


def test_a_cycling_filter_is_about_as_accurate_as_the_exact_one():
    model = pyda.models.Lorenz96(n=80)
    start = model(8 + np.sin(np.arange(80.0)), 0, 10)
    times = 0.05 * np.arange(1, 120)
    twin = pyda.experiments.twin(model, start, times, prior_cov=1.0, observation_cov=1.0, rng=0)
    exact = pyda.LETKF(members=12, localization=pyda.GaspariCohn(15), inflation=1.04)
    means = [
        pyda.assimilate(twin.problem, m, rng=0).mean for m in (exact, replace(exact, spacing=3))
    ]
    errors = [np.std(mean - twin.truth) for mean in means]
    assert errors[0] != errors[1] < 1.05 * errors[0]


def test_a_bad_or_coarse_spacing_is_named():
    taper = pyda.GaspariCohn(12)
    for spacing in (0, -1, np.nan, np.inf, "4", True):
        with pytest.raises((ValueError, TypeError), match="spacing"):
            pyda.LETKF(localization=taper, spacing=spacing)
    with pytest.raises(ValueError, match=r"more than half of the taper's cutoff of 12.*about 2\.4"):
        pyda.LETKF(localization=taper, spacing=7)
    with pytest.warns(RuntimeWarning, match="more than a third") as caught:
        pyda.LETKF(localization=taper, spacing=5)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="taper's width"):
        pyda.LETKF(localization=pyda.SOAR(scale=1, cutoff=100), spacing=5)
    ensemble, seen, *_ = case("ring")
    with pytest.raises(ValueError, match="at most 6 axes"):
        analyze(ensemble, seen, taper, pyda.Cartesian(np.ones((90, 7))))


@pytest.mark.parametrize("spacing", [None, 2])
def test_too_many_observations_are_refused_before_the_model_runs(spacing, monkeypatch):
    monkeypatch.setattr("pyda._base._memory.available", lambda: 100e6)
    seen = pyda.Observation(1, np.zeros(200_000), 1.0, operator=np.arange(200_000) % 100)
    problem = pyda.Problem(
        lambda *_: pytest.fail("the model ran"),
        pyda.Gaussian(np.zeros(100), 1.0),
        [seen],
        locations=pyda.Cartesian(range(100)),
    )
    method = pyda.LETKF(members=40, localization=pyda.GaspariCohn(10), spacing=spacing)
    with pytest.raises(MemoryError, match="fewer observations"):
        pyda.assimilate(problem, method)
