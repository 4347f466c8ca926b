"""What a dry run prints: how the fields were understood, and what would become of the rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyda._base._memory import _spell, available, require_memory
from pyda.io._gridded._fields._layout import Field, Layout
from pyda.io._gridded._matching._fates import tally
from pyda.io._gridded._matching._matched import Matched

if TYPE_CHECKING:
    import pandas as pd

_PER_POINT = 80  # bytes, to read a grid's positions and its mask


def show(*lines: str) -> None:
    """Print some lines at once, so that they come before the error of a later stage."""
    print(*lines, sep="\n", flush=True)  # noqa: T201


def of_fields(layout: Layout) -> Iterator[str]:
    """Yield a few lines for each field, and one for each reason why variables are left out."""
    for field in layout.fields:
        units = str(field.variable.attrs.get("units", ""))
        sizes = ", ".join(f"{dim} {size}" for dim, size in field.sizes.items())
        yield f"{field.name}{f' in {units}' * bool(units)}: {sizes}"
        points = np.prod([field.sizes[dim] for dim in field.grid.dims], dtype=float)
        require_memory(_PER_POINT * points, f"the grid of {field.name!r}", "cut it with --select")
        yield f"  grid: {field.grid}"
        yield f"  levels: {field.levels or 'none stated'}"
        yield f"  times: {field.times.fault or str(field.times) if field.times else 'none stated'}"
        yield f"  land: {_land(layout, field)}"
        bounds = "none, it is a direction" if field.circle else layout.bounds.get(field.name)
        yield f"  bounds: {bounds or 'none'}"
    reasons: dict[str, list[str]] = {}
    for name, reason in layout.left_out().items():
        reasons.setdefault(reason, []).append(name)
    for reason, names in reasons.items():
        yield f"Left out, as {'it' if len(names) == 1 else 'each'} {reason}: {', '.join(names)}"


def _land(layout: Layout, field: Field) -> str:
    if (land := layout.land(field)) is None:
        return "only where values are missing"
    return f"{land.mean():.1%} by the mask {layout.mask_of(field)!r}, and where values are missing"


def of_memory(size: float) -> str:
    """Return a line on the memory needed, given in bytes."""
    free = available()
    needed = _spell(size) if size >= 1e6 else f"{np.ceil(size / 1e3):.0f} kB"
    return f"Memory: about {needed}" + (f", of {_spell(free)} free" if free < np.inf else "")


def of_rows(table: pd.DataFrame, matched: Matched, *, screened: bool) -> Iterator[str]:
    """Yield the fates of all the rows, and of each variable's."""
    caveat = "" if screened else " (rows may still prove to be on land, or be screened out)"
    yield f"{len(table)} observations: {tally(matched.fate)}{caveat}"
    for name, rows in matched.by_name(table):
        yield f"  {name}: {tally(matched.fate[rows])}"
    if count := matched.equivalents.rows.size:
        yield f"{count} have the members' equivalents, and need no interpolation"
