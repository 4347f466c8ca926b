"""Recognising positions, pressure, time and members, from names and attributes alone."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pyda._base._types import Array
from pyda._base._units import in_hectopascals

if TYPE_CHECKING:
    import xarray as xr

# What gives a variable's values: the variables of a file that is not decoded need unpacking.
Reader: TypeAlias = Callable[["xr.DataArray"], np.ndarray[Any, Any]]

_MEMBERS = {
    *("member", "members", "mem", "member_id", "ensemble_member", "ens_member", "number"),
    *("ens", "ensemble", "realization", "realisation", "nens", "nmem", "perturbationnumber"),
}
_PRESSURES = ("plev", "pres", "pressure", "isobaric")
_LEVELS = {"lev", "level", "levels", "levelist"}
# What models write beside their fields, and is no part of the state.
_POINTERS = ("bounds", "climatology", "cell_measures", "formula_terms")


def member_dimensions(dataset: xr.Dataset) -> list[str]:
    """Return the dimensions that count members or, failing them, such scalar coordinates."""
    scalars = [name for name, item in dataset.variables.items() if not item.ndim]
    for names in dataset.dims, scalars:
        if found := [str(name) for name in names if _is_member(dataset, str(name))]:
            return found
    return []


def time_coordinates(dataset: xr.Dataset) -> list[str]:
    """Return the dimensions and coordinates that hold times, or spans of time."""
    names = dict.fromkeys(map(str, (*dataset.dims, *dataset.coords)))
    return [name for name in names if _is_time(dataset[name]) or dataset[name].dtype.kind == "m"]


def _is_member(dataset: xr.Dataset, name: str) -> bool:
    stated = name in dataset.variables and _text(dataset[name], "standard_name") == "realization"
    return stated or name.lower() in _MEMBERS


def auxiliary(dataset: xr.Dataset) -> set[str]:
    """Return the names of the data variables that describe the grid."""
    names = map(str, dataset.variables)
    angles = {name for name in names if _is_latitude(dataset[name]) or _is_longitude(dataset[name])}
    return angles | named_by(dataset, *_POINTERS)


def named_by(dataset: xr.Dataset, *attributes: str) -> set[str]:
    """Return the words in these attributes of all the variables, such as the names of bounds."""
    return {
        word
        for item in dataset.variables.values()
        for key in attributes
        for word in str(item.attrs.get(key, item.encoding.get(key, ""))).split()
    }


def horizontal(
    dataset: xr.Dataset, name: str, *, scalars: bool = False
) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return a variable's latitude and longitude, if it has them. A section's are `scalars`."""

    def first(test: Callable[[xr.DataArray], bool]) -> xr.DataArray | None:
        found = sorted(_candidates(dataset, name, test), key=lambda item: not item.ndim)
        usable = (item for item in found if item.ndim or (scalars and item.name in dataset.coords))
        return next(usable, None)

    lat, lon = first(_is_latitude), first(_is_longitude)
    return None if lat is None or lon is None else (lat, lon)


def flat_axis(dataset: xr.Dataset, name: str, axis: str) -> xr.DataArray | None:
    """Return a variable's coordinate along the `axis` "x", "y" or "z" of a flat space, if any."""

    def fits(item: xr.DataArray) -> bool:
        stated = _text(item, "axis") == axis
        stated |= _text(item, "standard_name") == f"projection_{axis}_coordinate"
        named = re.fullmatch(f"{axis}(_[a-z]+|[cfghqtuvw])?", str(item.name).lower())
        angle = _is_latitude(item) or _is_longitude(item) or units(item).startswith("degree")
        numbers = item.name in dataset.coords and item.ndim > 0 and item.dtype.kind in "iuf"
        return numbers and not angle and (stated or bool(named))

    return next(_candidates(dataset, name, fits), None)


def units(item: xr.DataArray) -> str:
    """Return a variable's units in lower case, or nothing if it states none."""
    return _text(item, "units")


def vertical(dataset: xr.Dataset, name: str, read: Reader) -> xr.DataArray | None:
    """Return a variable's pressure coordinate, if it has one."""
    found = _candidates(dataset, name, lambda item: item.name in dataset.coords and item.ndim < 2)
    pressures = (item for item in found if _is_pressure(item, read))
    return next((item for item in pressures if _owns(dataset, name, item)), None)


def temporal(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the coordinate that holds the times at which a variable is valid, if it has one."""
    found = [item for item in _candidates(dataset, name, _is_time) if item.ndim < 2]

    def doubt(item: xr.DataArray) -> tuple[bool, bool, bool]:
        stated = _text(item, "standard_name") == "time" or item.name == "valid_time"
        return not stated, str(item.name).lower() != "time", not item.ndim

    return min(found, key=doubt, default=None)


def lead(dataset: xr.Dataset, name: str, time: xr.DataArray) -> xr.DataArray | None:
    """Return the forecast period that must be added to `time`, if that is the forecast's start."""
    if _text(time, "standard_name") != "forecast_reference_time":
        return None
    found = _candidates(dataset, name, lambda c: _text(c, "standard_name") == "forecast_period")
    return next(found, None)


def hectopascals(coordinate: xr.DataArray, read: Reader) -> Array:
    """Return a pressure coordinate's values in hPa."""
    values = read(coordinate).astype(float).ravel()
    unstated = 0.01 if values.max() > 1100 else 1.0
    return np.asarray(values * (in_hectopascals(_text(coordinate, "units")) or unstated))


def is_wind(variable: xr.DataArray) -> bool:
    """Say whether this is a vector's component, which changes sign across a pole."""
    named = re.fullmatch(r"[uv](a|as|o|wnd|grd|\d+m?)?", str(variable.name).lower())
    return bool(named) or _text(variable, "standard_name").startswith(("eastward", "northward"))


def _candidates(
    dataset: xr.Dataset, name: str, test: Callable[[xr.DataArray], bool]
) -> Iterator[xr.DataArray]:
    """Yield the variables that could be coordinates of `name`, those that it lists first."""
    dims, listed = set(dataset[name].dims), _listed(dataset, name)
    others = [str(key) for key, item in dataset.variables.items() if set(item.dims) <= dims]
    others.sort(key=lambda key: (key not in listed, key not in dataset.coords))
    return (dataset[key] for key in others if key != name and test(dataset[key]))


def _listed(dataset: xr.Dataset, name: str) -> list[str]:
    item = dataset[name]
    return str(item.encoding.get("coordinates") or item.attrs.get("coordinates", "")).split()


def _owns(dataset: xr.Dataset, name: str, coordinate: xr.DataArray) -> bool:
    """Say whether a scalar coordinate, which xarray hands to every variable, belongs to `name`."""
    claimed = any(coordinate.name in _listed(dataset, str(key)) for key in dataset.data_vars)
    return bool(coordinate.ndim) or not claimed or coordinate.name in _listed(dataset, name)


def _text(item: xr.DataArray, attribute: str) -> str:
    return str(item.attrs.get(attribute, "")).strip().lower()


def _is_latitude(item: xr.DataArray) -> bool:
    return _is_angle(item, "latitude", "n(orth)?", "lat")


def _is_longitude(item: xr.DataArray) -> bool:
    return _is_angle(item, "longitude", "e(ast)?", "long?")


def _is_angle(item: xr.DataArray, word: str, direction: str, short: str) -> bool:
    standard, units = _text(item, "standard_name"), _text(item, "units")
    if standard.startswith("grid_") or item.dtype.kind not in "iuf":  # about a rotated pole
        return False
    if standard == word or re.fullmatch(f"degrees?[_ ]?{direction}", units):
        return True
    spellings = f"(x|nav_|geo|[tu])?({word}|{short})s?(_([tuvmc]|rho|psi|\\d))?"
    return bool(re.fullmatch(spellings, str(item.name).lower())) and not units.startswith("rad")


def _is_pressure(item: xr.DataArray, read: Reader) -> bool:
    name, units = str(item.name).lower(), _text(item, "units")
    # Hybrid levels are often labelled with a nominal pressure, which is not theirs over hills.
    if item.dtype.kind not in "iuf" or "formula_terms" in item.attrs:
        return False
    if units:
        return bool(in_hectopascals(units, water=False))
    if name in _LEVELS:  # pressures, unless they are the numbers of a model's levels
        values = read(item)
        return bool(values.max() >= 200 and np.all(values[values > 100] % 25 == 0))
    return name.startswith(_PRESSURES) or _text(item, "standard_name") == "air_pressure"


def _is_time(item: xr.DataArray) -> bool:
    named = str(item.name).lower() in {"time", "valid_time"} or _text(item, "axis") == "t"
    return named or item.dtype.kind == "M" or " since " in _text(item, "units")
