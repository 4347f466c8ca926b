"""Noticing that the observations are in other units than their field."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from pyda._base._types import Array
from pyda.io._gridded._fields._layout import Field
from pyda.io._gridded._fields._values import States

_GRAVITY = 9.80665
# What the observations may be in, and the scale and offset that would then convert them.
_CONVERSIONS = {
    "°C against K": (1.0, 273.15),
    "K against °C": (1.0, -273.15),
    "°F against K": (5 / 9, 255.372),
    "°F against °C": (5 / 9, -17.7778),
    "hPa against Pa, or a fraction against %": (100.0, 0.0),
    "Pa against hPa, or % against a fraction": (0.01, 0.0),
    "height against geopotential": (_GRAVITY, 0.0),
    "geopotential against height": (1 / _GRAVITY, 0.0),
    "kg/kg against g/kg, or km against m": (1000.0, 0.0),
    "g/kg against kg/kg, or m against km": (0.001, 0.0),
}
_SAMPLE = 20_000  # rows, which fix a median well enough


def require_same_units(
    field: Field, state: States, values: Array, background: Array, deviation: Array
) -> None:
    """Raise if most departures are so large that only other units explain them.

    `deviation` is what the departures should have, and `state` is a member's whole field.
    """
    step = 1 + values.size // _SAMPLE
    values, background, deviation = values[::step], background[::step], deviation[::step]
    departure, size = _typical(values - background), _typical(background)
    excess = _typical((values - background) / deviation)
    if excess < 3:
        return
    left = {
        name: _typical(scale * values + offset - background)
        for name, (scale, offset) in _CONVERSIONS.items()
    }
    best = min(left, key=left.__getitem__)
    scale, offset = _CONVERSIONS[best]
    variation = float(np.nanstd(state))
    # A field that varies about zero comes near anything that is scaled down far enough.
    explained = left[best] < 0.15 * min(departure, abs(offset) or size) and departure > variation
    if explained and (offset or size > variation):
        flags = [f"--scale {field.name}={scale:g}"] * (scale != 1)
        flags += [f"--offset {field.name}={offset:g}"] * (offset != 0)
        hint = f"{best}? Then convert the observations with {' '.join(flags)}"
    elif excess > 20 and departure > 10 * variation > 0:
        hint = "check the column and the variable, or convert with --scale and --offset"
    else:
        return
    units = field.variable.attrs.get("units", "")
    raise ValueError(
        f"the observations of {field.name!r} are about {np.median(values):.5g} where the "
        f"background is about {f'{np.median(background):.5g} {units}'.strip()}, so their units "
        f"must differ: {hint}. If the values are right, pass --no-unit-check"
    )


def doubt_units(field: Field, stated: Iterable[str]) -> list[str]:
    """Remark on units that are spelt quite differently. Departures do not betray knots."""
    own = str(field.variable.attrs.get("units", ""))

    def letters(units: str) -> str:
        return re.sub("[^a-z%]|deg(rees?)?|elvin|elsius|^gp", "", units.lower())

    return [
        f"{field.name} is in {own}, its observations are in {units}: if those differ, use --scale"
        for units in stated
        if own and units and letters(units) != letters(own)
    ]


def _typical(values: Array) -> float:
    """Return the lower median of the sizes, which half the values may spoil without effect."""
    return float(np.quantile(np.abs(values), 0.5, method="lower"))
