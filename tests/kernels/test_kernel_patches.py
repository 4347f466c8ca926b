import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

import reference
from pyda import kernels
from pyda.kernels._local._patches import Cells, Fit, Members, PatchMap, Weights

RIDGE = 0.01
# Members, inputs, outputs, cells, nodes and rows: around the edges of tiles, groups and blocks.
SIZES = [
    (1, 1, 1, 1, 1, 1),
    (3, 17, 5, 30, 2, 2),
    (8, 200, 333, 2, 5, 4),
    (13, 130, 70, 21, 7, 7),
    (40, 900, 410, 37, 13, 21),
    (67, 300, 300, 9, 4, 9),
    (270, 150, 40, 5, 3, 5),
]


def case(rng, members, n, m, cells, nodes, rows):
    """Draw a map with empty cells, nodes without weights and entries whose members are all zero."""

    def side(size):
        x = rng.standard_normal((members, size), np.float32).astype(float)
        x[:, 3::7] = 0
        cell = rng.choice(np.flatnonzero(np.arange(cells) % 5 != 2), size)
        weights = rng.random((nodes, cells)) * (rng.random((nodes, cells)) < 0.5)
        weights[0, 0], weights[1::4] = 1, 0
        return x, cell, weights

    (x, x_cell, weights), (y, y_cell, blending) = side(n), side(m)
    return SimpleNamespace(
        inputs=(x, x_cell, weights),
        outputs=(y, y_cell, np.roll(blending, nodes // 2, axis=0)),
        entry_weights=rng.random(n) * (np.arange(n) % 11 != 5),
        v=rng.standard_normal((rows, n)),
        w=rng.standard_normal((rows, m)),
        g=rng.standard_normal((nodes, rows, members)),
    )


def packed(x, cell, weights):
    return Members(Cells(cell, weights.shape[1]), x), Weights(csr_array(weights))


def fitted(c):
    return Fit(*packed(*c.inputs), c.entry_weights, RIDGE)


def mapped(c):
    return PatchMap(fitted(c), *packed(*c.outputs))


def assert_close(actual, expected, tolerance):
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


@pytest.fixture(params=SIZES, ids=str)
def c(request, rng):
    return case(rng, *request.param)


@pytest.fixture
def small(rng):
    return case(rng, *SIZES[3])


def test_gather_and_blend_equal_numpy(c):
    members, prepared = packed(*c.inputs)
    for weights in prepared, csr_array(c.inputs[2]):
        assert_close(members.gather(weights, c.v), reference.patch_gather(*c.inputs, c.v), 1e-13)
        assert_close(members.blend(weights, c.g), reference.patch_blend(*c.inputs, c.g), 1e-13)


def test_the_fit_equals_numpy_to_float32(c):
    inverses = reference.patch_inverses(*c.inputs, c.entry_weights, RIDGE)
    for solved, g, inverse in zip(fitted(c).solve(c.g), c.g, inverses, strict=True):
        assert_close(solved, g @ inverse, 1e-6)


def test_the_map_is_its_three_steps(c):
    g = reference.patch_gather(*c.inputs, c.entry_weights * c.v)
    expected = reference.patch_blend(*c.outputs, fitted(c).solve(g))
    assert_close(mapped(c).forward(c.v), expected, 1e-11)


def test_backward_is_the_transpose(c):
    tangent = mapped(c)
    forward = tangent.forward(c.v)
    difference = c.w @ forward.T - tangent.backward(c.w) @ c.v.T
    assert np.abs(difference).max() <= 1e-13 * np.linalg.norm(c.w) * np.linalg.norm(forward)


def test_a_row_has_the_same_bits_alone(c):
    tangent = mapped(c)
    for product, rows in (tangent.forward, c.v), (tangent.backward, c.w):
        assert np.array_equal(product(rows), [product(row[None])[0] for row in rows])


@pytest.mark.usefixtures("restore_threads")
def test_threads_do_not_change_the_bits(rng):
    c = case(rng, 44, 20_000, 15_000, 300, 150, 9)
    results = []
    for threads in 1, 2, 3:
        kernels.set_threads(threads)
        tangent = mapped(c)
        results.append(np.hstack([tangent.forward(c.v), tangent.backward(c.w)]))
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])


def test_units_far_beyond_float32_change_nothing(small, rng):
    expected = mapped(small).forward(small.v)
    before, after = (2.0 ** rng.integers(-450, 450, x.shape[1]) for x in (small.v, small.w))
    small.inputs[0][...] *= before
    small.outputs[0][...] *= after
    small.entry_weights /= before**2
    assert np.array_equal(mapped(small).forward(small.v * before) / after, expected)


def test_members_are_rounded_entry_by_entry(rng):
    x = rng.standard_normal((5, 4)) * [1e-310, 1e-100, 1, 1e307]
    members, weights = packed(x, np.arange(4), np.ones((1, 4)))
    assert np.allclose(members.blend(weights, np.eye(5)[None]), x, rtol=1e-7, atol=0)


@pytest.mark.parametrize(("n", "m", "rows"), [(0, 6, 2), (6, 0, 2), (6, 5, 0)])
def test_no_entries_or_no_rows_give_zeros(rng, n, m, rows):
    c = case(rng, 4, n, m, 3, 2, rows)
    assert np.array_equal(mapped(c).forward(c.v), np.zeros((rows, m)))
    assert np.array_equal(mapped(c).backward(c.w), np.zeros((rows, n)))


def test_no_weights_give_zeros(small):
    small.inputs[2][...] = 0
    assert not mapped(small).forward(small.v).any()
    assert not mapped(small).backward(small.w).any()


def test_any_layout_of_rows_and_a_pickled_map_give_the_same(small):
    tangent = mapped(small)
    expected = tangent.forward(small.v)
    copy = pickle.loads(pickle.dumps(tangent))
    assert np.array_equal(copy.forward(np.asfortranarray(small.v)), expected)


def test_the_fit_holds_no_gram_matrix_for_every_cell(rng):
    c = case(rng, 128, 1000, 1, 400, 8, 1)
    arguments = packed(*c.inputs)
    tracemalloc.start()
    try:
        Fit(*arguments, c.entry_weights, RIDGE)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 400 * 128**2 * 8 / 10


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_is_named(small, bad):
    tangent, fit = mapped(small), fitted(small)
    small.v[2], small.g[:, 1], small.inputs[0][4, 9] = bad, bad, bad
    for name, call in [
        ("rows", lambda: tangent.forward(small.v)),
        ("vectors", lambda: fit.inputs.gather(fit.weights, small.v)),
        ("coefficients", lambda: fit.inputs.blend(fit.weights, small.g)),
        ("g", lambda: fit.solve(small.g)),
        ("rows", lambda: packed(*small.inputs)),
        ("weights", lambda: Weights(csr_array([[bad]]))),
    ]:
        with pytest.raises(ValueError, match=rf"^{name}\b.*finite"):
            call()


def test_overflow_and_underflow_are_reported(small):
    small.outputs[0][...] *= 1e200
    with pytest.raises(ValueError, match="overflows"):
        mapped(small).forward(1e200 * small.v)
    x, *rest = small.inputs
    for scale, message in (1e200, "overflows"), (1e-200, "underflows"):
        with pytest.raises(ValueError, match=message):
            Fit(*packed(scale * x, *rest), small.entry_weights, RIDGE)


def test_bad_arguments_are_named(small):
    fit, (outputs, blending) = fitted(small), packed(*small.outputs)
    inputs, weights, entry_weights = fit.inputs, fit.weights, small.entry_weights
    for name, call in [
        ("cell_of_entry", lambda: Cells([0, 3], 3)),
        ("cell_of_entry", lambda: Cells([-1], 3)),
        ("cell_of_entry", lambda: Cells([0.5], 3)),
        ("rows", lambda: Members(inputs.cells, small.w)),
        ("weights", lambda: inputs.gather(csr_array(np.ones((2, 2))), small.v)),
        ("coefficients", lambda: inputs.blend(weights, small.g[1:])),
        ("weights", lambda: Fit(inputs, csr_array(-small.inputs[2]), entry_weights, RIDGE)),
        ("entry_weights", lambda: Fit(inputs, weights, -entry_weights, RIDGE)),
        ("entry_weights", lambda: Fit(inputs, weights, entry_weights[1:], RIDGE)),
        ("ridge", lambda: Fit(inputs, weights, entry_weights, 0)),
        ("outputs", lambda: PatchMap(fit, Members(outputs.cells, small.w), blending)),
        ("blending", lambda: PatchMap(fit, outputs, csr_array(small.outputs[2][1:]))),
        ("rows", lambda: PatchMap(fit, outputs, blending).backward(small.v)),
    ]:
        with pytest.raises(ValueError, match=rf"^{name}\b"):
            call()
