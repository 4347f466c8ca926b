"""The shallow-water model: exact solutions, invariants, another model, and its interface."""

import pickle
import signal

import ducc0
import numpy as np
import pytest
import xarray

import pyda
from pyda import kernels
from pyda.models import ShallowWater, galewsky, per_member, williamson
from pyda.models._shallow_water._model import GRAVITY, RADIUS, ROTATION

HOUR, DAY = 3600.0, 86400.0


def perturbed(model, state, members, wind=2.0, height=20.0):
    """Members that differ in mass, and by unbalanced noise at every resolved scale."""
    noise = np.random.default_rng(0).normal(size=(members, model.n))
    states = state + noise * model.pack(u=wind, v=wind, h=height)
    states += np.arange(members)[:, None] * model.pack(u=0, v=0, h=height)
    return model(states, 0, 1e-6)


def explicit_model(model, state, dt, steps):
    """The advective equations for the gridded wind and depth, by Runge-Kutta steps on ducc0."""
    top = model.truncation
    degree = np.concatenate([np.arange(m, top + 1) for m in range(top + 1)])
    k = np.sqrt(degree * (degree + 1)) / RADIUS
    grid = {"lmax": top, "geometry": "GL"}
    coriolis = 2 * ROTATION * np.sin(np.radians(model.lat))[::-1, None]

    def analyse(*fields):
        return ducc0.sht.analysis_2d(map=np.array(fields), spin=len(fields) - 1, **grid)

    def synthesize(*modes):
        shape = {"ntheta": len(model.lat), "nphi": len(model.lon)}
        return ducc0.sht.synthesis_2d(alm=np.array(modes), spin=len(modes) - 1, **grid, **shape)

    def rate(x):
        south, east, h = x
        q = synthesize(-k * analyse(south, east)[1])[0] + coriolis
        bernoulli = analyse(GRAVITY * h + (south**2 + east**2) / 2)[0]
        gradient, curl = analyse(q * east, -q * south)
        depth = h - model.orography[::-1]
        convergence = k * analyse(depth * south, depth * east)[0]
        return np.concatenate([synthesize(gradient - k * bernoulli, curl), synthesize(convergence)])

    u, v, h = model.unpack(state).values()
    x = np.array([-v, u, h])[:, ::-1]
    for _ in range(steps):
        k1 = rate(x)
        k2 = rate(x + dt / 2 * k1)
        k3 = rate(x + dt / 2 * k2)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3))
    return model.pack(u=x[1, ::-1], v=-x[0, ::-1], h=x[2, ::-1])


@pytest.mark.parametrize("diffusion", [None, HOUR])
def test_balanced_solid_rotation_is_steady(diffusion):
    model, state = williamson(2, diffusion=diffusion)
    np.testing.assert_allclose(model(state, 0, 5 * DAY), state, rtol=0, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"diffusion": None}])
@pytest.mark.parametrize("case", [5, 6])
@pytest.mark.slow
def test_mass_and_energy_are_kept_for_two_weeks(case, settings):
    model, state = williamson(case, **settings)
    final = model(state, 0, 14 * DAY)
    assert model.mass(final) == pytest.approx(model.mass(state), rel=1e-13)
    assert model.energy(final) == pytest.approx(model.energy(state), rel=1e-3)


def test_the_rossby_haurwitz_wave_starts_without_divergence_or_its_tendency():
    model, state = williamson(6, diffusion=None)
    u, v, _ = model.unpack(model(state, 0, 0.01)).values()
    vorticity, divergence = model.harmonics.from_winds(u, v)
    assert np.abs(divergence).max() < 1e-11 * np.abs(vorticity).max()


def test_agrees_with_an_explicit_model_on_other_transforms():
    model, state = williamson(5, truncation=21, dt=60, diffusion=None)
    state = perturbed(model, state, 1)[0]
    expected = explicit_model(model, state, 30, 240)
    assert np.abs(expected - state).max() > 10
    np.testing.assert_allclose(model(state, 0, 2 * HOUR), expected, rtol=0, atol=1e-4)


def test_the_time_scheme_has_order_four():
    model, state = williamson(6, truncation=21)
    settings = {"relaxation": (state, DAY), "diffusion": HOUR}
    state = perturbed(model, state, 1)
    *runs, exact = (ShallowWater(21, dt, **settings)(state, 0, 6 * HOUR) for dt in (600, 300, 30))
    coarse, fine = (np.linalg.norm(run - exact) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.15)


def test_galewskys_jet_rolls_up_by_day_six():
    model, state = galewsky()
    early, late = (model.unpack(model(state, 0, day * DAY))["v"] for day in (1, 6))
    assert np.abs(early).max() < 5
    assert np.abs(late).max() > 30


@pytest.mark.slow
@pytest.mark.parametrize("truncation", [10, 21, 31, 42, 63, 85, 106])
@pytest.mark.parametrize("flow", [galewsky, lambda **settings: williamson(6, **settings)])
def test_the_default_step_is_stable(flow, truncation):
    model, state = flow(truncation=truncation)
    final = model(perturbed(model, state, 4), 0, 8 * DAY)
    np.testing.assert_allclose(model.energy(final), model.energy(state), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"diffusion": None}])
def test_the_default_step_is_stable_for_real_jets(data_dir, settings):
    model = ShallowWater(**settings)
    with xarray.open_dataset(data_dir / "grids" / "gfs_zuv_20110115.nc") as levels:
        grid = levels.isel(time=0).sel(latitude=model.lat, longitude=model.lon, method="nearest")
        states = model.pack(u=grid["u"].values, v=grid["v"].values, h=grid["gh"].values)
    states = model(states, 0, 1)
    final = model(states, 0, 14 * DAY)
    np.testing.assert_allclose(model.energy(final), model.energy(states), rtol=1e-3)


@pytest.mark.parametrize("truncation", [3, 21, 42, 63, 170])
def test_the_default_step_divides_three_hours(truncation):
    assert 3 * HOUR % ShallowWater(truncation).dt == 0


def test_diffusion_is_the_e_folding_time_of_the_smallest_scale():
    runs = []
    for diffusion in None, HOUR:
        model = ShallowWater(21, dt=60, diffusion=diffusion)
        mode = 1e-3j * ((model.harmonics.degrees == 21) & (model.harmonics.orders == 21))
        u, v = model.harmonics.to_winds(mode, 0 * mode)
        runs.append(model.unpack(model(model.pack(u=u, v=v, h=5000), 0, HOUR))["v"].std())
    assert runs[1] / runs[0] == pytest.approx(np.exp(-1), rel=1e-3)


def test_relaxation_reaches_a_steady_target_and_keeps_mass():
    _, target = williamson(2, truncation=21)
    model = ShallowWater(21, relaxation=(target, 6 * HOUR))
    final = model(model.pack(u=0, v=0, h=model.mass(target) + 100), 0, 8 * DAY)
    np.testing.assert_allclose(final, target + model.pack(u=0, v=0, h=100), rtol=0, atol=1e-6)


def test_a_lake_at_rest_over_mountains_stays_at_rest():
    model, _ = williamson(5, truncation=21)
    rest = model.pack(u=0, v=0, h=4000)
    np.testing.assert_allclose(model(rest, 0, DAY), rest, rtol=0, atol=1e-9)


def test_a_restart_changes_nothing_even_before_a_short_step():
    model, state = williamson(5, truncation=21)
    end = 7.3 * model.dt
    restarted = model(model(state, 0, 3 * model.dt), 3 * model.dt, end)
    np.testing.assert_allclose(restarted, model(state, 0, end), rtol=0, atol=1e-9)


def test_bits_depend_on_neither_threads_nor_batch_nor_pickling():
    model, state = williamson(5, truncation=21)
    states, before = perturbed(model, state, 11), kernels.get_threads()
    together = model(states, 0, DAY)
    try:
        for threads in 1, 3:
            kernels.set_threads(threads)
            np.testing.assert_array_equal(model(states, 0, DAY), together)
    finally:
        kernels.set_threads(before)
    np.testing.assert_array_equal([model(row, 0, DAY) for row in states], together)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model))(states, 0, DAY), together)


def test_input_is_kept_and_precision_follows_it():
    model, state = williamson(6, truncation=10)
    state.flags.writeable = False
    assert model(state.astype(np.float32), 0, HOUR).dtype == np.float32
    assert model(np.empty((0, model.n)), 0, HOUR).shape == (0, model.n)
    assert not np.shares_memory(model(state, 5, 5), state)


def test_fields_and_locations_share_the_order_of_a_state():
    model = ShallowWater(10)
    state = model.pack(u=1, v=model.lat[:, None], h=model.lon)
    u, v, h = np.split(state, 3)
    assert (u == 1).all()
    np.testing.assert_array_equal(model.locations.lat, np.tile(v, 3))
    np.testing.assert_array_equal(model.locations.lon, np.tile(h, 3))
    np.testing.assert_array_equal(model.pack(**model.unpack(state)), state)
    assert model.area_weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("adapt", [lambda model: model, per_member])
def test_a_blow_up_names_its_member_and_time(adapt):
    model, state = williamson(6, truncation=21)
    states = perturbed(model, state, 7)
    states[5] *= model.pack(u=8, v=8, h=1)
    observation = pyda.Observation(time=9 * DAY, values=[0.0], cov=1.0, operator=[0])
    problem = pyda.Problem(adapt(model), states, [observation], start=DAY)
    with pytest.raises(pyda.ModelError, match="blew up") as caught:
        pyda.assimilate(problem, pyda.ETKF())
    assert caught.value.member == 5
    assert DAY < caught.value.time < 3 * DAY
    model(states, DAY, caught.value.time - model.dt)


@pytest.mark.parametrize(("h", "message"), [(np.nan, "not finite"), (-1, "depth")])
def test_an_unusable_member_is_named(h, message):
    model = ShallowWater(10)
    with pytest.raises(pyda.ModelError, match=f"member 1 .* {message}"):
        model(model.pack(u=0, v=0, h=[[[100]], [[h]]]), 0, HOUR)


def test_a_signal_interrupts_an_endless_run():
    model, state = williamson(2, truncation=21)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
    try:
        with pytest.raises(KeyboardInterrupt):
            model(state, 0, 1e9 * DAY)
    finally:
        signal.signal(signal.SIGVTALRM, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ShallowWater(2), "truncation"),
        (lambda: ShallowWater(10, dt=0), "dt"),
        (lambda: ShallowWater(10, diffusion=-1), "diffusion"),
        (lambda: ShallowWater(10, orography=np.zeros((3, 3))), "orography"),
        (lambda: ShallowWater(10, relaxation=DAY), "relaxation"),
        (lambda: ShallowWater(10, relaxation=([0.0], DAY)), "relaxation"),
        (lambda: ShallowWater(10)(np.zeros(5), 0, 1), "states"),
        (lambda: ShallowWater(10).pack(u=0, v=0, h=np.zeros(5)), "broadcast"),
        (lambda: williamson(3), "case"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
