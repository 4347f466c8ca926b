"""The nearest entries, against a sort of all the distances."""

import numpy as np
import pytest

from pyda import Cartesian, Spherical
from pyda.localization._stencils import nearest_entries


def layouts():
    rng = np.random.default_rng(0)
    grid = np.indices((15, 12)).reshape(2, -1).T
    clusters = rng.normal(size=(400, 3)) * np.repeat([1e-3, 1, 30, 1e-2], 100)[:, None]
    lat, lon = rng.uniform(-90, 90, 60).repeat(5), rng.uniform(0, 360, 60).repeat(5)
    return {
        "ring": (Cartesian(np.arange(300) * 0.1, period=30), 0.3),
        "channel of two variables": (Cartesian(np.vstack([grid, grid]), period=[15, None]), 2),
        "torus": (Cartesian(rng.uniform(0, 1, (500, 2)), period=1), 0.55),
        "clusters": (Cartesian(clusters), 1.5),
        "columns": (Spherical(lat, lon, np.tile([850, np.nan, 500, 200, 1000], 60)), 2500),
    }


@pytest.mark.parametrize("layout", layouts())
@pytest.mark.parametrize("most", [1, 8, 1000])
@pytest.mark.parametrize("bounded", [False, True])
def test_stencils_match_a_full_sort(layout, most, bounded):
    state, reach = layouts()[layout]
    reach = reach if bounded else np.inf
    outputs = state[np.random.default_rng(1).integers(len(state), size=90)]
    stencils = nearest_entries(outputs, state, most, reach)
    assert len(stencils.indices) == len(outputs.sites()[0])
    needed = 0
    for output, site in enumerate(stencils.sites):
        distances = state.distance(outputs[output]).round(11)
        gaps = np.nan_to_num(np.abs(state.log_pressure - outputs.log_pressure[output]))
        order = np.lexsort([gaps, distances])
        order = order[distances[order] <= reach]
        needed, order = max(needed, len(order)), order[:most]
        assert stencils.counts[site] == len(order)
        np.testing.assert_array_equal(stencils.indices[site, : len(order)], order)
        found = stencils.distances[site]
        np.testing.assert_allclose(found[: len(order)], distances[order], atol=1e-8)
        assert np.isinf(found[len(order) :]).all()
    assert stencils.needed == needed


def test_an_output_out_of_reach_has_an_empty_stencil():
    stencils = nearest_entries(Cartesian([9]), Cartesian([0, 1]), 2, reach=1)
    assert (stencils.indices.tolist(), stencils.counts.tolist()) == ([[-1]], [0])
    assert stencils.needed == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"most": 0}, "most"),
        ({"reach": -1}, "reach"),
        ({"reach": np.nan}, "reach"),
        ({"state": [0, 1]}, "state"),
        ({"state": Spherical(0, 0)}, "one kind"),
        ({"state": Cartesian([])}, "at least one"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"outputs": Cartesian([0]), "state": Cartesian([0, 1]), "most": 2}
    with pytest.raises((TypeError, ValueError), match=message):
        nearest_entries(**arguments | change)
