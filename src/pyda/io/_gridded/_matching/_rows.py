"""Fitting the table of observations to the fields: which each row observes, and in what units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array, Indices
from pyda.io._gridded._fields._layout import Layout

if TYPE_CHECKING:
    import pandas as pd

PerField: TypeAlias = float | Mapping[str, float] | None
Observed: TypeAlias = str | Mapping[str, str] | None


def fields_of(layout: Layout, table: pd.DataFrame, observed: Observed) -> Indices:
    """Return the index of the field that each row observes, or -1."""
    names = [field.name for field in layout.fields]
    codes, distinct = table["variable"].factorize()
    labels = [str(label) for label in distinct]
    if isinstance(observed, str):
        if len(labels) > 1:
            raise ValueError(
                f"the table holds {', '.join(map(repr, labels))}: say which of them observes "
                f"{observed!r}, as in --observed {labels[0]}={observed}"
            )
        observed = dict.fromkeys(labels, observed)
    pairs = dict(observed or {})
    _require_fields("observed", pairs.values(), names)
    column = str(table.attrs.get("value_column") or "")

    def find(label: str) -> int:
        if paired := pairs.get(label) or pairs.get(label or column):
            return names.index(paired)
        found = _named(layout, label or column)
        if label or found >= 0 or len(labels) > 1:
            return found
        if len(names) > 1:
            raise ValueError(
                f"the table does not say which of {', '.join(names)} it observes: add a column "
                f"'variable', or name it, as in --observed {names[0]}"
            )
        return 0

    return np.array([find(label) for label in labels], np.intp).take(codes)


def _named(layout: Layout, label: str) -> int:
    """Return the one field that `label` names, however exactly it must be read for that."""
    folded = label.strip().lower()
    readings = [
        [field.name == label for field in layout.fields],
        [field.name.lower() == folded for field in layout.fields],
        [field.variable.attrs.get("standard_name") == folded for field in layout.fields],
    ]
    return next((hits.index(True) for hits in readings if sum(hits) == 1), -1)


def _require_fields(what: str, given: Iterable[str], names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise ValueError(f"{what} names {name!r}, but the fields are {', '.join(names)}")


def per_field(
    what: str,
    given: PerField,
    layout: Layout,
    default: float,
    check: Callable[[str, object], float],
) -> Array:
    """Return a setting for each field, and last the `default` for rows of no field."""
    names = [field.name for field in layout.fields]
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(names, given)
    _require_fields(what, given, names)
    return np.array([*(check(what, given[n]) if n in given else default for n in names), default])


def convert(
    table: pd.DataFrame,
    layout: Layout,
    field_of: Indices,
    error: PerField,
    scale: PerField,
    offset: PerField,
) -> None:
    """Fill in the errors that the table lacks, and bring all to the fields' units, in place."""
    given = per_field("error", error, layout, np.nan, _checks.positive)[field_of]
    factor = per_field("scale", scale, layout, 1.0, _checks.number)[field_of]
    shift = per_field("offset", offset, layout, 0.0, _checks.number)[field_of]
    if not factor.all():
        raise ValueError("scale must not be 0")
    stated = table["error"].to_numpy()
    table["error"] = errors = np.where(np.isnan(stated), given, stated) * np.abs(factor)
    table["value"] = values = table["value"].to_numpy() * factor + shift
    table.loc[(factor != 1) | (shift != 0), "units"] = ""
    for k, field in enumerate(layout.fields):
        rows = (field_of == k) & ~np.isnan(values)
        if rows.any() and np.isnan(errors[rows]).all():
            flag = f"{field.name}=SD" if len(layout.fields) > 1 else "SD"
            raise ValueError(
                f"the observations of {field.name!r} have no error: give their standard deviation "
                f"with --error {flag}, or name its column with --column error=NAME"
            )
