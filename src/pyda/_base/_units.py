"""The units of pressure that files and tables state."""

_OF_AIR = dict.fromkeys(("hpa", "hectopascal", "mb", "mbar", "millibar"), 1.0)
_OF_AIR |= {"pa": 0.01, "pascal": 0.01, "kpa": 10.0}
_OF_WATER = {"dbar": 100.0, "decibar": 100.0}


def in_hectopascals(units: str, *, water: bool = True) -> float | None:
    """Return the size of a unit, given in lower case, or None if it is not one of pressure."""
    return (_OF_AIR | _OF_WATER if water else _OF_AIR).get(units.removesuffix("s"))
