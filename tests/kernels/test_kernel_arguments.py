"""The analyses take any layout, and refuse bad input without changing anything."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal


@pytest.fixture(params=[3, 7, 12], ids=["factored", "observation space", "ensemble space"])
def case(request, rng):
    m = request.param
    return rng.normal(size=(10, 1100)), rng.normal(size=(10, m)), rng.normal(size=m), np.ones(m)


def read_only(array):
    return np.frombuffer(array.tobytes()).reshape(array.shape)


def unaligned(array):
    return np.frombuffer(bytearray(b"0" + array.tobytes()), offset=1).reshape(array.shape)


def strided(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


LAYOUTS = [np.asfortranarray, strided, unaligned, swapped, np.ma.array]


@pytest.mark.parametrize("layout", [*LAYOUTS, read_only, np.ndarray.tolist])
def test_the_layout_of_inputs_changes_nothing(analyse, case, layout):
    assert_array_equal(analyse(*map(layout, case)), analyse(*case))


@pytest.mark.parametrize("layout", [*LAYOUTS, np.copy])
def test_out_may_be_the_ensemble(analyse, case, layout):
    ensemble = layout(case[0].copy())
    assert analyse(ensemble, *case[1:], out=ensemble) is ensemble
    assert_array_equal(ensemble, analyse(*case))


@pytest.mark.parametrize("shift", [-1, 0, 1])
def test_out_may_overlap_the_ensemble(analyse, case, shift):
    storage = np.vstack([case[0][:1], case[0], case[0][:1]])
    out = analyse(storage[1:11], *case[1:], out=storage[1 + shift : 11 + shift])
    assert_array_equal(out, analyse(*case))


def test_integers_give_float64_and_float32_stays(analyse, case):
    whole = (10 * case[0]).astype(int)
    expected = analyse(whole.astype(float), *case[1:])
    assert_array_equal(analyse(whole, *case[1:]), expected, strict=True)
    single = whole.astype(np.float32)
    result, rounding = analyse(single, *case[1:]), 1e-6 * np.abs(expected).max()
    assert_allclose(result, expected.astype(np.float32), rtol=0, atol=rounding, strict=True)
    assert_array_equal(analyse(single, *case[1:], out=single), result)


def test_land_and_fill_values_pass_through(analyse, case):
    expected = analyse(*case)
    for array in (case[0], expected):
        array[:, 5], array[:, 600] = np.nan, 9.96921e36
    assert_array_equal(analyse(*case), expected)
    assert_array_equal(analyse(*case, out=case[0]), expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("member", [0, 9])
@pytest.mark.parametrize(("argument", "index"), [(0, 1099), (1, 2)])
def test_a_bad_member_is_named_and_nothing_changes(analyse, case, bad, member, argument, index):
    case[argument][member, index] = bad
    before = case[0].copy()
    message = f"{['ensemble', 'predicted'][argument]}.*member {member} .* index {index}"
    for out in (None, case[0]):
        for cov in (case[3], np.diag(case[3])):
            with pytest.raises(ValueError, match=message):
                analyse(*case[:3], cov, out=out)
    assert_array_equal(case[0], before)


@pytest.mark.parametrize(
    ("argument", "spoil", "message"),
    [
        (0, lambda x: x[0], "ensemble must have shape"),
        (0, lambda x: x[:1], "at least 2 members"),
        (0, lambda x: x[:9], "predicted has 10 members"),
        (0, lambda x: x + np.inf, "member 0"),
        (0, lambda x: np.sign(x) * 1.7e308, "overflow"),
        (1, lambda y: y[:, 1:], "predicted must have shape"),
        (1, lambda y: y * np.nan, "member 0"),
        (1, lambda y: y * 1e200, "overflow"),
        (2, lambda v: v + np.inf, r"values\[0\]"),
        (2, lambda v: v * 0 + 1.7e308, "overflow"),
        (3, lambda _: 0.0, "positive"),
        (3, lambda r: -r, r"cov\[0\]"),
        (3, lambda _: np.nan, "positive"),
        (3, lambda _: 1e-320, "overflow"),
        (3, lambda r: r[1:], "cov must be"),
        (3, lambda r: np.outer(r, r), "not positive definite"),
        (3, lambda r: np.tri(len(r)), "not symmetric"),
    ],
)
def test_bad_input_is_refused(analyse, case, argument, spoil, message):
    arguments = list(case)
    arguments[argument] = spoil(arguments[argument])
    with pytest.raises(ValueError, match=message):
        analyse(*arguments)


def test_float32_overflow_is_an_error(analyse, case):
    ensemble = (1e37 * case[0]).astype(np.float32)
    with pytest.raises(ValueError, match="overflow float32"):
        analyse(ensemble, case[1], case[2] * 1e6, case[3])


@pytest.mark.parametrize(
    "spoil", [np.transpose, np.ndarray.tolist, read_only, lambda x: x.astype(np.float32)]
)
def test_a_bad_out_is_refused(analyse, case, spoil):
    with pytest.raises((TypeError, ValueError), match=r"^out "):
        analyse(*case, out=spoil(case[0]))


def test_an_analysis_in_place_copies_no_large_array(analyse, rng):
    ensemble = rng.normal(size=(40, 20_000))
    tracemalloc.start()
    analyse(ensemble, ensemble, ensemble[0], 1.0, out=ensemble)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ensemble.nbytes / 10
