"""Keeping or leaving out part of a dimension, as --select and --exclude ask."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pyda._base._types import Mask
from pyda.io._gridded._fields._times import Times
from pyda.io._netcdf._packing import unpack

if TYPE_CHECKING:
    import xarray as xr

Choices: TypeAlias = Mapping[str, Any]


def choose(dataset: xr.Dataset, name: str, choices: Choices, keep: bool) -> xr.Dataset:
    """Return the Dataset called `name` with only the choices, or else without them."""
    for dim, choice in choices.items():
        if dim not in dataset.dims:
            dims = ", ".join(map(str, dataset.dims))
            raise ValueError(f"{name} has no dimension {dim!r} to choose from; it has {dims}")
        items = choice.split(",") if isinstance(choice, str) else np.ravel(choice)
        kept = np.any([_matches(dataset[dim], item) for item in items], axis=0) == keep
        if not kept.any():
            raise ValueError(f"nothing is left of {dim!r} in {name}")
        index = np.flatnonzero(kept)
        unbroken = index[-1] - index[0] + 1 == index.size
        dataset = dataset.isel({dim: slice(index[0], index[-1] + 1) if unbroken else index})
    return dataset


def _matches(coordinate: xr.DataArray, item: Any) -> Mask:
    """Return where the coordinate is a value, within a range `a..b`, or at a position `@k`."""
    ends = [item.start, item.stop] if isinstance(item, slice) else str(item).split("..", 1)
    texts = ["" if end is None else str(end).strip() for end in (ends[0], ends[-1])]
    try:
        found = _between(coordinate, *texts)
    except ValueError:
        found = coordinate.to_numpy().astype(str) == str(item)
    if not found.any():
        values = coordinate.to_numpy().astype(str)
        shown = ", ".join(values if values.size <= 8 else [*values[:3], "…", values[-1]])
        if " since " in str(coordinate.attrs.get("units")):
            shown += f" ({Times.of(coordinate)})"
        raise ValueError(
            f"{coordinate.name!r} has no value {item}; it has {shown}. "
            f"To choose by position, write {coordinate.name}=@0"
        )
    return np.asarray(found)


def _between(coordinate: xr.DataArray, first: str, last: str) -> Mask:
    texts, values = (first, last), np.arange(coordinate.size, dtype=float)
    if "@" in first + last:
        ends = [int(text.removeprefix("@")) if text else np.nan for text in texts]
        ends = [end + coordinate.size if end < 0 else end for end in ends]
    elif any(text.count("-") > 1 for text in texts):
        times = Times.of(coordinate)
        values, ends = times.values, [times.parse(text.partition(".")[0]) for text in texts]
        if any(text and np.isnan(end) for text, end in zip(texts, ends, strict=True)):
            raise ValueError("not a date")
        if not set(last) & set("T "):  # a date alone stands for the whole day
            ends[1] += 86399
    elif coordinate.dtype.kind in "iuf" and first + last:
        # In the coordinate's own precision, or 0.1 would not be found among float32.
        values = unpack(coordinate)
        ends = [float(values.dtype.type(text or "nan")) for text in texts]
    else:
        raise ValueError("not a number")
    return np.asarray(~((values < ends[0]) | (values > ends[1])))
