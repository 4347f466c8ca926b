"""CSV from whole columns at a time, several times faster than formatting cell by cell."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# A block holds one cell in each row, padded anywhere with zero bytes that are dropped at the end.
Block = NDArray[np.uint8]

_ROWS_AT_ONCE = 16384
_DIGITS = 15  # as many as survive a trip from text to a float and back
_FORMULA = re.compile(r"'*(?:\s*[-=+@＝＋－＠]|[\t\r\n])")
_NEGATIVE_NUMBER = re.compile(r"-(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^[\s#%!/]|\s$')
_PLAIN = re.compile(r"(?:[^\W_][\w.:+ -]*+(?<! )\0|\0)*+")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV in which text stays text: a formula gets an apostrophe before it.

    Floats have 15 significant digits, times are ISO 8601 in UTC, and what is missing is blank.
    """
    starts = range(0, len(frame), _ROWS_AT_ONCE)
    with Path(path).open("wb") as file:
        file.write((",".join(_escaped(str(name)) for name in frame.columns) + "\n").encode())
        for cells in zip(*(_blocks(column, starts) for _, column in frame.items()), strict=True):
            comma = np.full((len(cells[0]), 1), ord(","), np.uint8)
            blocks = [block for each in cells for block in (each, comma)]
            rows = np.concatenate(blocks, axis=1)
            rows[:, -1] = ord("\n")
            file.write(rows.tobytes().translate(None, b"\0"))


def _escaped(text: str) -> str:
    text = text.replace("\0", "")
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _blocks(cells: pd.Series, starts: range) -> Iterator[Block]:
    """Yield a column's text, a run of rows at a time."""
    runs = [slice(start, start + starts.step) for start in starts]
    if cells.dtype.kind in "fiu":
        numbers = cells.to_numpy(np.float64, na_value=np.nan)
        if cells.dtype.kind == "f" or not (np.abs(numbers) >= 10**_DIGITS).any():
            return (_floats(numbers[run]) for run in runs)
    codes, found = pd.factorize(cells)
    if isinstance(found, pd.DatetimeIndex):
        times = (found.tz_convert(None) if found.tz else found).to_numpy()
        whole_seconds = (times == times.astype("M8[s]")).all()
        texts = np.datetime_as_string(times, "s" if whole_seconds else "us").tolist()
    else:
        texts = list(map(str, found.tolist()))
        if not _PLAIN.fullmatch("\0".join([*texts, ""])):
            texts = list(map(_escaped, texts))
    texts.append("")  # a missing cell has the code -1
    if len(texts) <= 4 * _ROWS_AT_ONCE:
        table = _padded(texts)
        return (table[codes[run]] for run in runs)
    # One long text would widen a table of them all.
    return (_padded([texts[code] for code in codes[run].tolist()]) for run in runs)


def _padded(texts: list[str]) -> Block:
    encoded = np.array([text.encode(errors="replace") for text in texts], dtype=np.bytes_)
    return encoded.view(np.uint8).reshape(len(texts), -1)


@cache
def _five_digits() -> NDArray[np.void]:
    """Return 00000 to 99999, and then the same with trailing zeros blanked."""
    digits = np.arange(100_000)[:, None] // 10 ** np.arange(4, -1, -1) % 10
    significant = np.cumsum(digits[:, ::-1], axis=1)[:, ::-1] > 0
    both = np.concatenate([digits + ord("0"), (digits + ord("0")) * significant])
    return both.astype(np.uint8).view("V5")[:, 0]


def _floats(values: NDArray[np.float64]) -> Block:
    """Format as "%.15g" does, give or take one in the last digit, with nothing for NaN."""
    if len(values) > 1 and (values.view(np.int64) == values[:1].view(np.int64)).all():
        one = _floats(values[:1])
        return np.tile(one[one > 0], (len(values), 1))
    size = np.abs(values)
    ordinary = (size >= 1e-4) & (size < 1e15)
    size = np.where(ordinary, size, 1.0)
    exponent = np.searchsorted(10.0 ** np.arange(-3, 15), size, side="right") - 4
    whole = np.rint(size * (10.0 ** np.arange(19))[_DIGITS - 1 - exponent]).astype(np.int64)
    ordinary &= (whole < 10**_DIGITS) & (whole >= 10 ** (_DIGITS - 1))
    whole[~ordinary] = 0
    high, rest = np.divmod(whole, 10**10)
    middle, low = np.divmod(rest, 10**5)
    groups = [high + 100_000 * (rest == 0), middle + 100_000 * (low == 0), low + 100_000]
    digits = _five_digits().take(np.stack(groups, axis=1)).view(np.uint8)

    unusual = np.flatnonzero(~ordinary & ~np.isnan(values) & (values != 0))
    block = np.zeros((len(values), 22 if unusual.size else 21), np.uint8)
    block[:, 0] = (values < 0) * ord("-")
    block[values == 0, 1] = ord("0")
    for power in np.flatnonzero(np.bincount(exponent[ordinary] + 4)) - 4:
        rows = np.flatnonzero(ordinary & (exponent == power))
        own = digits.take(rows, axis=0)
        if power < 0:
            lead = np.frombuffer(b"0." + b"0" * (-int(power) - 1), np.uint8)
            parts = [np.broadcast_to(lead, (len(rows), len(lead))), own]
        else:
            integer, fraction = own[:, : power + 1], own[:, power + 1 :]
            point = (fraction[:, :1] > 0) * np.uint8(ord("."))
            parts = [np.maximum(integer, ord("0")), point, fraction]
        text = np.concatenate(parts, axis=1)
        block[rows, 1 : 1 + text.shape[1]] = text
    if unusual.size:
        text = _padded([f"{value:.15g}" for value in values[unusual].tolist()])
        block[unusual, : text.shape[1]] = text
    return block
