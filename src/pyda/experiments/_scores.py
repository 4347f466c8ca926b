"""Continuous ranked probability scores, entry by entry (Gneiting and Raftery 2007)."""

import numpy as np

from pyda._base._types import Array


def ensemble_crps(errors: Array) -> Array:
    """Return E|x − truth| − ½ E|x − x'|, given each member's error as a row."""
    members = len(errors)
    weights = (2 * np.arange(members) + 1 - members) / members**2
    return np.asarray(np.abs(errors).mean(axis=0) - weights @ np.sort(errors, axis=0))


def normal_crps(errors: Array, spread: Array) -> Array:
    """Return the same for normal distributions, given the errors of their means."""
    from scipy.special import erf

    z = np.divide(
        np.abs(errors), np.sqrt(2) * spread, out=np.full_like(errors, np.inf), where=spread > 0
    )
    return np.asarray(
        np.abs(errors) * erf(z) + spread * (np.sqrt(2) * np.exp(-z * z) - 1) / np.sqrt(np.pi)
    )
