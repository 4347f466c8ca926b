"""Laying states back into Datasets that are described as the input was."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyda.io._gridded._fields._layout import Field, Layout
from pyda.io._netcdf._opening import damaged
from pyda.io._netcdf._packing import LIMITS, MARKS, RANGES, SCALING, is_packed

if TYPE_CHECKING:
    import xarray as xr

PACKING = (*SCALING, "_Unsigned")
_ROUNDING = ("dtype", "least_significant_digit", "significant_digits", "quantize_mode")
_DEFAULT_FILL = 9.969209968386869e36  # the NetCDF library's


class Values(NamedTuple):
    """A field's numbers in the layout's order. Lazy ones must say whether any is missing."""

    numbers: Any
    gaps: bool | None = None


def lay_back(layout: Layout, values_of: Callable[[Field, slice], Values]) -> list[xr.Dataset]:
    """Return each part of the source, with `values_of` its members in the place of its fields.

    The parts are in memory, unless the values are lazy.
    """
    source, parts, first = layout.source, [], 0
    for part, count in zip(source.parts, source.counts, strict=True):
        members = {source.member_dim: count} if source.member_dim in part.dims else {}
        result = part.copy()
        for field in layout.fields:
            values = values_of(field, slice(first, first + count))
            result[field.name] = _shaped(values, {**members, **field.sizes}, part[field.name])
            new = result.variables[field.name]
            state_ranges(new, part[field.name])
        parts.append(result if new.chunks else _loaded(result))
        first += count
    return parts


def statistics(
    layout: Layout, kinds: Sequence[str], values_of: Callable[[Field, str], Values]
) -> xr.Dataset:
    """Return a Dataset with each kind of statistic for each field, as in ``t_mean``."""
    first, dim = layout.source.parts[0], layout.source.member_dim
    names = {str(name) for name in first.data_vars}
    wanted = {name for field in layout.fields for name in _companions(field)}
    per_member = {str(k) for k, item in first.variables.items() if dim in item.dims or k == dim}
    wanted |= {str(item.attrs.get("bounds")) for item in first.coords.values()} - per_member
    result = first.drop_vars((names - wanted) | (per_member - wanted))
    result = result.isel({dim: 0}) if dim in result.dims else result.copy()
    for field in layout.fields:
        for kind in kinds:
            item = _shaped(values_of(field, kind), field.sizes, field.variable)
            label = item.attrs.get("long_name", field.name)
            item.attrs["long_name"] = f"{kind} of the analysis of {label}"
            if kind != "mean":
                item.attrs.pop("standard_name", None)
            listed = str(item.encoding.pop("coordinates", None) or "").split()
            if listed := [name for name in listed if name in result.variables]:
                item.encoding["coordinates"] = " ".join(listed)
            result[f"{field.name}_{kind}"] = item
    return result if item.chunks else _loaded(result)


def state_ranges(analysis: xr.Variable, like: xr.DataArray) -> None:
    """Give a field that is in memory the `ranges` of its values. A lazy one gets them on disk."""
    if like.attrs.keys() & RANGES and not analysis.chunks and not analysis.isnull().all():
        analysis.attrs |= ranges(float(analysis.min()), float(analysis.max()), analysis.dtype, like)


def ranges(low: float, high: float, dtype: Any, like: xr.DataArray) -> dict[str, Any]:
    """Return the input's stated ranges, made true of the analysis so that none can mask it."""
    if np.isnan(low):
        return {}
    ranges: dict[str, Any] = {"actual_range": [low, high]} if "actual_range" in like.attrs else {}
    for key in () if is_packed(like) else LIMITS:
        if (limits := np.ravel(like.attrs.get(key, ""))).dtype.kind in "iuf":
            wide = [min(limits[0], low), max(limits[-1], high)]
            ranges[key] = {"valid_min": wide[0], "valid_max": wide[1]}.get(key, wide)
    return {key: np.array(value, dtype)[()] for key, value in ranges.items()}


def _companions(field: Field) -> list[str]:
    mapping = field.variable.attrs.get("grid_mapping", "")
    return [*field.grid.names, *str(mapping).replace(":", " ").split()]


def _loaded(dataset: xr.Dataset) -> xr.Dataset:
    try:
        return dataset.load()
    except RuntimeError as error:
        raise damaged(dataset.encoding.get("source", "the file"), error) from error


def _shaped(values: Values, sizes: dict[Any, int], like: xr.DataArray) -> xr.Variable:
    import xarray as xr

    order = [dim for dim in like.dims if dim in sizes]
    numbers = values.numbers
    if values.gaps is None:
        numbers = numbers.reshape(tuple(sizes.values()))
    elif numbers.ndim > len(sizes):  # a file's one member
        numbers = numbers[0]
    return unpacked_like(xr.Variable(tuple(sizes), numbers).transpose(*order), like, values.gaps)


def unpacked_like(values: xr.Variable, like: xr.DataArray, gaps: bool | None = None) -> xr.Variable:
    """Give `values` the description of `like`, less all that would round, clip or mask them."""
    stored = {**like.encoding, **like.attrs}
    was = np.dtype(like.encoding.get("dtype", like.dtype))
    # CF: packed values have the type of their scale.
    meant = np.asarray(stored.get("scale_factor", stored.get("add_offset", np.zeros(1, was)))).dtype
    dtype = np.dtype(np.float32 if meant.kind == "f" and meant.itemsize <= 4 else np.float64)
    result = values.astype(dtype, copy=False)
    dropped = {*PACKING, *MARKS, *RANGES, *_ROUNDING}
    result.attrs = {key: value for key, value in like.attrs.items() if key not in dropped}
    result.encoding = {key: value for key, value in like.encoding.items() if key not in dropped}
    if values.dims != like.dims:
        result.encoding.pop("chunksizes", None)
    marks = [key for key in MARKS if stored.get(key) is not None]
    if marks and was.kind == "f" and not is_packed(like):
        mark = dtype.type(np.ravel(stored[marks[0]])[0])
    else:  # an integer's mark may well be a value of the unpacked field
        mark = dtype.type(_DEFAULT_FILL)
    if not marks and (result.isnull().any() if gaps is None else gaps):
        marks = ["_FillValue"]
    result.encoding |= {"_FillValue": None, **dict.fromkeys(marks, mark)}
    return result
