"""Covariances as operations on rows, so that no large matrix is formed."""

from pyda.covariance._forms import (
    Covariance as Covariance,
    CovarianceLike as CovarianceLike,
    DenseCovariance as DenseCovariance,
    DiagonalCovariance as DiagonalCovariance,
    LowRankCovariance as LowRankCovariance,
    ScalarCovariance as ScalarCovariance,
    as_covariance as as_covariance,
    as_vectors as as_vectors,
)
