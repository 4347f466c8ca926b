"""A method, with its taper and inflation, from its settings."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

import pyda
from pyda import AdaptiveInflation, AdditiveInflation, RelaxToPriorSpread
from pyda.experiments._settings import _arrays
from pyda.experiments._settings._inputs import Inputs
from pyda.experiments._settings._table import Table, choose
from pyda.localization import SOAR, Boxcar, GaspariCohn, InverseQuadratic, Taper
from pyda.methods.core._method import Method
from pyda.problem import Problem

METHODS: dict[str, type[Method]] = {
    name: kind
    for name in sorted(pyda.__all__, key=str.lower)
    if isinstance(kind := vars(pyda).get(name), type) and issubclass(kind, Method)
}
_TAPERS: dict[str, type[Taper]] = {
    "gaspari-cohn": GaspariCohn,
    "boxcar": Boxcar,
    "soar": SOAR,
    "inverse-quadratic": InverseQuadratic,
}


def settings_of(name: str) -> dict[str, Any]:
    """Return a method's settings, each with its default, or None if it has none."""
    fields = [field for field in dataclasses.fields(METHODS[name]) if field.init]
    return {f.name: None if f.default is dataclasses.MISSING else f.default for f in fields}


def build_method(table: Table, inputs: Inputs, problem: Problem) -> Method:
    """Return the method that one run's [method] table describes."""
    builders = {
        "localization": partial(_taper, table, "localization"),
        "inflation": partial(_inflation, table, inputs, problem),
        "cov": partial(_covariance, table, "cov", inputs, problem),
        "bounds": partial(_bounds, table, inputs),
    }
    with table.blamed():
        converted = {key: build() for key, build in builders.items() if key in table}
    return table.without("name").construct(METHODS[table.get("name")], **converted)


def _taper(parent: Table, key: str) -> Taper | None:
    """Return no taper for false, Gaspari-Cohn for a cutoff, or what a table describes."""
    value = parent.get(key)
    if value is False:
        return None
    if type(value) in {int, float}:
        return GaspariCohn(value)
    if not isinstance(value, dict):
        forms = 'a cutoff, false, or a table such as { name = "boxcar", cutoff = 8 }'
        raise parent.error(f"{key} must be {forms}, not {value!r}")
    table = parent.table(key).allow("name", "cutoff", "scale", "vertical")
    with table.blamed():
        kind = _TAPERS[choose("taper", table.get("name", str, "gaspari-cohn"), _TAPERS)]
        vertical = {"vertical": _taper(table, "vertical")} if "vertical" in table else {}
    return table.without("name").construct(kind, **vertical)


def _inflation(parent: Table, inputs: Inputs, problem: Problem) -> Any:
    value = parent.get("inflation")
    if isinstance(value, str):
        choose("inflation", value, ["adaptive"])
        return AdaptiveInflation()
    if not isinstance(value, dict):
        return value
    table = parent.table("inflation").allow("factor", "additive", "relax", "adaptive")
    schemes: list[Any] = [table.get("factor", float)] if "factor" in table else []
    if "additive" in table:
        schemes.append(AdditiveInflation(_covariance(table, "additive", inputs, problem)))
    if "relax" in table:
        schemes.append(RelaxToPriorSpread(table.get("relax", float)))
    if table.get("adaptive", bool, False):
        schemes.append(AdaptiveInflation())
    return schemes[0] if len(schemes) == 1 else schemes


def _covariance(parent: Table, key: str, inputs: Inputs, problem: Problem) -> Any:
    value = parent.get(key)
    if not isinstance(value, dict) or "file" in value:
        return _arrays.array(parent, key, inputs)
    table = parent.table(key).allow(*_arrays.COVARIANCE)
    return _arrays.covariance(table, inputs, problem.model, problem.locations)


def _bounds(parent: Table, inputs: Inputs) -> tuple[Any, Any]:
    given = parent.get("bounds", list)
    if len(given) != 2:
        raise parent.error(f"bounds must be [lower, upper], as in [0, inf], not {given!r}")
    table = Table("method.bounds", dict(zip(("lower", "upper"), given, strict=True)))
    lower, upper = (np.squeeze(_arrays.array(table, key, inputs)) for key in table.values)
    return lower, upper
