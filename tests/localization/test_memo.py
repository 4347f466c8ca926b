"""The geometry that is kept for networks of observations that come again."""

import gc
import pickle
import weakref

import numpy as np
import pytest

import pyda
from pyda.localization import _lattice, _memo
from pyda.localization._node_taper import NodeTaper

TAPER = pyda.GaspariCohn(9)
POINTS = np.indices((30, 30)).reshape(2, -1).T


def made_in(memo, keys, size):
    made = []
    for key in keys:

        def make(report, key=key):
            made.append(key)
            report(size)
            return key.upper()

        assert memo.recall(key, make) == key.upper()
    return "".join(made)


def test_a_value_is_kept_from_its_second_use_if_it_fits():
    assert made_in(_memo.Memo(), "abaabbab", 10) == "abab"
    assert made_in(_memo.Memo(), "aaaa", _memo.ROOM + 1) == "aaaa"


def test_a_long_rota_keeps_its_first_few_until_another_takes_over():
    memo, half = _memo.Memo(), _memo.ROOM // 2
    assert made_in(memo, "abc" * 4, half) == "abcabccc"
    assert made_in(memo, "dddd", half) == "dd"


def analyse(locations, seed, method, first=0):
    rng = np.random.default_rng(seed)
    observed = np.repeat(np.arange(first, len(POINTS), 7), 2)
    seen = pyda.Observation(values=rng.normal(size=observed.size), cov=1.0, operator=observed)
    return pyda.analyze(rng.normal(size=(12, len(POINTS))), seen, method, locations=locations)


@pytest.mark.parametrize(
    "methods",
    [
        [pyda.LETKF(localization=TAPER, spacing=spacing) for spacing in (2, 3)],
        [pyda.En3DVar(localization=pyda.GaspariCohn(cutoff), nodes=True) for cutoff in (9, 12)],
    ],
)
def test_kept_geometry_gives_the_same_bits_and_is_not_worked_out_again(methods, monkeypatch):
    monkeypatch.setattr("pyda.kernels._local._neighbours._PAIRS_PER_CHUNK", 2**9)
    rota = [(method, first) for method in methods for first in (0, 3)]
    expected = [analyse(pyda.Cartesian(POINTS), 2, *turn) for turn in rota]
    locations = pyda.Cartesian(POINTS)
    for seed in (0, 1):
        for turn in rota:
            analyse(locations, seed, *turn)
    monkeypatch.delattr(_lattice, "_groups")
    monkeypatch.delattr(NodeTaper, "blend")
    for turn, analysis in zip(rota, expected, strict=True):
        np.testing.assert_array_equal(analyse(locations, 2, *turn), analysis)


def test_kept_geometry_is_not_pickled_and_goes_with_the_locations():
    locations, method = pyda.Cartesian(POINTS), pyda.En3DVar(localization=TAPER, nodes=True)
    size = len(pickle.dumps(locations))
    for seed in range(3):
        analyse(locations, seed, method)
    assert len(pickle.dumps(locations)) == size
    memo = weakref.ref(locations._memo)
    assert memo()._kept
    del locations
    gc.collect()
    assert memo() is None
