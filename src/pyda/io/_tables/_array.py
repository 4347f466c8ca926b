"""Text files that hold one array: a row of numbers on each line, below any titles."""

import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from pyda._base._types import Array
from pyda.io._tables._advice import option
from pyda.io._tables._cells import Cells, Column, Rows, objects
from pyda.io._tables._decoding import COMMENT, read_utf8
from pyda.io._tables._header import split
from pyda.io._tables._numbers import Dialect, evident_marks, is_number, read_numbers

_FILLER = ",;| \t"


def read_array(path: Path, dialect: Dialect) -> Array:
    """Return a file's numbers, shape (rows, columns), or a vector for one row or one column."""
    text = read_utf8(path, dialect.encoding)[0].decode().replace("−", "-")
    text = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3}\b)", "'", text)  # it groups digits, as ' does
    lines = {
        number: re.sub(r"\s# .*", "", line)
        for number, line in enumerate(text.splitlines(), start=1)
        if line.strip(_FILLER + '"\xa0') and not COMMENT.match(line)
    }
    first = next((number for number in lines if not _is_title(lines[number], dialect)), None)
    if first is None:
        raise ValueError(f"{path} holds no numbers")
    body = {number: line for number, line in lines.items() if number >= first}
    separator, comma_is_decimal = _separator(list(body.values()))
    table = [split(line.rstrip(_FILLER).replace("\t", " "), separator) for line in body.values()]
    width = len(table[0])
    for number, row in zip(body, table, strict=True):
        if len(row) != width:
            raise ValueError(
                f"{path}, line {number}: the rows must be equal, but this has {len(row)} cells and "
                f"line {first} has {width}. Write NaN for a missing value, and # before a comment"
            )

    # All cells are read as one column, so that each one's spelling helps to settle the others'.
    column, cells = Column("", 0, ""), objects(cell for row in table for cell in row)
    rows = Rows(str(path), "line", np.repeat(list(body), width), {column: cells})
    decimal = dialect.decimal or ("," if comma_is_decimal else None)
    values = read_numbers(rows, {column: "value"}, decimal, dialect.missing)[column]
    _check_gaps(rows, cells, values, width)
    values[dialect.missing.chosen(values)] = np.nan
    values = values.reshape(-1, width)

    counts = np.arange(len(values)) + (values[0, 0] == 1)
    if len(body) < len(lines) and min(values.shape) > 1 and (values[:, 0] == counts).all():
        rows.refuse(0, "the first column only counts the rows. Remove it, or else the header")
    assumed = comma_is_decimal and not dialect.decimal and ";" not in body[first]
    if assumed and any("," in cell for cell in cells) and not evident_marks(cells):
        advice = f"If it separates thousands, give {option('decimal', '.')}"
        warnings.warn(f"{path}: ',' is read as the decimal mark. {advice}", stacklevel=2)
    if (marks := values[dialect.missing.usual(values) & (values < 0) & (values > -1e20)]).size:
        advice = f"If it marks a missing value, give {option('missing', marks[0])}"
        warnings.warn(f"{path}: {marks[0]:g} is read as a number. {advice}", stacklevel=2)
    return np.atleast_1d(values.squeeze())


def _is_title(line: str, dialect: Dialect) -> bool:
    """Say whether a line is a title or a header: it starts with a word, and is mostly words."""
    if not re.match(r"\W*[^\W\d]", line):
        return False
    words = re.findall(r'[^\s,;|"]+', line)
    return 2 * sum(is_number(word) or dialect.missing.has(word) for word in words) < len(words)


def _separator(lines: list[str]) -> tuple[str, bool]:
    """Return what separates the cells, and whether that shows a comma to be the decimal mark."""
    whole, trimmed = "\n".join(lines), "\n".join(line.rstrip(_FILLER) for line in lines)
    bare = re.sub(r'"[^"\n]*"', "0", trimmed)
    european = (";" in whole or "\t" in whole) and "." not in whole
    for separator in ";|":
        if separator in bare:
            return separator, european
    # In "1,5 2,5" blanks separate the cells, and in "1.500, 2.500" commas do.
    by_blanks = re.search(r"\d[ \t]+[-+]?\d", bare) and not re.search(r",[ \t]", bare)
    return " " if european or by_blanks or "," not in bare else ",", european


def _check_gaps(rows: Rows, cells: Cells, values: Array, width: int) -> None:
    """Restore infinities. Refuse a missing cell, unless it says NaN or its whole column is land."""
    absent = np.isnan(values)
    land = set(np.flatnonzero(absent.reshape(-1, width).all(axis=0)))
    for index in np.flatnonzero(absent):
        with suppress(ValueError):
            if not np.isfinite(spelt := float(cells[index])):
                values[index] = spelt
                continue
        if not (cells[index] and index % width in land):
            cause = f"cell {index % width + 1} is {cells[index]!r}, where a number is needed"
            rows.refuse(index, f"{cause}. Correct it, or write NaN")
