"""A simulated day of 40 members at T42."""

import numpy as np

from pyda.models import williamson

from ..cases import Race, timing

DAY = 86400.0
SETTINGS = {"against": "NumPy, SHTns", "needs": "shtns", "speedup": 4}


def within_time_error(ours, theirs):
    """Require agreement to a metre, or a metre a second, in the root mean square."""
    np.testing.assert_array_less(np.sqrt(np.mean((ours - theirs) ** 2, axis=1)), 1)


# `steps` is the fewest a day with which the explicit model lasts a week. Deeper fluid needs more.
@timing("shallow water, case 6", case=6, steps=76, **SETTINGS)
@timing("shallow water, case 5", case=5, steps=53, **SETTINGS)
def shallow_water(case, steps):
    from ..baselines.shallow_water_shtns import ExplicitModel

    model, state = williamson(case, diffusion=None)
    states = state + np.arange(40)[:, None] * model.pack(u=0, v=0, h=0.1)
    rival = ExplicitModel(model)
    return Race(
        lambda: model(states, 0, DAY),
        lambda: np.array([rival(member, DAY, steps) for member in states]),
        within_time_error,
    )
