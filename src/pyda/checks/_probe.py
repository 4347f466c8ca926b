"""The tests that any function of a batch must pass."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyda._base._checks import real_array
from pyda._base._types import Array
from pyda.checks._report import Finding, none_of, within
from pyda.kernels._arrays import result_type


class Probe:
    """A user's `function(*fixed, rows)`, called on copies and watched.

    `width` is the length of a row of the result, if that is known. `precision` is that of the
    last result, and `changed` counts the input entries that the last call overwrote.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], width: int | None, *fixed: Array
    ) -> None:
        self.name, self.function, self.width, self.fixed = name, function, width, fixed
        self.precision, self.changed = 0.0, 0

    def __call__(self, rows: Array) -> Array:
        originals = (*self.fixed, rows)
        given = [array.copy() for array in originals]
        try:
            returned = self.function(*given)
        except Exception as error:
            error.add_note(f"raised by the {self.name}, given a batch of shape {rows.shape}")
            raise
        self.changed = sum(int(np.sum(a != b)) for a, b in zip(given, originals, strict=True))
        self.precision = float(np.finfo(result_type(returned)).eps)
        result = real_array(f"the result of the {self.name}", returned).copy()
        one_value_each = self.width in (None, 1) and result.shape == (len(rows),)
        return result[:, None] if one_value_each else result

    def examine(self, rows: Array) -> tuple[list[Finding], bool]:
        """Return the findings on a batch, and whether the results are fit for further tests."""
        result = self(rows)
        findings = [self._shape(rows, result)]
        if findings[-1].passed:
            count = int(np.sum(~np.isfinite(result)))
            advice = "Look for an unstable step, or a state out of range; a smaller scale may help."
            findings.append(none_of(f"{self.name} finite", count, "NaN or infinite", advice))
        if not findings[-1].passed:
            return findings, False
        advice = "Work on a copy: the caller's arrays must keep their values."
        findings.append(none_of(f"{self.name} keeps input", self.changed, "changed", advice))
        count = int(np.sum(self(rows) != result))
        advice = (
            "Look for random numbers, values kept between calls, or sums whose order depends on "
            "threads. Noise in a model belongs in model_error."
        )
        findings.append(none_of(f"{self.name} repeatable", count, "differ on a rerun", advice))
        if count == 0:
            findings.append(self._independence(rows, result))
        return findings, count == 0

    def _shape(self, rows: Array, result: Array) -> Finding:
        if self.width is None and result.ndim == 2:
            self.width = result.shape[1]
        good = result.shape == (len(rows), self.width)
        advice = f"Return one row for each row given: shape ({len(rows)}, {self.width or 'm'})."
        detail = f"{rows.shape} gave {result.shape}"
        return Finding(f"{self.name} shape", good, result.size, detail, advice)

    def _independence(self, rows: Array, result: Array) -> Finding:
        alone = [self(row[None]) for row in rows]
        error = np.inf
        if all(row.shape == (1, self.width) for row in alone):
            # BLAS rounds a batch and a row differently, even where the rows hardly differ.
            unit = np.ptp(result, axis=0) + self.precision**0.25 * np.abs(result).max(axis=0)
            error = largest_ratio(np.concatenate(alone) - result, unit)
        advice = (
            "A row alone must give what it gives in a batch, as a batch of one. Look for a mean, "
            "roll or squeeze without its axis, or a step size chosen for the whole batch."
        )
        return within(f"{self.name} rows independent", error, self.precision**0.5, advice)


def largest_ratio(errors: Array, units: Array) -> float:
    """Return the largest |error| / unit, where 0 / 0 is 0 and NaN is infinite."""
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0.0, np.abs(errors) / units)
    return np.inf if np.isnan(ratios).any() else float(ratios.max(initial=0))
