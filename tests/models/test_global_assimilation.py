"""The shallow-water model's covariance and operators, and assimilation with real geometry."""

import numpy as np
import pytest
from benchmarks import radiosondes
from numpy.testing import assert_allclose

import pyda
from pyda.experiments._cases import free_run
from pyda.experiments._global import HOUR, area_rms, scattered
from pyda.models import (
    BalancedCovariance,
    ShallowWater,
    Stations,
    WindSpeed,
    from_grid,
    half_networks,
)

MODEL = ShallowWater(truncation=21)
PHI, LAM = np.radians(np.meshgrid(MODEL.lat, MODEL.lon, indexing="ij"))


def smooth(phi, lam):
    """Return a rotation about a tilted axis, and a height of degree 1."""
    u, v = 20 * np.cos(phi) + 10 * np.sin(phi) * np.cos(lam), -10 * np.sin(lam) + 0 * phi
    return {"u": u, "v": v, "h": 5000 + 100 * np.cos(phi) * np.cos(lam)}


def test_fields_on_another_grid_become_a_state():
    lat, lon = np.arange(90, -91, -1.0), np.arange(-180, 180, 1.0)
    fields = smooth(*np.radians(np.meshgrid(lat, lon, indexing="ij")))
    assert_allclose(from_grid(MODEL, lat, lon, **fields), MODEL.pack(**smooth(PHI, LAM)), atol=0.01)
    with pytest.raises(ValueError, match="must cover the globe"):
        from_grid(MODEL, lat[:90], lon, **{name: field[:90] for name, field in fields.items()})


def test_stations_interpolate_each_variable_also_at_the_poles():
    lat, lon = (
        np.append(*pair) for pair in zip(scattered(50, 0), ([90, -90], [30, 0]), strict=True)
    )
    state, exact = MODEL.pack(**smooth(PHI, LAM)), smooth(*np.radians([lat, lon]))
    assert_allclose(Stations(MODEL, lat, lon)(state), np.hstack(list(exact.values())), atol=0.3)
    speed = WindSpeed(MODEL, lat, lon)
    assert_allclose(speed(state), np.hypot(exact["u"], exact["v"]), atol=0.1)
    assert pyda.checks.check_operator(speed, state, rng=0)


def test_opposite_half_networks_cover_the_state_once():
    first, second, third, _ = half_networks(MODEL)
    assert sorted([*first, *third]) == list(range(MODEL.n))
    assert np.intersect1d(first, second).size == MODEL.n / 4


def test_the_balanced_covariance_is_consistent():
    cov = BalancedCovariance(ShallowWater(truncation=10), height_std=20, length_scale=2000)
    root = cov.root(np.eye(cov.rank))
    assert_allclose(cov.root_transpose(np.eye(cov.size)), root.T, atol=1e-10)
    assert_allclose(cov.variances, np.square(root).sum(axis=0))
    assert_allclose(cov.whiten(root), np.eye(cov.rank), atol=1e-9)
    assert_allclose(cov.solve(root) @ root.T, np.eye(cov.rank), atol=1e-9)


def test_balanced_errors_have_their_size_and_scale_and_barely_radiate():
    errors = BalancedCovariance(MODEL, height_std=30, length_scale=1200).sample(400, rng=0)
    assert np.sqrt(np.mean(area_rms(MODEL, errors) ** 2)) == pytest.approx(30, rel=0.03)
    row = MODEL.unpack(errors)["h"][:, 24]
    distance = MODEL.locations[24 * 64].distance(MODEL.locations[24 * 64 + 3])[0]
    correlation = np.mean(row * np.roll(row, 3, axis=1)) / np.mean(row**2)
    assert correlation == pytest.approx(np.exp(-(distance**2) / 2 / 1200**2), abs=0.05)

    fields, rest = MODEL.unpack(errors[:4]), MODEL.pack(u=0, v=0, h=5500)
    unbalanced = MODEL.pack(u=0 * fields["u"], v=0, h=fields["h"])
    changes = [
        area_rms(MODEL, MODEL(rest + e, 0, 2 * HOUR) - rest - e).mean()
        for e in (errors[:4], unbalanced)
    ]
    assert changes[0] < changes[1] / 4


@pytest.mark.slow
@pytest.mark.parametrize("name", list(radiosondes.FIVE_DAYS)[:2])  # the third takes minutes
def test_the_radiosonde_network_halves_the_error_of_a_real_flow(data_dir, name):
    case = radiosondes.experiment(data_dir, cycles=20)
    model = case.problem.model
    assert case.problem.observations[0].values.size == 3 * 415
    result = pyda.assimilate(case.problem, radiosondes.FIVE_DAYS[name], rng=0)
    error = area_rms(model, result.mean[-1] - case.truth[-1])
    assert error < area_rms(model, free_run(case)[-1] - case.truth[-1]) / 2
    assert 0.5 < area_rms(model, result.spread[-1]) / error < 2
