"""Every public kernel, on awkward input, gives NumPy's answer or a clear error."""

import ducc0
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import reference
from awkward import LENGTHS, MEMBERS, arrays, is_single, plain
from pyda import kernels


def seeded(test):
    options = {"derandomize": True, "database": None, "deadline": None, "max_examples": 100}
    return settings(suppress_health_check=list(HealthCheck), **options)(given(st.data())(test))


def check(kernel, expected_of, *arguments, valid=None, precision=None):
    """Require the reference's answer for `valid` input, and for other input a ValueError."""
    copies = [plain(argument) for argument in arguments]
    if valid is not None and not valid(*copies):
        with pytest.raises(ValueError, match=r"\w+(\[[\d, ]+\])? is -?(nan|inf), but"):
            kernel(*arguments)
    else:
        result = kernel(*arguments)
        with np.errstate(all="ignore"):
            expected = np.asarray(expected_of(*copies))
        finite = np.isfinite(expected)
        assert_array_equal(np.isfinite(result), finite, strict=True)
        single = is_single(arguments[0]) if precision is None else precision == "single"
        assert is_single(result) == single
        tolerance = (2e-5 if single else 1e-9) * (1 + np.abs(expected[finite]).max(initial=0))
        assert_allclose(np.asarray(result)[finite], expected[finite], rtol=0, atol=tolerance)
    for argument, copy in zip(arguments, copies, strict=True):
        assert_array_equal(plain(argument), copy)


def finite(*values):
    return all(np.isfinite(value).all() for value in values)


def finite_or_land(ensemble, *others):
    return finite(ensemble[:, ~np.isnan(ensemble).all(axis=0)], *others)


def ensemble(data, members=None):
    return data.draw(arrays(members or data.draw(MEMBERS), data.draw(LENGTHS)))


def observations(data, members, least=0):
    m = data.draw(st.one_of(st.integers(least, 20), st.sampled_from([members, members + 1, 70])))
    return data.draw(arrays(members, m)), data.draw(arrays(m)), data.draw(arrays(m, low=1))


def sparse_weights(data, rows, columns):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    return rng.random((rows, columns)) * (rng.random((rows, columns)) < rng.random((rows, 1)))


@seeded
def test_moments(data):
    check(
        lambda x: np.array(kernels.moments(x)),
        lambda x: [x.mean(axis=0), x.std(axis=0, ddof=1)],
        ensemble(data),
        precision="double",
    )


@seeded
def test_anomalies_and_inflate(data):
    x, factor = ensemble(data), data.draw(st.floats(0, 3))
    check(kernels.anomalies, reference.anomalies, x, valid=finite_or_land)
    check(
        lambda x: kernels.inflate(x, factor),
        lambda x: x.mean(axis=0) + factor * reference.anomalies(x),
        x,
        valid=finite_or_land,
    )


@seeded
def test_anomaly_products(data):
    def expected(a, b=None):
        return reference.anomalies(a) @ reference.anomalies(a if b is None else b).T

    a = ensemble(data)
    b = data.draw(arrays(data.draw(MEMBERS), np.shape(a)[1]))
    check(kernels.anomaly_products, expected, a, precision="double")
    check(kernels.anomaly_products, expected, a, b, precision="double")


@seeded
def test_transform(data):
    x = ensemble(data)
    weights = data.draw(arrays(len(x), len(x)))
    check(kernels.transform, lambda x, w: w @ x, x, weights, valid=finite_or_land)


ANALYSES = {
    "etkf": (kernels.etkf, reference.etkf),
    "enkf": (lambda *a: kernels.enkf(*a, 5), lambda *a: reference.enkf(*a, 5)),
    "etkf_transform": (lambda x, *a: kernels.etkf_transform(*a).apply(x), reference.etkf),
    "enkf_transform": (
        lambda x, *a: (
            kernels.enkf_transform(*a, 5).then(kernels.Transform.identity(len(x))).apply(x)
        ),
        lambda *a: reference.enkf(*a, 5),
    ),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_global_analyses(name):
    kernel, numpy_version = ANALYSES[name]

    def valid(x, predicted, values, variances):
        present = ~np.isnan(values)
        return finite_or_land(x, predicted[:, present], values[present], variances)

    def expected(x, predicted, values, variances):
        kept = ~np.isnan(values)
        return (
            numpy_version(x, predicted[:, kept], values[kept], variances[kept]) if any(kept) else x
        )

    @seeded
    def run(data):
        x = ensemble(data)
        check(kernel, expected, x, *observations(data, len(x)), valid=valid)

    run()


@seeded
def test_letkf(data):
    x = data.draw(arrays(data.draw(MEMBERS), data.draw(st.integers(1, 12))))
    observed = observations(data, len(x))
    weights = sparse_weights(data, np.shape(x)[1], len(observed[1]))
    check(
        lambda *arguments: kernels.letkf(*arguments, csr_array(weights)),
        lambda *arguments: reference.letkf(*arguments, weights),
        x,
        *observed,
        valid=finite_or_land,
    )


@seeded
def test_schur_update_and_products(data):
    x, m = ensemble(data), data.draw(st.integers(1, 20))
    y, u = data.draw(arrays(len(x), m)), data.draw(arrays(len(x), m))
    weights, between = sparse_weights(data, np.shape(x)[1], m), sparse_weights(data, m, m)
    check(
        lambda *arguments: kernels.schur_update(*arguments, csr_array(weights)),
        lambda x, y, u: x + u @ (weights.T * (y.T @ reference.anomalies(x))),
        x,
        y,
        u,
        valid=finite_or_land,
    )
    check(
        lambda y: kernels.schur_products(y, csr_array(between)).toarray(),
        lambda y: between * (y.T @ y),
        y,
        valid=finite,
        precision="double",
    )


@seeded
def test_pod(data):
    def projected(snapshots):
        """Return U Σ Vᵀ's right half, VΣVᵀ, on a probe, since it is free of the modes' signs."""
        modes, values = kernels.pod(snapshots)
        return (modes.T @ (values * modes.sum(axis=1))).astype(modes.dtype)

    def expected(snapshots):
        _, values, modes = np.linalg.svd(snapshots, full_matrices=False)
        return modes.T @ (values * modes.sum(axis=1))

    check(projected, expected, ensemble(data, data.draw(st.integers(1, 20))), valid=finite)


@seeded
def test_lorenz_models(data):
    batch, steps = (
        data.draw(st.sampled_from([(), (0,), (1,), (9,), (70,)])),
        data.draw(st.integers(0, 10)),
    )
    for name, n in ("lorenz96", 3 + data.draw(LENGTHS)), ("lorenz63", 3):
        kernel, numpy_version = getattr(kernels, name), getattr(reference, name)
        check(
            lambda x, f=kernel: f(x, 0.01, steps),
            lambda x, f=numpy_version: f(x, 0.01, steps),
            data.draw(arrays(*batch, n)),
        )


@seeded
def test_spherical_harmonics(data):
    sphere = kernels.SphericalHarmonics(data.draw(st.integers(1, 24)))
    shape = data.draw(st.integers(1, 10)), sphere.lat.size, sphere.lon.size
    grid = {"lmax": sphere.truncation, "geometry": "GL"}

    def filtered(*fields):
        """Return the fields, a scalar or a wind, after ducc0's analysis and synthesis."""
        spin, result = len(fields) - 1, []
        for maps in np.stack(fields[::-1], axis=1)[..., ::-1, :]:
            signs = np.array([-1.0, 1.0][-len(maps) :])[:, None, None]  # colatitude runs south
            series = ducc0.sht.adjoint_synthesis_2d(
                map=signs * maps * sphere.weights[:, None] * 2 * np.pi / shape[2], spin=spin, **grid
            )
            smooth = ducc0.sht.synthesis_2d(
                alm=series, spin=spin, ntheta=shape[1], nphi=shape[2], **grid
            )
            result.append((signs * smooth)[::-1, ::-1])
        return np.swapaxes(result, 0, 1)

    u, v = data.draw(arrays(*shape)), data.draw(arrays(*shape))
    options = {"valid": finite, "precision": "double"}
    check(lambda u: sphere.to_grid(sphere.to_spectral(u))[None], filtered, u, **options)
    check(lambda *uv: np.array(sphere.to_winds(*sphere.from_winds(*uv))), filtered, u, v, **options)
