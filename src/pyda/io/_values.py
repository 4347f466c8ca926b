"""Reading the fields into one array of states, and laying states back into Datasets."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pyda._checks import Indices
from pyda.io._layout import Field, Layout, is_packed
from pyda.io._netcdf import unpack

if TYPE_CHECKING:
    import xarray as xr

States = NDArray[np.floating[Any]]

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_MARKS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")
_ROUNDING = ("dtype", "least_significant_digit", "significant_digits", "quantize_mode")
_DEFAULT_FILL = 9.969209968386869e36  # the NetCDF library's


@dataclass(frozen=True)
class Held:
    """Entries that only some members have, or that have no position. They pass through."""

    entries: Indices
    values: States


def read_states(layout: Layout) -> tuple[States, Held]:
    """Return the states, shape (members, n), with NaN in every member where any has no value."""
    source = layout.source
    states, first = np.empty((source.members, layout.size), layout.dtype), 0
    for part, name, count in zip(source.parts, source.names, source.counts, strict=True):
        for field in layout.fields:
            variable = part[field.name]
            values = as_floats(variable).transpose(..., *field.sizes).to_numpy()
            states[first : first + count, field.entries] = values.reshape(count, -1)
            for k, member in enumerate(states[first : first + count, field.entries]):
                if np.isinf(member).any() or (source.members > 1 and np.isnan(member).all()):
                    where = f" at position {k} of {source.member_dim!r}" if count > 1 else ""
                    fault = "infinite values" if np.isinf(member).any() else "no values"
                    raise ValueError(f"{name}: {field.name!r} has {fault}{where}: leave that out")
        first += count
    absent = sum((np.isnan(member) for member in states), np.zeros(layout.size, np.int32))
    held = (absent > 0) & (absent < source.members)
    if held.any():
        warnings.warn(
            f"{held.sum()} values are missing in some members but not in all: they are left as "
            "they were, and count as land",
            stacklevel=4,
        )
    for field in layout.fields:
        unplaced = np.isnan(field.grid.positions[0]).ravel()
        held[field.entries].reshape(-1, unplaced.size)[:, unplaced] = True
    kept = Held(np.flatnonzero(held), states[:, held])
    states[:, kept.entries] = np.nan
    return states, kept


def as_floats(variable: xr.DataArray) -> xr.Variable:
    """Return a variable's values, with NaN for the missing, whether or not xarray decoded it."""
    if {"scale_factor", "add_offset"} & set(variable.encoding):
        # xarray has unpacked the values, but left their limits packed.
        variable = variable.copy(deep=False)
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGES}
    return variable.variable.copy(deep=False, data=unpack(variable))


def lay_back(layout: Layout, states: States) -> list[xr.Dataset]:
    """Return each part of the source, in memory, with `states` in the place of its fields."""
    source, parts, first = layout.source, [], 0
    for part, count in zip(source.parts, source.counts, strict=True):
        members = {source.member_dim: count} if source.member_dim in part.dims else {}
        result = part.copy()
        for field in layout.fields:
            values = states[first : first + count, field.entries]
            result[field.name] = _shaped(values, {**members, **field.sizes}, part[field.name])
        parts.append(_loaded(result))
        first += count
    return parts


def statistics(layout: Layout, vectors: Mapping[str, States]) -> xr.Dataset:
    """Return a Dataset with each of `vectors`, shape (n,), for each field, as in ``t_mean``."""
    first, dim = layout.source.parts[0], layout.source.member_dim
    names = {str(name) for name in first.data_vars}
    wanted = {name for field in layout.fields for name in _companions(field)}
    wanted |= {item.attrs.get("bounds") for item in first.coords.values()}
    per_member = {str(k) for k, item in first.variables.items() if dim in item.dims or k == dim}
    result = first.drop_vars((names - wanted) | (per_member - wanted))
    result = result.isel({dim: 0}) if dim in result.dims else result.copy()
    for field in layout.fields:
        for kind, vector in vectors.items():
            item = _shaped(vector[field.entries], field.sizes, field.variable)
            label = item.attrs.get("long_name", field.name)
            item.attrs["long_name"] = f"{kind} of the analysis of {label}"
            if kind != "mean":
                item.attrs.pop("standard_name", None)
            listed = str(item.encoding.pop("coordinates", None) or "").split()
            if listed := [name for name in listed if name in result.variables]:
                item.encoding["coordinates"] = " ".join(listed)
            result[f"{field.name}_{kind}"] = item
    return _loaded(result)


def _companions(field: Field) -> list[str]:
    mapping = field.variable.attrs.get("grid_mapping", "")
    return [*field.grid.names, *str(mapping).replace(":", " ").split()]


def _loaded(dataset: xr.Dataset) -> xr.Dataset:
    try:
        return dataset.load()
    except RuntimeError as error:
        source = dataset.encoding.get("source", "the file")
        raise OSError(f"{source} is damaged ({error}): copy or write it again") from error


def _shaped(values: States, sizes: dict[Any, int], like: xr.DataArray) -> xr.Variable:
    import xarray as xr

    order = [dim for dim in like.dims if dim in sizes]
    return unpacked_like(
        xr.Variable(tuple(sizes), values.reshape(tuple(sizes.values()))).transpose(*order), like
    )


def unpacked_like(values: xr.Variable, like: xr.DataArray) -> xr.Variable:
    """Give `values` the description of `like`, less all that would round, clip or mask them."""
    stored = {**like.encoding, **like.attrs}
    was = np.dtype(like.encoding.get("dtype", like.dtype))
    # CF: packed values have the type of their scale.
    meant = np.asarray(stored.get("scale_factor", stored.get("add_offset", np.zeros(1, was)))).dtype
    dtype = np.dtype(np.float32 if meant.kind == "f" and meant.itemsize <= 4 else np.float64)
    result = values.astype(dtype, copy=False)
    dropped = {*_PACKING, *_MARKS, *_RANGES, *_ROUNDING}
    result.attrs = {key: value for key, value in like.attrs.items() if key not in dropped}
    result.encoding = {key: value for key, value in like.encoding.items() if key not in dropped}
    if values.dims != like.dims:
        result.encoding.pop("chunksizes", None)
    marks = [key for key in _MARKS if stored.get(key) is not None]
    if marks and was.kind == "f" and not is_packed(like):
        mark = dtype.type(np.ravel(stored[marks[0]])[0])
    else:  # an integer's mark may well be a value of the unpacked field
        mark = dtype.type(_DEFAULT_FILL)
    if not marks and result.isnull().any():
        marks = ["_FillValue"]
    result.encoding |= {"_FillValue": None, **dict.fromkeys(marks, mark)}
    return result


def joined(parts: list[xr.Dataset], dim: str, fields: list[str]) -> xr.Dataset:
    """Return the parts as one Dataset, in which all that differs between them has `dim`."""
    import xarray as xr

    first, variables = parts[0], {}
    for name, variable in first.variables.items():
        items = [part[name] for part in parts if name in part.variables]
        needed = name in fields or name == dim or dim in variable.dims
        same = name in first.dims or all(variable.equals(item.variable) for item in items[1:])
        packings = {str([item.attrs.get(key) for key in (*_PACKING, *_MARKS)]) for item in items}
        if len(items) < len(parts) or (same and len(packings) == 1 and not needed):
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
