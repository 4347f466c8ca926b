"""Joining the Datasets of several members along their dimension."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyda.io._gridded._datasets import PACKING, unpacked_like
from pyda.io._packing import MARKS, as_floats

if TYPE_CHECKING:
    import xarray as xr


def joined(parts: list[xr.Dataset], dim: str, fields: list[str]) -> xr.Dataset:
    """Return the parts as one Dataset, in which all that differs between them has `dim`."""
    import xarray as xr

    first, variables = parts[0], {}
    for name, variable in first.variables.items():
        items = [part[name] for part in parts if name in part.variables]
        needed = name in fields or name == dim or dim in variable.dims
        same = not needed and (
            name in first.dims or all(variable.equals(item.variable) for item in items[1:])
        )
        packings = {str([item.attrs.get(key) for key in (*PACKING, *MARKS)]) for item in items}
        if len(items) < len(parts) or (same and len(packings) == 1):
            variables[name] = variable
        elif len(packings) > 1:
            values = xr.Variable.concat([as_floats(item) for item in items], dim)
            variables[name] = unpacked_like(values, items[0])
        else:
            pieces = [item.variable.to_base_variable() for item in items]
            variables[name] = xr.Variable.concat(pieces, dim)
            variables[name].encoding.pop("chunksizes", None)
    if dim not in variables:
        count = variables[fields[0]].sizes[dim]
        numbers = np.arange(count, dtype=np.int32)
        variables[dim] = xr.Variable(dim, numbers, {"standard_name": "realization"})
    result = xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords))
    result.encoding = dict(first.encoding)
    return result
