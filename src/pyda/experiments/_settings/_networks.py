"""When and what a twin experiment observes."""

from typing import Any

import numpy as np

from pyda._base import _checks
from pyda._base._memory import require_memory
from pyda._base._types import Array
from pyda.experiments._global import scattered
from pyda.experiments._settings import _arrays
from pyda.experiments._settings._inputs import Inputs
from pyda.experiments._settings._table import Table
from pyda.models import ShallowWater, Stations

_WHAT = "indices", "stride", "matrix", "operator", "stations"
KEYS = "times", "interval", "count", *_WHAT, "variables", "locations", "std", "cov"
# What a twin holds for each time, besides the numbers: a few small Python objects.
_BYTES_PER_TIME = 2000


def times(table: Table, inputs: Inputs, start: float, observed: int) -> Array:
    """Return the `times`, or `count` of them an `interval` apart."""
    if table.which("interval", "times") == "times":
        table.which("times", "count")
        return _arrays.array(table, "times", inputs)
    with table.blamed():
        interval = _checks.positive("interval", table.get("interval"))
        count = _checks.integer("count", table.get("count"), 1)
    size = count * (8 * 4 * observed + _BYTES_PER_TIME)
    require_memory(size, f"observing {observed:,} values {count:,} times", "observe fewer times")
    return start + interval * np.arange(1.0, count + 1)


def network(table: Table, inputs: Inputs, model: Any, n: int) -> tuple[Any, Array]:
    """Return the operator, and the variances of what it gives."""
    what, cov = table.which(*_WHAT, required=False), _arrays.variances(table, inputs)
    if "variables" in table and what != "stations":
        raise table.error("variables belongs with stations")
    with table.blamed():
        if what == "stations":
            names = table.get("variables", list, ["u", "v", "h"])
            stations = _stations(table, inputs, model, names)
            each = stations.shape[0] // len(names)
            return stations, np.repeat(cov, each) if cov.shape == (len(names),) else cov
        if what == "stride":
            return np.arange(0, n, _checks.integer("stride", table.get("stride"), 1)), cov
        if what == "matrix":
            return np.atleast_2d(_arrays.array(table, "matrix", inputs)), cov
        if what == "operator":
            return inputs.function(table.get("operator", str)), cov
        if what == "indices":
            if not (indices := table.get("indices", list)):
                raise ValueError("indices is empty, so nothing would be observed")
            return [_checks.integer("indices", index, 0) for index in indices], cov
    return None, cov


def _stations(table: Table, inputs: Inputs, model: Any, variables: list[str]) -> Stations:
    if not isinstance(model, ShallowWater):
        raise ValueError("stations needs the shallow-water model")
    if isinstance(table.get("stations"), dict):
        places = table.table("stations").allow("lat", "lon")
        lat, lon = (_arrays.array(places, key, inputs) for key in ("lat", "lon"))
    else:
        lat, lon = scattered(_checks.integer("stations", table.get("stations"), 1), seed=0)
    return Stations(model, lat, lon, variables)
