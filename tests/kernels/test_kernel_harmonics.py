import pickle

import ducc0
import numpy as np
import pytest

from pyda import kernels
from pyda.kernels import SphericalHarmonics

# Between them: every radix, and hemispheres that end inside a tile and inside a band.
TRUNCATIONS = [1, 2, 3, 5, 6, 11, 21, 31, 33, 42, 63, 85, 99, 106, 170]


@pytest.fixture(params=TRUNCATIONS)
def sphere(request):
    return SphericalHarmonics(request.param)


def series(rng, sphere, *batch):
    """Return white coefficients of real fields with no mean."""
    real, imaginary = rng.normal(size=(2, *batch, sphere.degrees.size))
    return (real + 1j * imaginary * (sphere.orders > 0)) * (sphere.degrees > 0)


def noise(rng, sphere, *batch):
    return rng.normal(size=(*batch, sphere.lat.size, sphere.lon.size))


def assert_close(actual, expected, tolerance=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def ducc_synthesis(sphere, coefficients, spin):
    grid = {"geometry": "GL", "ntheta": sphere.lat.size, "nphi": sphere.lon.size}
    fields = ducc0.sht.synthesis_2d(alm=coefficients, spin=spin, lmax=sphere.truncation, **grid)
    return fields[:, ::-1]


def ducc_analysis(sphere, fields, spin):
    fields = np.ascontiguousarray(fields[:, ::-1])
    return ducc0.sht.analysis_2d(map=fields, spin=spin, lmax=sphere.truncation, geometry="GL")


@pytest.mark.parametrize(
    ("truncation", "nlon"), [(1, 4), (6, 20), (21, 64), (42, 128), (63, 192), (106, 320)]
)
def test_the_grid_is_gaussian_and_alias_free(truncation, nlon):
    sphere = SphericalHarmonics(truncation)
    nodes, weights = np.polynomial.legendre.leggauss(nlon // 2)
    assert_close(sphere.lon, np.linspace(0, 360, nlon, endpoint=False), 1e-15)
    assert_close(np.sin(np.radians(sphere.lat)), nodes, 1e-15)
    assert_close(sphere.weights, weights)


def test_scalars_make_a_round_trip(rng, sphere):
    coefficients = series(rng, sphere, 5) + (sphere.degrees == 0)
    assert_close(sphere.to_spectral(sphere.to_grid(coefficients)), coefficients, 1e-14)


def test_winds_make_a_round_trip(rng, sphere):
    coefficients = series(rng, sphere, 2, 5)
    assert_close(sphere.from_winds(*sphere.to_winds(*coefficients)), coefficients)


def test_scalars_agree_with_ducc0(rng, sphere):
    coefficients, fields = series(rng, sphere, 1) + 1, noise(rng, sphere, 1)
    assert_close(sphere.to_grid(coefficients), ducc_synthesis(sphere, coefficients, 0))
    assert_close(sphere.to_spectral(fields), ducc_analysis(sphere, fields, 0))


def test_winds_agree_with_ducc0(rng, sphere):
    # Its vectors point south and east, and its series are the gradient's and the curl's.
    scale = -np.sqrt(sphere.degrees * (sphere.degrees + 1))
    coefficients, (u, v) = series(rng, sphere, 2), noise(rng, sphere, 2)
    south, east = ducc_synthesis(sphere, coefficients, 1)
    assert_close(sphere.to_winds(*(scale * coefficients[::-1])), [east, -south])
    expected = scale * ducc_analysis(sphere, np.array([-v, u]), 1)[::-1]
    assert_close(sphere.from_winds(u, v), expected)


def test_the_product_rule_holds_without_aliasing(rng, sphere):
    a, b = series(rng, sphere, 2) + (sphere.degrees == 0)
    laplacian = -sphere.degrees * (sphere.degrees + 1)
    f, g = sphere.to_grid([a, b])
    grad_f, grad_g = (np.array(sphere.to_winds(0 * c, laplacian * c)) for c in (a, b))
    curl, divergence = sphere.from_winds(*(f * grad_g + g * grad_f))
    assert_close(divergence, laplacian * sphere.to_spectral(f * g))
    assert np.abs(curl).max() < 1e-12 * np.abs(divergence).max()


def test_parts_that_no_real_field_has_are_ignored(rng):
    sphere = SphericalHarmonics(10)
    clean = series(rng, sphere, 2)
    dirty = clean + 1j * (sphere.orders == 0)
    np.testing.assert_array_equal(sphere.to_grid(dirty), sphere.to_grid(clean))
    dirty += sphere.degrees == 0
    np.testing.assert_array_equal(sphere.to_winds(*dirty), sphere.to_winds(*clean))


@pytest.mark.usefixtures("restore_threads")
@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("method", ["to_grid", "to_spectral", "to_winds", "from_winds"])
def test_bits_depend_on_neither_the_batch_nor_the_threads(rng, method, threads):
    sphere = SphericalHarmonics(65)
    draw = series if method in ("to_grid", "to_winds") else noise
    arguments = draw(rng, sphere, 2 if "winds" in method else 1, 11)
    transform = getattr(sphere, method)
    alone = [transform(*arguments[:, field]) for field in range(11)]
    kernels.set_threads(threads)
    np.testing.assert_array_equal(transform(*arguments), np.stack(alone, len(arguments) - 1))


def test_any_layout_and_any_leading_axes_work(rng):
    sphere = SphericalHarmonics(5)
    coefficients = series(rng, sphere, 2, 3)
    fields = sphere.to_grid(coefficients)
    assert fields.shape == (2, 3, 8, 16)
    assert_close(sphere.to_grid(np.asfortranarray(coefficients)), fields, 0)
    assert_close(sphere.to_grid(coefficients.tolist()), fields, 0)
    assert_close(sphere.to_grid(coefficients.real), sphere.to_grid(coefficients.real + 0j), 0)
    assert_close(sphere.to_spectral(fields.astype(np.float32)[::-1]), coefficients[::-1], 1e-6)
    assert sphere.to_spectral(fields[:0]).shape == (0, 3, 21)


def test_a_pickle_leaves_the_tables_behind():
    sphere = SphericalHarmonics(42)
    assert len(pickle.dumps(sphere)) < 200
    assert pickle.loads(pickle.dumps(sphere))._tables is sphere._tables


@pytest.mark.parametrize(
    ("truncation", "error"), [(0, ValueError), (2**32 + 5, ValueError), (4.0, TypeError)]
)
def test_a_bad_truncation_is_named(truncation, error):
    with pytest.raises(error, match="truncation must be"):
        SphericalHarmonics(truncation)


def test_bad_arguments_are_named():
    sphere, grid = SphericalHarmonics(5), np.zeros((3, 8, 16))
    with pytest.raises(ValueError, match=r"fields must have shape \(..., 8, 16\) at T5"):
        sphere.to_spectral(grid.T)
    with pytest.raises(ValueError, match=r"coefficients must have shape \(..., 21\)"):
        sphere.to_grid(1j)
    with pytest.raises(ValueError, match="u and v must have one shape"):
        sphere.from_winds(grid, grid[0])
    with pytest.raises(TypeError, match="fields"):
        sphere.to_spectral(grid + 1j)
    with pytest.raises(ValueError, match="overflows"):
        sphere.to_grid(np.full(21, 1e308))


@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked])
def test_an_entry_that_is_not_finite_is_located(bad):
    sphere = SphericalHarmonics(5)
    v, coefficients = np.ma.zeros((6, 8, 16)), np.ma.zeros((6, 21), complex)
    v[5, 7, 3] = coefficients[2, 20] = bad
    with pytest.raises(ValueError, match=r"v\[5, 7, 3\]"):
        sphere.from_winds(np.zeros(v.shape), v)
    with pytest.raises(ValueError, match=r"coefficients\[2, 20\]"):
        sphere.to_grid(coefficients)
