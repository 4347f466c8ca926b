import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from pyda._base._interpolation import bilinear

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("west", [-20, 170, 340])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "written", [lambda x: x, lambda x: x % 360, lambda x: (x + 180) % 360 - 180]
)
def test_a_regional_grid_agrees_with_scipy_in_any_order_and_range(west, order, written):
    lat, lon, field = (
        np.array([30, 33, 40, 50.0]),
        west + np.arange(0, 41, 5.0),
        RNG.normal(size=(4, 9)),
    )
    points = RNG.uniform([25, west - 5], [55, west + 45], (200, 2))
    points[:2] = [30, west], [50, west + 40]
    expected = RegularGridInterpolator((lat, lon), field, bounds_error=False)(points)
    matrix, inside = bilinear(lat[::order], written(lon[::order]), points[:, 0], points[:, 1] - 360)
    assert_array_equal(inside, ~np.isnan(expected))
    assert_allclose(matrix @ field[::order, ::order].ravel(), np.nan_to_num(expected), atol=1e-12)


@pytest.mark.parametrize("lon", [np.arange(0, 360, 4.0), np.arange(-180, 181, 4.0)])
@pytest.mark.parametrize("lat", [np.arange(-88, 89, 4.0), np.arange(90, -91, -4.0)])
def test_a_global_grid_is_periodic_and_covers_the_poles(lat, lon):
    def fields(north, east):
        # A height, and the eastward wind of a rotation about an axis through the equator.
        phi, lam = np.radians(north), np.radians(east)
        return np.cos(phi) * np.sin(lam) + np.sin(phi), np.sin(phi) * np.cos(lam)

    north, east = np.array([90, -90, 89.5, -89, 10, 0]), np.array([0, 77, 200, -3, 359, 179])
    on_grid = fields(*np.meshgrid(lat, lon, indexing="ij"))
    for vector, field, exact in zip([False, True], on_grid, fields(north, east), strict=True):
        matrix, inside = bilinear(lat, lon, north, east, vector=vector)
        assert inside.all()
        assert_allclose(matrix @ field.ravel(), exact, atol=2e-3)


def test_a_point_on_a_node_depends_on_that_node_alone():
    matrix, _ = bilinear(np.arange(3.0), np.arange(4.0), np.array([1.0]), np.array([2.0]))
    assert_array_equal(matrix.indices, [6])
