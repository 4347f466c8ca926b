"""Find a plume from three gauges, with a model that is a Fortran program.

Compile it first, in this folder: gfortran -O2 -o tracer tracer.f90
"""

from pathlib import Path

import numpy as np

import pyda

HERE = Path(__file__).parent
CELLS, GAUGES, ERROR = np.arange(24), [0, 8, 16], 0.05

model = pyda.models.Command(
    [HERE / "tracer", "{input}", "{output}", "{t0}", "{t1}"],
    files=[HERE / "tracer.nml"],
    timeout=60,
)


def plume(centre):
    """Return a smooth hump on the ring."""
    return np.exp(4 * (np.cos(2 * np.pi * (CELLS - centre) / len(CELLS)) - 1))


# The true plume starts at cell 5, and the gauges read it as it drifts by.
rng = np.random.default_rng(0)
truth, observations = plume(5), []
for time in range(2, 13, 2):
    truth = model(truth, time - 2, time)
    readings = rng.normal(truth[GAUGES], ERROR)
    observations.append(pyda.Observation(time, readings, cov=ERROR**2, operator=GAUGES))

# We do not know where it starts, so each member puts it somewhere else.
ensemble = np.array([plume(centre) for centre in CELLS[::2]])
result = pyda.assimilate(pyda.Problem(model, ensemble, observations), pyda.ETKF())

unaided = model(ensemble, 0, 12).mean(axis=0)
for name, field in ("without the gauges", unaided), ("with them", result.mean[-1]):
    print(f"RMS error {name}: {np.sqrt(np.mean((field - truth) ** 2)):.3f}")
print(f"The plume is now at cell {result.mean[-1].argmax()}; the true one is at {truth.argmax()}.")
