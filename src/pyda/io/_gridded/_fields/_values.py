"""Reading the fields into one array of states."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyda._base._types import Indices
from pyda.io._gridded._fields._layout import Layout
from pyda.io._gridded._fields._marks import undeclared
from pyda.io._gridded._fields._parts import Source
from pyda.io._netcdf._packing import as_floats

States = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Held:
    """Entries that only some members have, or that have no position. They pass through."""

    entries: Indices
    values: States


def read_states(layout: Layout) -> tuple[States, Held]:
    """Return the states, shape (members, n), with NaN in every member where any has no value."""
    source = layout.source
    states, first = np.empty((source.members, layout.size), layout.dtype), 0
    for part, count in zip(source.parts, source.counts, strict=True):
        for field in layout.fields:
            values = as_floats(part[field.name]).transpose(..., *field.sizes).to_numpy()
            states[first : first + count, field.entries] = values.reshape(count, -1)
        first += count
    for field in layout.fields:
        members = states[:, field.entries]
        empty, infinite = zip(
            *((np.isnan(m).all(), np.isinf(m).any()) for m in members), strict=True
        )
        require_sound(source, field.name, empty, infinite)
    absent = sum((np.isnan(member) for member in states), np.zeros(layout.size, np.int32))
    held = (absent > 0) & (absent < source.members)
    warn_of_partial(int(held.sum()))
    for field in layout.fields:
        unplaced = np.isnan(field.grid.positions[0]).ravel()
        held[field.entries].reshape(-1, unplaced.size)[:, unplaced] = True
        held[field.entries] |= undeclared(field.name, states[:, field.entries])
    kept = Held(np.flatnonzero(held), states[:, held])
    states[:, kept.entries] = np.nan
    return states, kept


def warn_of_partial(count: int) -> None:
    """Tell of the entries that only some members have, if there are any."""
    if count:
        warnings.warn(
            f"{count} values are missing in some members but not in all: they are left as they "
            "were, and count as land",
            stacklevel=6,
        )


def require_sound(source: Source, name: str, empty: Any, infinite: Any) -> None:
    """Raise for a member that blew up, or that was never written while others were."""
    places = [(k, j) for k, count in enumerate(source.counts) for j in range(count)]
    for (part, position), blew_up, is_empty in zip(places, infinite, empty, strict=True):
        if blew_up or (is_empty and not all(empty)):
            fault = f"{source.names[part]}: {name!r} has {'no' if is_empty else 'infinite'} values"
            if len(source.parts) == 1 and source.member_dim:
                fault += (
                    f" in one member: leave it out with --exclude {source.member_dim}=@{position}"
                )
            raise ValueError(fault)
