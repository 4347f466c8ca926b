"""A method, with its taper and inflation, from its settings."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from pyda.experiments._settings import _arrays
from pyda.experiments._settings._inputs import Inputs
from pyda.experiments._settings._table import Table, choose
from pyda.localization import SOAR, Boxcar, GaspariCohn, InverseQuadratic, Taper
from pyda.methods.core._method import Method
from pyda.methods.enks4dvar._method import EnKS4DVar
from pyda.methods.ensemble._inflation import (
    AdaptiveInflation,
    AdditiveInflation,
    RelaxToPriorSpread,
)
from pyda.methods.ensemble4d._en4dvar import En4DVar
from pyda.methods.ensemble4d._ienks import IEnKS
from pyda.methods.ensemble4d._reduced import ISM, EnKF4D, POD4DEnKF
from pyda.methods.ensemble4d._trust_region import TR4DEnKF
from pyda.methods.filters._ensemble_kalman import ETKF, LETKF, EnKF, EnKS
from pyda.methods.filters._kalman import KalmanFilter, KalmanSmoother
from pyda.methods.var3d._ensemble import MLEF, En3DPOS, En3DVar, EnPSAS
from pyda.methods.var3d._static import Var3D
from pyda.methods.var4d._classical import FGAT, Var4D
from pyda.methods.var4d._local4dvar import Local4DVar
from pyda.problem import Problem

_FILTERS = KalmanFilter, KalmanSmoother, EnKF, ETKF, LETKF, EnKS
_AT_ONE_TIME = Var3D, En3DVar, MLEF, En3DPOS, EnPSAS
_OVER_A_WINDOW = Var4D, FGAT, En4DVar, IEnKS, EnKS4DVar, Local4DVar
_REDUCED = EnKF4D, POD4DEnKF, ISM, TR4DEnKF
METHODS: dict[str, type[Method]] = {
    kind.__name__: kind for kind in (*_FILTERS, *_AT_ONE_TIME, *_OVER_A_WINDOW, *_REDUCED)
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
