"""One analysis of gridded fields by a table of observations."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from pyda._base import _checks
from pyda._base._extras import require
from pyda._base._types import Seed
from pyda._driver._arguments import check_method
from pyda.io._gridded import _confining, _report
from pyda.io._gridded._fields import _bounds
from pyda.io._gridded._fields._layout import Layout
from pyda.io._gridded._fields._parts import Choices, Part, as_parts, opened
from pyda.io._gridded._fields._space import Space, vertical_measure
from pyda.io._gridded._job import Static
from pyda.io._gridded._matching import _rows
from pyda.io._gridded._matching._equivalents import take_equivalents
from pyda.io._gridded._matching._matched import Matched
from pyda.io._gridded._matching._operator import match
from pyda.io._gridded._matching._quantities import find_quantities
from pyda.io._gridded._matching._rows import Observed, PerField
from pyda.io._gridded._memory_job import MemoryJob, memory_needed, require_room
from pyda.io._gridded._output._analysis import Analysis, Origin
from pyda.io._gridded._output._destination import FORMAT_VERSION
from pyda.io._tables._read import read_observations
from pyda.localization import GaspariCohn
from pyda.methods.core._method import Method
from pyda.methods.ensemble._sequential import Sequential
from pyda.methods.filters._ensemble_kalman import LETKF
from pyda.methods.var3d._static import Var3D

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Table: TypeAlias = "pd.DataFrame | xr.Dataset | str | os.PathLike[str]"
DEFAULT_CUTOFF = 1500.0  # km
DEFAULT_CHUNK_SIZE = "32MB"


@overload
def analyze(
    ensemble: Part | Iterable[Part],
    observations: Table,
    method: Method | None = None,
    *,
    dry_run: Literal[False] = False,
    **options: Any,
) -> Analysis: ...
@overload
def analyze(
    ensemble: Part | Iterable[Part],
    observations: Table,
    method: Method | None = None,
    *,
    dry_run: bool,
    **options: Any,
) -> Analysis | None: ...
def analyze(  # type: ignore[misc]  # noqa: C901
    ensemble: Part | Iterable[Part],
    observations: Table,
    method: Method | None = None,
    *,
    variables: str | Sequence[str] = (),
    member_dim: str | None = None,
    select: Choices | None = None,
    exclude: Choices | None = None,
    level: float | None = None,
    terms: Mapping[str, str | float] | None = None,
    mask: str | None = None,
    coast: Literal["land", "wet"] = "land",
    bounds: _bounds.Given = None,
    vertical: Literal["pressure", "height"] | None = None,
    xy_units: str | None = None,
    std: float | None = None,
    length_scale: float | None = None,
    vertical_scale: float | None = None,
    observed: Observed = None,
    error: PerField = None,
    scale: PerField = None,
    offset: PerField = None,
    time_window: timedelta | str | None = None,
    withhold: float = 0.0,
    check_units: bool = True,
    rng: Seed = None,
    chunk_size: int | str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    dry_run: bool = False,
) -> Analysis | None:
    """Update gridded fields with a table of observations.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path, or a list with one for each member
        The forecast, which is not changed. With `std` and `length_scale`, a single background.
    observations : DataFrame, Dataset or path
        Columns lat and lon (or x and y), value and error; optionally variable, time, station, and
        pressure, depth or height. Rows that are flagged are not used. Rows with the members'
        equivalents, in columns hx_1, hx_2 and so on, use those and need no field.
    method : Method, optional
        A filter or a 3D-Var method, with distances in km. Its `reject` marks rows as rejected.
        The default is ``LETKF(localization=GaspariCohn(1500))``, or `Var3D` for a background.
    variables : str or list of str, optional
        The fields to analyse. The default is every gridded variable that has members, except those
        that describe the grid.
    member_dim : str, optional
        The dimension that counts members, if it has none of the usual names.
    select, exclude : dict, optional
        For a dimension, the coordinate values to keep, or to leave out: a value, a list, a slice
        that includes both ends, or ``"@k"`` for the k-th position.
    level : float, optional
        The pressure in hPa of the fields that do not state one.
    terms : dict, optional
        A variable's name or a number for terms of the levels' formula that the file lacks, as in
        ``{"p0": 1e5, "ps": "PS"}``. The terms p and z give the pressures or heights themselves.
    mask : str, optional
        The variable that marks land, perhaps with its values there, as in ``"lsm=1"`` or
        ``"depth<=0"``; or ``"none"``. By default the masks that the file states are used.
    coast : {"land", "wet"}, default "land"
        Whether a row beside land is on land, or is interpolated from the wet points around it
        where those hold at least half the weight.
    bounds : dict or "none", optional
        The least and greatest value of a field's analysis, as in ``{"q": (0, None)}``, or None
        for no bounds. By default they follow from its valid range, standard name and units.
    vertical : {"pressure", "height"}, optional
        Whether a vertical taper or scale is in ln(pressure) or in metres. By default it is as the
        levels are, and in ln(pressure) where they have both.
    xy_units : str, optional
        The units of a plain grid's x and y, if the file states none. Without any, distances are
        in the grid's own units, and not in km.
    std, length_scale : float, optional
        σ, and L in km, of the covariance σ² exp(−d²/2L²) for 3D-Var of one field.
    vertical_scale : float, optional
        Its length in the vertical. By default levels are independent.
    observed : str or dict, optional
        The field that the table observes, or the field for each of the table's names.
    error : float or dict, optional
        The **standard deviation**, in the table's units, of rows that have none. A dict gives it
        for each field.
    scale, offset : float or dict, optional
        Values become ``scale * value + offset``, which must be in the field's units.
    time_window : timedelta or "any", optional
        How far before a field's first time or after its last an observation may be. The default
        is 3 hours for a field of one time, and none for a field of several.
    withhold : float, default 0
        The fraction of the usable stations that is left out, to score the analysis.
    check_units : bool, default True
        Stop if the departures are so large that the units must differ.
    rng : int or numpy.random.Generator, optional
        For the methods that draw random numbers.
    chunk_size : int or str, optional
        Work on Dask, in chunks of this many bytes, as in ``"32MB"``, and never hold the whole
        ensemble. That is the default, at 32 MB, for fields that are Dask arrays already.
    columns, encoding, date_order, decimal, missing
        As for `read_observations`.
    dry_run : bool, default False
        Only print how the fields are understood, the memory needed and the observations' fates.
        If the analysis could not be made, print what is known by then, and raise its error.

    Returns
    -------
    Analysis
        None after a dry run.

    Raises
    ------
    ValueError, TypeError, OSError
        For bad input, and if no observation can be used.
    MemoryError
        Before any field is read, if the job would not fit in memory.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pyda, xarray as xr
    >>> values = np.ones((3, 2, 2)) * np.reshape([279.0, 280.0, 281.0], (3, 1, 1))
    >>> grid = {"lat": [50.0, 51.0], "lon": [0.0, 1.0]}
    >>> forecast = xr.Dataset({"t": (("member", "lat", "lon"), values)}, grid)
    >>> seen = pd.DataFrame({"lat": [50.5], "lon": [0.5], "value": [284.0], "error": [1.0]})
    >>> pyda.io.analyze(forecast, seen, pyda.ETKF()).statistics["t_mean"].values.round(6)
    array([[282., 282.],
           [282., 282.]])
    """
    static = _static(std, length_scale, vertical_scale)
    chosen, window = _method(method, static), _seconds(time_window)
    if _checks.fraction("withhold", withhold, zero_allowed=True) == 1:
        raise ValueError("withhold must be below 1, or nothing is left to analyse")
    if coast not in ("land", "wet"):
        raise ValueError(f"coast must be 'land' or 'wet', not {coast!r}")
    dry_run = _checks.flag("dry_run", dry_run)
    level = None if level is None else _checks.positive("level", level)
    names, given = [variables] if isinstance(variables, str) else variables, as_parts(ensemble)
    with opened(given, member_dim, select or {}, exclude or {}, single=bool(static)) as source:
        layout = Layout(source, names, level, terms, mask, bounds)
        if dry_run:
            _report.show(*_report.of_fields(layout))
        units = {item.name: str(item.variable.attrs.get("units", "")) for item in layout.fields}
        if static and len(units) > 1:
            raise ValueError(
                f"3D-Var takes one field: choose among {', '.join(units)} with --variable"
            )
        measure = vertical_measure(layout, vertical, chosen._taper, vertical_scale)
        space = Space(layout, measure, xy_units)
        quantities = find_quantities(layout)
        known = [name for item in quantities for name in item.columns]
        size = _chunk_bytes(chunk_size, layout, chosen, static)
        if not dry_run:
            _require_room(layout, None, chosen, size)
        layout.require_alike()
        table = read_observations(
            observations,
            columns=columns,
            error=None if isinstance(error, Mapping) else error,
            encoding=encoding,
            date_order=date_order,
            decimal=decimal,
            missing=missing,
            value_names=[*(observed if isinstance(observed, Mapping) else ()), *known],
        )
        if not len(table):
            raise ValueError("the table holds no observations")
        if dry_run:
            _report.show(_report.of_memory(_memory_needed(layout, table, chosen, size)))
        else:
            _require_room(layout, table, chosen, size)
        equivalents = take_equivalents(table, source)
        quantity_of = _rows.quantities_of(quantities, table, observed, equivalents)
        _rows.convert(table, quantities, quantity_of, equivalents, error, scale, offset)
        matched = match(
            layout, space, table, quantities, quantity_of, equivalents, window, coast == "wet"
        )
        heading, job = _heading(layout, chosen, static, space.unit), None
        try:
            if dry_run:
                _require_room(layout, table, chosen, size)
            job = _read(layout, space, table, matched, size)
            job.screen(chosen, static, withhold, _checks.flag("check_units", check_units))
        finally:
            notes = [*table.attrs["notes"], *(job.notes if job else ())]
            if dry_run:
                fates = _report.of_rows(table, matched, screened=job is not None)
                _report.show(heading, *fates, *notes)
        if dry_run:
            return None
        job.analyse_equivalents(chosen, rng)
        if size:
            job.plan(chosen, rng)
            parts, statistics = job.lazy_fields()
        else:
            parts, statistics, departures = _confining.solve(job, chosen, static, rng)

    for dataset in (*parts, statistics):
        label = {"pyda_format_version": FORMAT_VERSION, "pyda_analysis": heading}
        dataset.attrs = dataset.attrs | label
    inputs = input_paths([*given, observations])
    origin = Origin(
        source.names,
        inputs,
        source.originals,
        source.member_dim,
        units,
        heading,
        notes,
        job.clipped,
    )
    if size:
        from pyda.io._gridded._chunked._analysis import ChunkedAnalysis

        return ChunkedAnalysis(parts, statistics, job, origin)
    return Analysis(parts, statistics, departures, origin)


def _read(
    layout: Layout, space: Space, table: pd.DataFrame, matched: Matched, chunk_size: int | None
) -> Any:
    """Read the fields, whole or a chunk at a time."""
    if chunk_size is None:
        return MemoryJob(layout, space, table, matched)
    from pyda.io._gridded._chunked._job import ChunkedJob

    return ChunkedJob(layout, space, table, matched, chunk_size)


def _chunk_bytes(
    chunk_size: int | str | None, layout: Layout, method: Sequential, static: Static | None
) -> int | None:
    """Return the size of the chunks in which to work, or None to work in memory."""
    if chunk_size is None:
        fields = (part.get(item.name) for part in layout.source.parts for item in layout.fields)
        if static or not any(getattr(field, "chunks", None) for field in fields):
            return None
        chunk_size = DEFAULT_CHUNK_SIZE
    if static:
        raise ValueError(
            "3D-Var of one background is made in memory: leave out --workers, --scheduler and "
            "--chunk-size"
        )
    require("dask.array", "dask")
    from dask.utils import parse_bytes

    from pyda._chunked._analyze import supported

    supported(method)
    if isinstance(chunk_size, str):
        try:
            chunk_size = parse_bytes(chunk_size)
        except (ValueError, OverflowError):
            raise ValueError(f"--chunk-size takes a size, as in 32MB, not {chunk_size!r}") from None
    # Less than this is a number given without its unit.
    column = layout.source.members * layout.dtype.itemsize
    return _checks.integer("the chunk size in bytes", chunk_size, minimum=column)


def _memory_needed(
    layout: Layout, table: pd.DataFrame, method: Sequential, chunk_size: int | None
) -> int:
    if chunk_size is None:
        return memory_needed(layout, len(table), method, table.attrs["members"] > 0)
    from pyda.io._gridded._chunked import _job

    return _job.memory_needed(layout, len(table), chunk_size, table.attrs["members"] > 0)


def _require_room(
    layout: Layout, table: pd.DataFrame | None, method: Sequential, chunk_size: int | None
) -> None:
    rows, equivalents = (0, False) if table is None else (len(table), table.attrs["members"] > 0)
    if chunk_size is None:
        require_room(layout, rows, method, equivalents)
    else:
        from pyda.io._gridded._chunked import _job

        _job.require_room(layout, rows, chunk_size, equivalents)


def input_paths(inputs: Iterable[Any]) -> list[Path]:
    """Return the files behind the inputs, as far as they are known."""
    found = [item if isinstance(item, str | os.PathLike) else _source_of(item) for item in inputs]
    return [Path(path).resolve() for path in found if isinstance(path, str | os.PathLike)]


def _source_of(item: Any) -> object:
    holders = [item, *getattr(item, "data_vars", {}).values()]
    records = [item.attrs] if hasattr(item, "columns") else [h.encoding for h in holders]
    return next((record["source"] for record in records if "source" in record), None)


def _static(std: float | None, length: float | None, vertical: float | None) -> Static | None:
    if std is None and length is None and vertical is None:
        return None
    if std is None or length is None:
        raise ValueError("3D-Var of one background needs both std and length_scale")
    return Static(std, length, vertical)


def _method(method: Method | None, static: Static | None) -> Sequential:
    if method is None:
        return Var3D() if static else LETKF(localization=GaspariCohn(DEFAULT_CUTOFF))
    check_method(method)
    name = type(method).__name__
    if not isinstance(method, Sequential):
        raise TypeError(f"{name} needs a model: use a filter or a 3D-Var method, such as LETKF")
    if static and not (isinstance(method, Var3D) and method.cov is None and not method.members):
        raise ValueError(f"std and length_scale go with Var3D without cov or members, not {name}")
    return method


def _seconds(window: object) -> float | None:
    if window is None or window == "any":
        return None if window is None else math.inf
    if not isinstance(window, timedelta):
        raise TypeError(f"time_window must be a datetime.timedelta or 'any', not {window!r}")
    return _checks.number("time_window", window.total_seconds(), minimum=0)


def _heading(layout: Layout, method: Sequential, static: Static | None, unit: str) -> str:
    names = ", ".join(field.name for field in layout.fields)
    if static:
        settings = f"std {static.std:g}, length scale {static.length_scale:g} {unit}"
    else:
        taper = getattr(method, "localization", None)
        reach = taper and f"{type(taper).__name__} cutoff {taper.cutoff:g} {unit}"
        if reach and (spacing := getattr(method, "spacing", None)):
            reach += f", nodes {spacing:g} {unit} apart"
        settings = f"{layout.source.members} members, {reach or 'no localization'}"
    return f"{type(method).__name__} of {names} ({layout.size} values): {settings}"
