"""The user's description of a problem, and the result that comes back."""

from pyda.problem._problem import (
    Gaussian as Gaussian,
    Model as Model,
    ModelErrorLike as ModelErrorLike,
    Prior as Prior,
    Problem as Problem,
    as_ensemble as as_ensemble,
    as_observations as as_observations,
)
