"""The public checks pass what is right, and each finding catches a planted fault."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import pyda
from pyda.checks import check_covariance, check_model, check_operator
from pyda.models import Lorenz63, Lorenz96

MODEL = Lorenz96(n=12)
STATE = MODEL(np.arange(12.0), 0, 5)
UNITS = np.logspace(-30, 30, 12)
MATRIX = np.eye(12) + 0.5 * np.eye(12, k=1) + 0.5 * np.eye(12, k=-1)
CALLS = itertools.count()


def failures(report):
    return [finding.name for finding in report.failures]


def build(units=1.0, forward=MODEL, tangent=MODEL.tangent, adjoint=MODEL.adjoint):
    def model(x, *span):
        return forward(x / units, *span) * units

    if tangent:
        model.tangent = lambda x, v, *span: tangent(x / units, v / units, *span) * units
    model.adjoint = lambda x, g, *span: adjoint(x / units, g * units, *span) / units
    return model


@pytest.mark.parametrize("seed", range(20))
def test_right_models_pass(seed):
    def linear(x, *_):
        return x @ MATRIX

    def single(x, *span):
        return MODEL(x.astype(np.float32), *span)

    single.tangent, single.adjoint = MODEL.tangent, MODEL.adjoint
    exact = build(1.0, linear, lambda x, v, *_: linear(v), lambda x, g, *_: linear(g))
    for report in (
        check_model(Lorenz63(), [1, 0, 20], 0, 0.3, rng=seed),
        check_model(MODEL, STATE, 0, 2, scale=3, rng=seed),
        check_model(build(UNITS), STATE * UNITS, 0, 0.22, rng=seed),
        check_model(build(UNITS, tangent=None), STATE * UNITS, 0, 0.22, rng=seed),
        check_model(exact, STATE, 0, 1, rng=seed),
        check_model(exact, np.zeros(12), 0, 1, rng=seed),
        check_model(single, STATE, 0, 0.2, rng=seed),
    ):
        assert report, report


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("shape", lambda x, *_: x.T),
        ("finite", lambda x, *_: x * np.nan),
        ("keeps input", lambda x, *_: np.multiply(x, 2, out=x)),
        ("repeatable", lambda x, *_: x + 1e-12 * next(CALLS)),
        ("rows independent", lambda x, *_: x + 1e-4 * x.mean(axis=0)),
        ("rows independent", lambda x, *_: x.squeeze()),
    ],
)
def test_faults_of_a_batch_are_caught(name, function):
    assert failures(check_model(function, STATE, 0, 1, rng=0)) == [f"model {name}"]
    report = check_operator(function, STATE, rng=0)
    assert failures(report) == [f"operator {name}"]
    assert report.failures[0].advice[:20] in str(report)


@pytest.mark.parametrize("units", [1.0, UNITS])
@pytest.mark.parametrize("seed", range(5))
def test_slightly_wrong_derivatives_are_caught_in_any_units(units, seed):
    def found(**parts):
        return failures(check_model(build(units, **parts), STATE * units, 0, 0.2, rng=seed))

    def skewed(function, error):
        return lambda *arguments: function(*arguments) * (1 + error * np.eye(12)[0])

    finer = Lorenz96(n=12, dt=0.025)
    assert found(tangent=finer.tangent, adjoint=finer.adjoint) == ["tangent convergence"]
    assert "tangent convergence" in found(tangent=skewed(MODEL.tangent, 1e-4))
    assert found(adjoint=skewed(MODEL.adjoint, 1e-7)) == ["adjoint identity"]
    assert found(tangent=None, adjoint=skewed(MODEL.adjoint, 1e-2)) == ["adjoint convergence"]


@pytest.mark.parametrize(
    ("jacobian", "expected"),
    [
        (lambda x: 2 * x * np.eye(3, 12), []),
        (lambda x: sparse.csr_array(2 * x * np.eye(3, 12), dtype=np.float32), []),
        (lambda x: 2 * x * np.eye(12), ["jacobian size"]),
        (lambda x: 2.001 * x * np.eye(3, 12), ["jacobian convergence"]),
        (lambda x: np.multiply(x, 2, out=x) * np.eye(3, 12), ["jacobian keeps input"]),
    ],
)
def test_jacobians(jacobian, expected):
    def squares(x):
        return x[:, :3] ** 2

    squares.jacobian = jacobian
    assert failures(check_operator(squares, [0, *STATE[1:]], rng=0)) == expected


@pytest.mark.parametrize("operator", [None, [0, 3], MATRIX[:5], sparse.csr_array(MATRIX)])
def test_other_forms_of_operator_pass(operator):
    assert check_operator(operator, STATE, rng=0)


def test_right_covariances_pass():
    for cov in (
        2.0,
        UNITS,
        MATRIX * UNITS * UNITS[:, None],
        pyda.DenseCovariance(MATRIX * UNITS * UNITS[:, None]),
        pyda.ScalarCovariance(3.0, 2000),
        pyda.LowRankCovariance(np.random.default_rng(0).normal(size=(5, 900)), 0.1),
        pyda.StaticCovariance(pyda.Cartesian(np.arange(600)), 2.0, length_scale=4.0),
    ):
        report = check_covariance(cov, rng=0)
        assert report, report


@pytest.mark.parametrize("n", [12, 800])
@pytest.mark.parametrize(
    ("name", "attribute", "fault"),
    [
        ("variances positive", "_variances", np.zeros),
        ("variances", "_variances", lambda n: np.full(n, 2.0)),
        ("symmetry", "apply", lambda n: lambda v: 4 * v + 0.01 * np.roll(v, 1, -1)),
        ("positivity", "apply", lambda n: lambda v: 4 * v - 8 * v.mean(-1, keepdims=True)),
        ("root squared", "root", lambda n: lambda v: 4 * v),
        ("root transposed", "root", lambda n: lambda v: 2 * v[:, ::-1]),
        ("solve inverts apply", "solve", lambda n: lambda v: v / 2),
        ("solve keeps input", "solve", lambda n: lambda v: np.divide(v, 4, out=v)),
    ],
)
def test_faults_of_a_covariance_are_caught(n, name, attribute, fault):
    cov = pyda.ScalarCovariance(4.0, n)
    setattr(cov, attribute, fault(n))
    assert name in failures(check_covariance(cov, rng=0))


def test_faults_of_a_matrix_are_caught():
    assert failures(check_covariance([[1, 0.5], [0.4, 1]])) == ["symmetry"]
    assert failures(check_covariance([[1, np.nan], [np.nan, 1]])) == ["symmetry"]
    assert failures(check_covariance(np.ones((3, 3)))) == ["positivity"]
    assert failures(check_covariance([1, -1])) == ["variances positive"]


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="state must have shape"):
        check_model(MODEL, MATRIX, 0, 1)
    with pytest.raises(ValueError, match="scale"):
        check_operator(None, STATE, scale=0)
    with pytest.raises(ValueError, match="square"):
        check_covariance(np.ones((2, 3)))


def decay(states, t0, t1):
    return 288 + (states - 288) * np.exp(t0 - t1)


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (lambda *arguments: decay(*arguments).astype("f4").astype(float), 2.0**-15 / 12**0.5),
        (lambda *arguments: decay(*arguments).round(2), 0.01 / 12**0.5),
    ],
)
def test_the_noise_of_a_model_that_hides_its_rounding(model, noise):
    report = check_model(model, [290.0, 291.3, 289.1], 0, 1, scale=1, rng=0)
    assert report
    assert report["model noise"].note
    assert report["model noise"].figure == pytest.approx(noise, rel=0.8)
    shortest = float(report["model steps"].detail.split()[2])
    assert 10 * noise < shortest < 500 * noise


def test_rounding_that_leaves_no_good_step():
    report = check_model(
        lambda *arguments: decay(*arguments).round(), [290.0], 0, 1, scale=1, rng=0
    )
    assert [finding.name for finding in report.failures] == ["model steps"]


def test_how_long_a_model_stays_linear():
    def squared(states, t0, t1):  # whose second-order term, over the first, is t1 / 32
        return states / (1 - states * (t1 - t0) / 32)

    found = check_model(squared, [0.0], 0, 1, scale=1, rng=0)["model stays linear"]
    assert (found.figure, found.note) == (3, True)
    found = check_model(decay, [290.0], 0, 1, scale=1, rng=0)["model stays linear"]
    assert (found.figure, found.note) == (8, False)


def test_whether_a_restart_changes_the_run():
    def euler(states, t0, t1):
        return states * (1 - 0.1 * (t1 - t0))

    found = check_model(euler, [2.0], 0, 1, scale=1, rng=0)["model restart"]
    assert (found.figure, found.note) == (pytest.approx(2 * (0.81 - 0.8)), True)
    assert not check_model(decay, [290.0], 0, 1, scale=1, rng=0)["model restart"].note
