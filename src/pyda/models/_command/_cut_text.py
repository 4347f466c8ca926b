"""Telling whether a text file ends inside its last number.

A file that ends in a blank, a comma or a line end does not. Many whole files end in a digit, so
for those the evidence is how the other numbers are written. What is in doubt counts as whole.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

_NUMBER = re.compile(rb"[+-]?(\d*)\.?(\d*)(?:[EeDdQq][+-]?(\d{1,9})|[+-](\d{3}))?")
_FEWEST_COMPARED, _MOST_COMPARED = 2, 1000
_SHORTEST_EXACT = 17  # digits, which tell any two float64 apart
# Where trailing zeros are left out, one number in a million is this many digits short by chance.
_DIGITS_MISSING = 6


class _Spelling(NamedTuple):
    """How a number is written."""

    decimals: int
    digits: int  # the significant ones; of zero, all
    exponent: bytes  # without its sign
    padded: bool  # whether it has digits that only a fixed format would write


def ends_inside_a_number(text: bytes, words: Sequence[bytes], last_value: float) -> bool:
    """Say whether the last of the `words` of `text` shows that it was cut short."""
    if not words or not text.endswith(words[-1]) or (last := _spelling(words[-1])) is None:
        return False
    compared = [word for word in words[-1 - _MOST_COMPARED : -1] if _NUMBER.fullmatch(word)]
    others = [found for word in compared if (found := _spelling(word))]
    if len(others) < _FEWEST_COMPARED:
        return False
    if any(other.padded for other in others):
        return _short_of_the_format(last, others)
    # Lines of many digits, then one of few that has no end. A round number may well be meant.
    if b"\n" not in text or last.exponent or (8 * last_value).is_integer():
        return False
    needed = min(map(_digits_needed, compared))
    fewer_decimals = last.decimals < min(other.decimals for other in others)
    return fewer_decimals and last.digits <= needed - _DIGITS_MISSING


def _short_of_the_format(last: _Spelling, others: Sequence[_Spelling]) -> bool:
    """Say whether the others share a fixed format that `last` begins, but does not fill."""
    exponents = [other.exponent for other in others]
    if last.exponent:
        widths = [len(e) if e.startswith(b"0") else min(len(e), 2) for e in exponents if e]
        return len(last.exponent) < min(widths, default=0)
    if all(exponents) and any(int(exponent) < 4 and len(exponent) == 2 for exponent in exponents):
        return True  # a format that writes e+00 or e+02 always writes an exponent
    decimals = {other.decimals for other in others}  # the same for all in %f and %e
    digits = {other.digits for other in others}  # and in Fortran's G and *
    short = [
        own < min(counts)
        for own, counts in ((last.decimals, decimals), (last.digits, digits))
        if len(counts) == 1
    ]
    return bool(short) and all(short)


def _digits_needed(word: bytes) -> int:
    """Return the fewest digits that give the same float64: 2 for 0.46999999999999997."""
    mantissa = re.split(rb"(?<=[\d.])[^\d.]", word)[0]
    return len(repr(abs(float(mantissa))).partition("e")[0].replace(".", "").strip("0"))


def _spelling(word: bytes) -> _Spelling | None:
    if not (match := _NUMBER.fullmatch(word)):
        return None
    whole, fraction, exponent = match[1], match[2], match[3] or match[4] or b""
    digits = len((whole + fraction).lstrip(b"0")) or len(fraction) + 1
    padded = (
        (len(fraction) > 1 and fraction.endswith(b"0"))
        or (bool(fraction) and digits > _SHORTEST_EXACT)
        or (len(exponent) > 1 and int(exponent) < 4)  # %g and repr write these out
    )
    return _Spelling(len(fraction), digits, exponent, padded)
