"""Joining the Datasets of several members along their dimension.

The result has one set of attributes for each variable, which must be true of every member.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pyda.io._gridded._fields._datasets import PACKING, state_ranges, unpacked_like
from pyda.io._gridded._fields._times import EPOCH, Times
from pyda.io._netcdf._packing import LIMITS, MARKS, RANGES, as_floats

if TYPE_CHECKING:
    import xarray as xr


def joined(parts: list[xr.Dataset], dim: str, fields: list[str]) -> xr.Dataset:
    """Return the parts as one Dataset, in which all that differs between them has `dim`."""
    import xarray as xr

    parts = _on_one_clock(parts, dim)
    first, variables = parts[0], {}
    for name, variable in first.variables.items():
        items = [part[name] for part in parts if name in part.variables]
        if len(items) < len(parts) or (name in first.dims and name != dim):
            variables[name] = variable
        elif name in fields:
            variables[name] = _stacked(items, dim)
            state_ranges(variables[name], items[0])
        elif _differ(items, (*PACKING, *MARKS, *LIMITS)):
            values = xr.Variable.concat([as_floats(item) for item in items], dim)
            variables[name] = unpacked_like(values, items[0])
        elif dim in (name, *variable.dims) or not all(
            variable.equals(item.variable) for item in items[1:]
        ):
            variables[name] = _stacked(items, dim)
        else:
            variables[name] = variable
    if dim not in variables:
        count = variables[fields[0]].sizes[dim]
        numbers = np.arange(count, dtype=np.int32)
        variables[dim] = xr.Variable(dim, numbers, {"standard_name": "realization"})
    result = xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords))
    result.encoding = dict(first.encoding)
    return result


def _differ(items: list[xr.DataArray], attributes: Iterable[str]) -> bool:
    """Say whether the members disagree in any of these attributes."""
    return any(
        len({str(np.ravel(item.attrs.get(key, ())).tolist()) for item in items}) > 1
        for key in attributes
    )


def _stacked(items: list[xr.DataArray], dim: str) -> xr.Variable:
    """Return the members' variable as the first describes it, less ranges that are its alone."""
    import xarray as xr

    whole: xr.Variable = xr.Variable.concat(
        [item.variable.to_base_variable() for item in items], dim
    )
    whole.encoding.pop("chunksizes", None)
    own = [key for key in RANGES if _differ(items, [key])]
    whole.attrs = {key: value for key, value in whole.attrs.items() if key not in own}
    return whole


def _on_one_clock(parts: list[xr.Dataset], dim: str) -> list[xr.Dataset]:
    """Return the parts with the same units for any time that each counts from its own origin."""
    parts = [part.copy() for part in parts]
    for name in list(parts[0].variables):
        # An axis that the members share is taken from the first.
        if (name in parts[0].dims and name != dim) or not all(name in part for part in parts):
            continue
        items = [part[name] for part in parts]
        if not all(" since " in str(item.attrs.get("units")) for item in items):
            continue
        if not _differ(items, ["units"]) or not all(Times.of(item).calendar for item in items):
            continue
        for part, item in zip(parts, items, strict=True):
            bounds = part.get(item.attrs.get("bounds"))
            times = Times.of(item, bounds)
            clock = {"units": EPOCH, "calendar": times.calendar}
            for old, seconds in (item, times.values), (bounds, times.bounds):
                if old is not None and seconds is not None:
                    stale = (*PACKING, *MARKS, *RANGES)
                    attrs = {key: value for key, value in old.attrs.items() if key not in stale}
                    part[old.name] = old.dims, seconds.reshape(old.shape), attrs | clock
    return parts
