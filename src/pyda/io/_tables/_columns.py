"""Deciding, from their names, which of a table's columns holds what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyda._base._units import in_hectopascals
from pyda.io._names import did_you_mean, key, words
from pyda.io._tables._advice import naming
from pyda.io._tables._cells import Column

_SPELLED = {
    "lat": "lat latitude lats latitudes stationlatitude stationlat stnlat obslat slat navlat "
    "decimallatitude breite breitengrad latitud",
    "lon": "lon longitude long lng lons longitudes stationlongitude stationlon stnlon obslon slon "
    "navlon decimallongitude länge laenge längengrad longitud",
    "value": "value obs observation observed obsvalue obsval observedvalue observationvalue val "
    "values observations measurement measured wert valeur valor",
    "error": "error err sd sigma std stdev stddev stderr errors obserror obserr observationerror "
    "errorsd errsd errorstd errstd errorstddev obssd obsstd obssigma sigmao obserrorsd obserrorstd "
    "standarddeviation errorstandarddeviation standarderror uncertainty unc σ fehler erreur",
    "variance": "variance errorvariance errvariance errorvar errvar obsvariance obserrorvariance "
    "obserrvar obserrorvar observationerrorvariance sigma2 sigmasq sigmasquared",
    "variable": "variable var varname variablename parameter param quantity element field "
    "shortname",
    "pressure": "pressure plev level lev p pres press prs plevel pressurelevel airpressure "
    "isobaricinhpa levelist",
    "time": "time datetime timestamp validtime obstime observationtime timeobs valid datetimeutc "
    "timeutc utc times zeit uhrzeit heure hora",
    "date": "date obsdate observationdate validdate yyyymmdd yyyymmddhh datum fecha",
    "year": "year yyyy yr",
    "month": "month mon mo",
    "day": "day dd dy",
    "hour": "hour hh hr hhmm",
    "minute": "minute min",
    "second": "second sec",
    "station": "station stationid stid stn stnid statid staid stationcode stationnumber stationno "
    "wmo wmoid icao site siteid sitecode platform platformid buoy callsign id ident stationname "
    "sitename name code",
    "units": "units unit",
}
SPELLINGS = {role: names.split() for role, names in _SPELLED.items()}
CLOCK = ("year", "month", "day", "hour", "minute", "second")
_STANDARD_NAMES = {"latitude": "lat", "longitude": "lon", "time": "time"}
_STANDARD_NAMES |= {"air_pressure": "pressure", "platform_id": "station"}
_SQUARED = ("2", "^2", "**2", "²")
# Numbers that describe a station or a row, and are never taken for the value unasked.
_BYSTANDERS = {"", "index", "unnamed0", "line", "row", "no", "nr", "qc", "flag", "qcflag"}
_BYSTANDERS |= {"elevation", "elev", "altitude", "alt", "stationelevation", "stationheight"}


@dataclass
class Observed:
    """A column of values, the variable that its name stands for, and the column of its errors."""

    value: Column
    variable: str
    error: Column | None
    is_variance: bool


def check_choices(chosen: Mapping[str, str]) -> dict[str, str]:
    """Return the user's choice of columns under the roles' own names."""
    checked = {}
    for given, name in chosen.items():
        role = next((role for role, names in SPELLINGS.items() if key(given) in names), None)
        if role is None:
            hint = did_you_mean(given, SPELLINGS) or f"Use one of {', '.join(SPELLINGS)}"
            raise ValueError(f"{naming(given, name)}: {given!r} is not a role. {hint}")
        checked[role] = str(name)
    return checked


def _called(name: str, columns: Sequence[Column]) -> list[Column]:
    """Return the columns that match `name` best: exactly, else but for units, else loosely."""
    return (
        [column for column in columns if column.name == name]
        or [column for column in columns if column.stem == name]
        or [column for column in columns if key(column.name) == key(name)]
        or [column for column in columns if key(column.stem) == key(name)]
    )


def candidates(role: str, columns: Sequence[Column], chosen: Mapping[str, str]) -> list[Column]:
    """Return the columns with the best claim to `role`."""
    if role in chosen:
        return _called(chosen[role], columns) if chosen[role] else []
    columns = [column for column in columns if _could_be(role, column)]
    names = SPELLINGS[role]
    spelt = [c for c in columns if key(c.stem) in names or key(c.name) in names]
    marked = [c for c in columns if _STANDARD_NAMES.get(c.standard_name) == role]
    found = [column for column in marked if column in spelt] or marked or spelt
    # Any label will do for a station. For the rest, only the role's own name settles a tie.
    for name in names if role == "station" else names[:1]:
        if best := [column for column in found if key(column.stem) == name]:
            return best
    return found


def positions(chosen: Mapping[str, str], columns: Sequence[Column]) -> list[list[Column]]:
    """Return the candidates for the latitude, and those for the longitude."""
    return [candidates(role, columns, chosen) for role in ("lat", "lon")]


def named(names: Sequence[str], columns: Sequence[Column]) -> list[list[Column]]:
    """Return the columns that have each of the names."""
    return [_called(name, columns) for name in names]


def _could_be(role: str, column: Column) -> bool:
    if role == "pressure" and key(column.stem) != "pressure":  # a level may be in metres
        return not column.units or bool(in_hectopascals(key(column.units)))
    if role == "variable" and key(column.stem) == "var":  # numbers there may be variances
        return not column.numeric
    return not (role == "value" and column.coordinate)


def _listed(columns: Sequence[Column]) -> str:
    names = [repr(column.name) for column in columns if column.name]
    return ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")


def _only(found: Sequence[Column], role: str, source: str) -> Column:
    if len({column.name for column in found}) > 1:
        raise ValueError(
            f"{source}: {_listed(found)} could each be the {role}. Choose with {naming(role)}"
        )
    if len(found) > 1:
        raise ValueError(
            f"{source}: columns {found[0].position + 1} and {found[1].position + 1} of the header "
            f"are both called {found[0].name!r}. Rename or remove one"
        )
    return found[0]


def assign(
    columns: Sequence[Column], chosen: Mapping[str, str], variables: Sequence[str], source: str
) -> tuple[dict[str, Column], list[Observed]]:
    """Return the column of each role that has one, and the columns of values."""
    roles: dict[str, Column] = {}
    free = list(columns)
    for role in [*chosen, *(role for role in SPELLINGS if role not in chosen)]:
        if role not in chosen and _is_stray(role, roles):
            continue
        if found := candidates(role, columns if role in chosen else free, chosen):
            roles[role] = _only(found, role, source)
            free = [column for column in free if column is not roles[role]]
        elif chosen.get(role):
            raise ValueError(
                f"{source} has no column {chosen[role]!r} (from {naming(role, chosen[role])}). "
                f"Its columns are {_listed(columns)}"
            )
        elif role in ("lat", "lon"):
            raise ValueError(
                f"{source} has no column of {SPELLINGS[role][1]}s among {_listed(columns)}. "
                f"Name it with {naming(role)}"
            )
    if "value" not in chosen:
        free += _release_variables(roles, free, chosen, variables, source)
    values = [roles["value"]] if "value" in roles else _values(free, variables, source)
    if len(values) > 1 and "variable" in roles:
        _only(values, "value", source)
    return roles, [_with_error(value, roles, free, chosen, variables) for value in values]


def _release_variables(
    roles: dict[str, Column],
    free: Sequence[Column],
    chosen: Mapping[str, str],
    variables: Sequence[str],
    source: str,
) -> list[Column]:
    """Take from `roles` the columns that hold analysed variables, as sd may hold snow depth."""
    named = [c for c in free if _variable_of(c, variables) and not c.coordinate]
    if "value" in roles:
        if key(roles["value"].stem) in ("obs", "observation"):  # which may only count the rows
            _only([roles["value"], *named], "value", source)
        return []
    both = [
        role
        for role in ("pressure", "error")
        if role in roles and role not in chosen and _variable_of(roles[role], variables)
    ]
    if both and named:
        role, name = both[0], roles[both[0]].name
        raise ValueError(
            f"{source}: {name!r} may be an analysed variable or the {role} of {_listed(named)}. "
            f"Give {naming(role, name)} if it is the {role}, and {naming(role, '')} if not"
        )
    return [roles.pop(role) for role in both]


def _is_stray(role: str, roles: Mapping[str, Column]) -> bool:
    """Say whether minutes would lack hours, or seconds minutes: `min` may be a minimum."""
    needs = {"minute": "hour", "second": "minute"}
    return role in needs and needs[role] not in roles


def _variable_of(column: Column, variables: Sequence[str]) -> str:
    """Return the variable that a column is named after, or an empty string."""
    bare = "".join(word for word in words(column.stem) if word not in ("obs", "observed", "value"))
    exact = [name for name in variables if name in (column.name, column.stem)]
    forms = {key(column.name), bare, key(column.standard_name)} - {""}
    return next(iter(exact or [name for name in variables if key(name) in forms]), "")


def _values(free: Sequence[Column], variables: Sequence[str], source: str) -> list[Column]:
    free = [column for column in free if not column.coordinate]
    named = {name: [c for c in free if _variable_of(c, variables) == name] for name in variables}
    values = [
        _only(_called(name, found) or found, "value", source)
        for name, found in named.items()
        if found
    ]
    if values:
        return sorted(values, key=lambda column: column.position)
    numeric = [column for column in free if column.numeric]
    likely = [
        column
        for column in numeric
        if key(column.stem) not in {*_BYSTANDERS, "var"}
        and not any(_describes(column, other) for other in numeric)
    ]
    if len(likely) == 1:
        return likely
    wanted = f" or named after {', '.join(variables)}" if variables else ""
    others = f" The candidates are {_listed(numeric or free)}." if free else ""
    raise ValueError(
        f"{source} has no column called value{wanted}.{others} Choose with {naming('value')}"
    )


def _describes(column: Column, value: Column) -> str:
    """Return "error" or "variance" if `column` is named as that of `value`, as t_err is of t_K."""
    if value.standard_name and column.standard_name == f"{value.standard_name} standard_error":
        return "error"
    name = key(column.stem)
    for own in {key(value.stem), key(value.name)} - {"", name}:
        rest = {name.removeprefix(own), name.removesuffix(own)} - {name}
        if rest & {*SPELLINGS["error"]}:
            return "error"
        if rest & {*SPELLINGS["variance"], "var"}:
            return "variance"
    return ""


def _with_error(
    value: Column,
    roles: Mapping[str, Column],
    free: Sequence[Column],
    chosen: Mapping[str, str],
    variables: Sequence[str],
) -> Observed:
    variable = _variable_of(value, variables)
    kinds = [kind for kind in ("error", "variance") if kind in chosen]
    own = [] if kinds else [(_describes(column, value), column) for column in free]
    shared = [(kind, roles[kind]) for kind in kinds or ("error", "variance") if kind in roles]
    for kind, column in [*sorted(own, key=lambda pair: pair[0]), *shared]:
        if kind:
            return Observed(value, variable, column, kind == "variance")
    return Observed(value, variable, None, False)


def check_error_column(observed: Observed, source: str) -> None:
    """Raise if the column of standard deviations says that it holds something else."""
    error, value = observed.error, observed.value
    if error is None or observed.is_variance:
        return
    own, other = ("".join((c.units or "").lower().split()) for c in (error, value))
    squares = {f"{unit}{power}" for unit in (other, f"({other})", "k") for power in _SQUARED}
    if (
        key(error.stem) in SPELLINGS["variance"]
        or {"var", "variance"} & {*words(error.name)}
        or (own != other and own in squares)
    ):
        raise ValueError(
            f"{source}: {error.name!r} seems to hold variances, but an error is a standard "
            f"deviation. To take its square root, use {naming('variance', error.name)}"
        )
    percent = {"%", "pct", "percent"}
    scales = {in_hectopascals(own), in_hectopascals(other)} - {None}
    if len(scales) > 1 or (own in percent and other and other not in percent):
        raise ValueError(
            f"{source}: {error.name!r} is in {error.units} but {value.name!r} is in {value.units}. "
            f"Give errors in the units of the values, or use {naming('error', '')} --error SD"
        )
