"""The values of flags: quantities with units, and NAME=VALUE pairs."""

import math
import re
from datetime import timedelta
from typing import Any

KILOMETRES = {"": 1.0, "km": 1.0, "m": 1e-3}
_ROUND_THE_EARTH = 40_100  # km
HECTOPASCALS = {"": 1.0, "hpa": 1.0, "mb": 1.0, "pa": 0.01}
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def quantity(flag: str, text: str | None, units: dict[str, float], example: str) -> float | None:
    """Return a number such as 200km, multiplied by the size of its unit."""
    if text is None:
        return None
    found = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf) *([a-z]*)", text.strip().lower())
    if not found or found[2] not in units:
        known = ", ".join(filter(None, units))
        raise ValueError(
            f"{flag} takes a positive number of {known}, as in {example}, not {text!r}"
        )
    number = float(found[1])
    if units is KILOMETRES and not found[2] and _ROUND_THE_EARTH < number < math.inf:
        raise ValueError(
            f"{flag} {text} would be in km, and reach round the Earth: write {text}m if it is in "
            f"metres, or else {text}km"
        )
    return number * units[found[2]]


def window(text: str | None) -> timedelta | str | None:
    """Return the value of --time-window."""
    if text in {None, "any"}:
        return text
    seconds = quantity("--time-window", "0s" if text == "0" else text, _SECONDS, "6h") or 0
    return timedelta(seconds=seconds) if seconds < 1e13 else "any"


def pairs(flag: str, texts: list[str], example: str) -> list[tuple[str, str]]:
    """Return the name and the value of each NAME=VALUE."""
    parts = [text.partition("=") for text in texts]
    for text, (key, equals, _) in zip(texts, parts, strict=True):
        if not (key and equals):
            raise ValueError(f"{flag} takes a pair, as in {example}, not {text!r}")
    return [(key.strip(), value.strip()) for key, _, value in parts]


def choices(flag: str, texts: list[str]) -> dict[str, str]:
    """Return all the values that were given for each dimension, with commas between them."""
    given = pairs(flag, texts, "level=500")
    return {dim: ",".join(value for key, value in given if key == dim) for dim, _ in given}


def per_field(flag: str, texts: list[str], kind: type) -> Any:
    """Return the one value for all fields, or a dict of those given for each."""
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return kind(texts[0])
        return {key: kind(value) for key, value in pairs(flag, texts, "")} or None
    except ValueError:
        form = "NAME=FIELD" if kind is str else "FIELD=NUMBER"
        raise ValueError(
            f"{flag} takes one value, or {form} several times, not {' '.join(texts)!r}"
        ) from None
