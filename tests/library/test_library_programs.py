"""Programs build against the installed libpyda through pkg-config, and match Python."""

import os
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyda
from libpyda import DECLARED, FILE, LIBRARY, STATUS, build_and_run, pkg_config, run
from pyda import kernels
from pyda.localization import Localizer

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples" / "library"
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
FORTRAN = [*shlex.split(os.environ.get("FC", "gfortran")), "-std=f2018", "-fcheck=bounds", *STRICT]
C = [*shlex.split(os.environ.get("CC", "cc")), "-std=c99", *STRICT]
CXX = [*shlex.split(os.environ.get("CXX", "c++")), *STRICT, "-x", "c++"]


def filter_in_python(members, analyse):
    """Return the error and spread of each cycle, and the last mean."""
    seed = 1

    def normals():
        nonlocal seed
        draws = np.full(40, -6.0)
        for k in range(12 * 40):
            seed = 48271 * seed % 2147483647
            draws[k // 12] += seed / 2147483647
        return draws

    truth = 2 + 3 * normals()
    mean = truth + normals()
    ensemble, scores = mean + [normals() for _ in range(members)], []
    for _ in range(20):
        truth = kernels.lorenz96(truth, 0.05, 1)
        ensemble = kernels.inflate(kernels.lorenz96(ensemble, 0.05, 1), 1.05)
        ensemble = analyse(ensemble, ensemble, truth + 0.5 * normals(), 0.25)
        mean, spread = kernels.moments(ensemble)
        scores.append(np.sqrt([np.mean((mean - truth) ** 2), np.mean(spread**2)]))
    return scores, mean


def letkf(*arguments):
    ring = pyda.Cartesian(range(40), period=40)
    return Localizer(pyda.GaspariCohn(8), ring).letkf(*arguments, ring)


@pytest.mark.parametrize(
    ("compiler", "source", "members", "analyse"),
    [
        (FORTRAN, "filter.f90", 10, letkf),
        (C, "filter.c", 40, kernels.etkf),
        (CXX, "filter.c", 40, kernels.etkf),
    ],
    ids=["Fortran", "C", "C++"],
)
def test_example_matches_python(compiler, source, members, analyse, tmp_path):
    output = build_and_run(compiler, EXAMPLES / source, tmp_path)
    *cycles, last = (line.split() for line in output.splitlines())
    scores, mean = filter_in_python(members, analyse)
    assert_allclose(np.array([words[3::2] for words in cycles], float), scores, rtol=0, atol=1e-12)
    assert_allclose(np.array(last[1:], float), mean, rtol=0, atol=1e-12)
    assert scores[-1][0] < 0.3  # well below the observations' error


def test_the_fortran_module(tmp_path):
    """The program makes its own checks, then prints the statuses."""
    lines = build_and_run(FORTRAN, HERE / "conventions.f90", tmp_path).splitlines()
    messages = [LIBRARY.pyda_status_message(code).decode() for code in STATUS.values()]
    assert lines == [f"{code} {text}." for code, text in enumerate(messages)]
    assert len(set(messages)) == len(STATUS)
    for code in (-1, len(STATUS)):
        assert LIBRARY.pyda_status_message(code) == b"unknown status"


def test_only_the_interface_is_exported_and_python_is_not_needed():
    exported = run("nm", "-D", "--defined-only", str(FILE)).split()[2::3]
    plain = {name for name in exported if not name.startswith("__pyda_api_")}
    assert plain == {f"pyda_{name}" for name in DECLARED}
    imported = run("nm", "-D", "--undefined-only", str(FILE))
    assert "dgemm_" in imported
    assert " Py" not in imported
    assert "stop" not in imported
    assert pkg_config("--modversion") == [pyda.__version__]
