"""Estimate an epidemic's rates of infection and recovery from noisy counts of the sick.

The model is an ordinary differential equation, solved by SciPy. Its unknown parameters join the
state as entries that never change. Everything is a logarithm, so nothing can turn negative.
"""

import numpy as np
from scipy.integrate import solve_ivp

import pyda

POPULATION = 10_000
NAMES = "susceptible", "sick", "infection rate", "recovery rate"


def tendency(_, state):
    """Return the SIR equations' rates of change, per day, of the logarithms."""
    susceptible, sick, infection, recovery = np.exp(state)
    return [-infection * sick / POPULATION, infection * susceptible / POPULATION - recovery, 0, 0]


def forecast(state, t0, t1):
    """Advance one state. The tolerance is tight because pyda takes differences of nearby runs."""
    return solve_ivp(tendency, (t0, t1), state, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]


# Every third day the sick are counted, with an error of 15%.
truth = np.log([9_990, 10, 0.5, 0.2])
rng = np.random.default_rng(0)
counts = {day: forecast(truth, 0, day)[1] + rng.normal(0, 0.15) for day in range(3, 46, 3)}

problem = pyda.Problem(
    model=pyda.models.per_member(forecast),
    prior=pyda.Gaussian(np.log([10_000, 30, 0.3, 0.1]), cov=np.square([0.01, 1.0, 0.5, 0.5])),
    observations=[
        pyda.Observation(day, [count], cov=0.15**2, operator=[1]) for day, count in counts.items()
    ],
)
result = pyda.assimilate(problem, pyda.EnKS4DVar(members=20), rng=0)

print(result.message)
print(f"{'on day 0':15}{'guess':>9}{'estimate':>10}{'±':>6}{'truth':>9}")
guess, estimate = problem.prior.mean, result.mean[0]
for k, name in enumerate(NAMES):
    before, after, true = np.exp([guess[k], estimate[k], truth[k]])
    print(f"{name:15}{before:9.5g}{after:10.5g}{result.spread[0, k]:6.0%}{true:9.5g}")
