"""libpyda's models and POD equal Python's, and refuse bad input."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from libpyda import call
from pyda import kernels
from pyda.models import ShallowWater, williamson

LORENZ = {"dt": 0.01, "steps": 20, "forcing": 7.0, "sigma": 9.0, "rho": 27.0, "beta": 2.5}


def advance(name, initial, **arguments):
    states = initial.copy()
    members, n = states.shape
    arguments = {"members": members, "n": n, "states": states} | arguments
    status = call(f"{name}_advance", **arguments)
    if status != "SUCCESS":
        assert_array_equal(states, initial)
    return status, states


@pytest.mark.parametrize("n", [3, 4, 40, 3000])
def test_lorenz(n):
    initial = np.random.default_rng(0).normal(2, 3, (11, n))
    if n == 3:
        name, expected = "lorenz63", kernels.lorenz63(initial, 0.01, 20, 9.0, 27.0, 2.5)
    else:
        name, expected = "lorenz96", kernels.lorenz96(initial, 0.01, 20, 7.0)
        assert advance(name, initial, **LORENZ, n=3)[0] == "BAD_SIZE"
    assert_allclose(advance(name, initial, **LORENZ)[1], expected, rtol=0, atol=1e-12)
    assert_array_equal(advance(name, initial, **LORENZ | {"steps": 0})[1], initial)
    for changes, status in [
        ({"members": 0}, "SUCCESS"),
        ({"steps": -1}, "BAD_PARAMETER"),
        ({"dt": np.nan}, "BAD_PARAMETER"),
        ({"forcing": np.inf, "rho": np.inf}, "BAD_PARAMETER"),
        ({"dt": 5}, "BLOW_UP"),
        ({"states": None}, "NULL_POINTER"),
    ]:
        assert advance(name, initial, **LORENZ | changes)[0] == status
    initial[-1, -1] = np.nan
    assert advance(name, initial, **LORENZ)[0] == "NOT_FINITE"


def pod(snapshots, room, **changes):
    k, n = snapshots.shape
    modes, values, rank = np.ones((room, n)), np.ones(room), np.array([-1])
    a = {"k": k, "n": n, "snapshots": snapshots, "energy": 1, "room": room, "modes": modes}
    status = call("pod_modes", **a | {"singular_values": values, "rank": rank} | changes)
    return status, modes, values, rank[0]


@pytest.mark.parametrize("shape", [(8, 700), (50, 6), (1, 1)])
@pytest.mark.parametrize(("energy", "room"), [(1, 10), (0.7, 10), (1, 2)])
def test_pod(shape, energy, room):
    snapshots = np.random.default_rng(0).normal(size=shape)
    expected_modes, expected_values = (x[:room] for x in kernels.pod(snapshots, energy))
    status, modes, values, rank = pod(snapshots, room, energy=energy)
    assert (status, rank) == ("SUCCESS", len(expected_values))
    assert_allclose(modes[:rank], expected_modes, rtol=0, atol=1e-12)
    assert_allclose(values[:rank], expected_values, rtol=1e-12)
    assert not modes[rank:].any()
    assert not values[rank:].any()


def test_pod_of_nothing_and_of_bad_input():
    assert pod(np.zeros((3, 5)), 3)[::3] == ("SUCCESS", 0)
    assert pod(np.full((3, 5), np.nan), 3)[::3] == ("NOT_FINITE", 0)
    assert pod(np.zeros((0, 5)), 3)[0] == "BAD_SIZE"
    assert pod(np.ones((3, 5)), 3, energy=0)[0] == "BAD_PARAMETER"
    assert pod(np.ones((3, 5)), 3, rank=None)[0] == "NULL_POINTER"


@contextmanager
def shallow_water(status="SUCCESS", **changes):
    model = ctypes.c_void_p(1)
    a = {"truncation": 21, "diffusion": 10800, "orography": None, "relaxed_state": None}
    a |= {"relaxation_time": 0, "model": ctypes.byref(model)}
    assert call("shallow_water_create", **a | changes) == status
    yield model
    call("shallow_water_free", model=model)


def flows(members):
    model, state = williamson(6, truncation=21)
    return state + np.random.default_rng(0).normal(size=(members, model.n))


@pytest.mark.parametrize("truncation", [3, 21, 42, 63, 106])
def test_shallow_water_grid(truncation):
    python = ShallowWater(truncation)
    a = {"truncation": truncation, "nlat": np.array([0]), "nlon": np.array([0]), "dt": np.zeros(1)}
    assert call("shallow_water_resolution", **a) == "SUCCESS"
    assert a["dt"] == python.dt
    lat, lon = np.empty(a["nlat"]), np.empty(a["nlon"])
    assert call("shallow_water_grid", truncation=truncation, lat=lat, lon=lon) == "SUCCESS"
    assert_allclose([*lat, *lon], [*python.lat, *python.lon], rtol=1e-14)
    assert call("shallow_water_resolution", **a | {"dt": None}) == "NULL_POINTER"


@pytest.mark.parametrize("diffusion", [0, 7200])
@pytest.mark.parametrize("forced", [False, True])
def test_shallow_water_equals_python(diffusion, forced):
    initial = flows(5)
    ground = np.random.default_rng(1).uniform(0, 500, (32, 64))
    options = {"orography": ground, "relaxation": (initial[0], 1e5)} if forced else {}
    python = ShallowWater(21, dt=900, diffusion=diffusion or None, **options)
    a = {"orography": ground, "relaxed_state": initial[0], "relaxation_time": 1e5} if forced else {}
    with shallow_water(diffusion=diffusion, **a) as model:
        _, states = advance("shallow_water", initial, model=model, dt=900, steps=8)
    for name, field in python.unpack(python(initial, 0, 7200)).items():
        assert_allclose(python.unpack(states)[name], field, rtol=0, atol=1e-12 * abs(field).max())


def test_shallow_water_refuses_bad_input():
    initial = flows(2)
    for status, changes in [
        ("BAD_SIZE", {"truncation": 2}),
        ("BAD_SIZE", {"truncation": 2048}),
        ("BAD_PARAMETER", {"diffusion": -1}),
        ("BAD_PARAMETER", {"relaxed_state": initial[0]}),
        ("NOT_FINITE", {"orography": np.full((32, 64), np.nan)}),
    ]:
        with shallow_water(status, **changes) as model:
            assert model.value is None
    with shallow_water() as model:
        for status, states, changes in [
            ("NULL_POINTER", initial, {"model": None}),
            ("BAD_SIZE", initial, {"n": 100}),
            ("BAD_PARAMETER", initial, {"dt": 0}),
            ("BLOW_UP", initial, {"dt": 1e5, "steps": 50}),
            ("BLOW_UP", -initial, {}),
            ("NOT_FINITE", initial * np.nan, {}),
            ("SUCCESS", initial[:0], {}),
        ]:
            a = {"model": model, "dt": 900, "steps": 1} | changes
            assert advance("shallow_water", states, **a)[0] == status


def test_threads_share_a_model():
    initial = flows(9)
    ring = np.random.default_rng(0).normal(size=(9, 5000))
    with shallow_water() as model, ThreadPoolExecutor(4) as pool:

        def run(threads):
            a = {"model": model, "dt": 900, "steps": 4, "threads": threads}
            return np.hstack(
                [
                    advance("shallow_water", initial, **a)[1],
                    advance("lorenz96", ring, **LORENZ, threads=threads)[1],
                    pod(ring, 9, threads=threads)[1],
                ]
            )

        expected = run(1)
        assert_array_equal(list(pool.map(run, [1, 2, 3] * 3)), [expected] * 9)
