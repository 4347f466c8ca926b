"""NIST's 27 certified nonlinear regressions, from both starts, against SciPy at its best."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
from numpy import arctan, cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval

import pyda
from pyda.optimize import LevenbergMarquardt, TrustRegion, least_squares

DIGITS = 6
BUDGET = 5000


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def exponentials(b, x):
    return exp(-np.outer(x, b[1::2])) @ b[::2]


def peaks(b, x):
    bumps = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(bumps)


def rational(b, x):
    numerator, denominator = np.array_split(b, 2)
    return polyval(x, numerator) / (1 + x * polyval(x, denominator))


def cycles(b, x):
    waves = ((12, *b[1:3]), b[3:6], b[6:])
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": peaks,
    "Gauss2": peaks,
    "Gauss3": peaks,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": exponentials,
    "Lanczos2": exponentials,
    "Lanczos3": exponentials,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


@dataclass(frozen=True)
class Case:
    name: str
    model: Callable
    predictors: list
    response: np.ndarray
    start: np.ndarray
    certified: np.ndarray
    spread: np.ndarray  # the certified standard deviations
    error: float  # that of the residuals

    def residual(self, b):
        return self.model(b, *self.predictors) - self.response

    def jacobian(self, b):
        """Differentiate by a complex step, which is exact to rounding."""
        return np.transpose([self.residual(b + 1e-100j * e).imag for e in np.eye(len(b))]) * 1e100


def read_cases(path):
    text = path.read_text()
    *starts, certified, spread = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE)).T
    error = float(re.search(r"Residual Standard Deviation: *(\S+)", text)[1])
    response, *predictors = np.loadtxt(path, skiprows=60).T
    if "log[y]" in text:
        response = np.log(response)
    for number, start in enumerate(starts, 1):
        name = f"{path.stem}/{number}"
        yield Case(name, MODELS[path.stem], predictors, response, start, certified, spread, error)


def missed(cases, solve, digits=DIGITS):
    """Name the cases in which some parameter has fewer than so many certified digits."""
    with np.errstate(all="ignore"):
        errors = {case.name: np.abs(solve(case) / case.certified - 1).max() for case in cases}
    return [name for name, error in errors.items() if not error <= 10.0**-digits]


@pytest.fixture(scope="module")
def cases(data_dir):
    found = [case for name in MODELS for case in read_cases(data_dir / "nist" / f"{name}.dat")]
    assert len(found) == 54
    return found


@pytest.fixture(scope="module")
def missed_by_scipy(cases):
    def solver(**settings):
        settings |= {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET}
        return lambda c: scipy.optimize.least_squares(c.residual, c.start, c.jacobian, **settings).x

    solvers = [solver(method=m, x_scale=s) for m in ("trf", "lm") for s in (1.0, "jac")]
    fewest = min((missed(cases, solve) for solve in solvers), key=len)
    assert len(fewest) <= 2, "the models above are suspect if SciPy cannot fit them"
    return fewest


def levenberg_marquardt(_case):
    return LevenbergMarquardt()


def trust_region(case):
    """Start, as SciPy does, from a radius equal to the scaled length of the first iterate."""
    return TrustRegion(radius=np.linalg.norm(case.jacobian(case.start) * case.start))


@pytest.mark.parametrize("make_rule", [levenberg_marquardt, trust_region])
@pytest.mark.slow
def test_as_many_certified_fits_as_scipy(cases, missed_by_scipy, make_rule):
    def solve(case):
        problem = (case.residual, case.jacobian, case.start, make_rule(case))
        return least_squares(*problem, max_iterations=BUDGET, relative_tolerance=1e-18).point.x

    ours = missed(cases, solve)
    assert len(ours) <= len(missed_by_scipy), f"missed {ours}; SciPy missed {missed_by_scipy}"


def calibrated(case, spread, error):
    forward = pyda.models.per_member(lambda b: case.model(b, *case.predictors))
    return pyda.calibrate(forward, pyda.Gaussian(case.start, spread**2), case.response, error**2)


@pytest.fixture(scope="module")
def by_differences(cases):
    """The fewest cases that SciPy misses without derivatives, and the runs that it takes."""
    tight, found = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET}, []
    for settings in {}, tight:
        runs = []

        def solve(case, settings=settings, runs=runs):
            def residual(b):
                runs.append(b)
                return case.residual(b)

            return scipy.optimize.least_squares(residual, case.start, **settings).x

        found.append((len(missed(cases, solve, 4)), len(runs)))
    return min(found)


understated = pytest.mark.filterwarnings("ignore::pyda.MisfitWarning")  # by a cov of 1


@understated
@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "known_error"),
    [(lambda start: 1e4 * start, True), (lambda start: 1e8 * start, False), (lambda _: 1e15, True)],
    ids=["1e4 starts", "1e8 starts, cov 1", "1e15"],
)
def test_calibrate_fits_as_many_as_scipy_in_fewer_runs(cases, by_differences, spread, known_error):
    fits = {c.name: calibrated(c, spread(c.start), c.error if known_error else 1) for c in cases}
    ours = missed(cases, lambda case: fits[case.name].mean, 4)
    assert len(ours) <= by_differences[0], f"missed {ours}"
    assert sum(fit.model_runs for fit in fits.values()) < by_differences[1]
    for case in (case for case in cases if case.name not in ours):
        assert fits[case.name].success
        found = fits[case.name].spread * (1 if known_error else case.error)
        np.testing.assert_allclose(found, case.spread, rtol=0.01, err_msg=case.name)


@understated
@pytest.mark.slow
@pytest.mark.parametrize("known_error", [True, False])
def test_calibrate_finds_a_minimum_that_a_narrower_prior_has_moved(cases, known_error):
    """A spread of 100 starts moves some minima of J in their first digit, so SciPy minimises J."""
    worse = []
    for case in cases:
        spread, error = 100 * case.start, case.error if known_error else 1

        def terms(b, case=case, spread=spread, error=error):
            return np.append(case.residual(b) / error, (b - case.start) / spread)

        fit, tight = calibrated(case, spread, error), dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
        with np.errstate(all="ignore"):
            best = scipy.optimize.least_squares(terms, fit.mean, "cs", x_scale="jac", **tight)
        if np.abs(best.x / fit.mean - 1).max() > 1e-4:
            worse.append(case.name)
    assert worse == []
