"""Numbers as people write them: either decimal mark, grouped digits, hemispheres, gaps."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from pyda.io._tables._advice import option
from pyda.io._tables._cells import Column, Rows, by_shape, distinct, objects

_ABSENT = "NA N/A N.A. NaN -NaN NaT <NA> null None nil missing M MM nd n.d. - -- --- – — . ? / \\N"
_ERRORS = "#N/A #NA #NV #VALUE! #DIV/0! #NUM! #REF! #NULL! #NAME?"
_NOT_FINITE = "inf -inf +inf infinity -infinity +infinity +nan"
_SENTINELS = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999, 1e20)
_PLAIN = str.maketrans("−–—‐‑\xa0\u202f\u2009’", "-----   '")
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
_NUMBER = re.compile(
    r"(?P<sign>[-+(]?) ?(?P<digits>[9.,][9.,' ]*?)(?P<power>[eEdD][-+]?9+)?(?P<after>[-)]?)"
)
_GROUPED = {
    mark: re.compile(rf"(?:9*|9{{1,3}}(?:[{other}' ]9{{2,3}})*[{other}' ]999)(?:[{mark}]9*)?")
    for mark, other in (".,", ",.")
}
_ANGLE = re.compile(
    r"""([NSEW]?) \s? ([-+]?) (9++(?:[.,]9*+)? | [.,]9++) \s? (?:°|º|DEG|:)? \s?
    (?: (9++(?:[.,]9++)?) \s? ['′:]? \s? (?: (9++(?:[.,]9++)?) \s? (?:"|″|'')? )? )?
    \s? ([NSEW]?)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Missing:
    """The words and numbers that stand for a missing value."""

    texts: frozenset[str]
    numbers: tuple[float, ...]

    @classmethod
    def including(cls, extra: Iterable[float | str]) -> "Missing":
        """Return the usual words, with the user's own words and numbers."""
        texts, numbers = {"", *f"{_ABSENT} {_ERRORS} {_NOT_FINITE}".split()}, []
        for mark in extra:
            try:
                numbers.append(float(str(mark).translate(_PLAIN).replace(",", ".")))
            except ValueError:
                texts.add(str(mark).strip())
        return cls(frozenset(texts | {text.lower() for text in texts}), tuple(numbers))

    def has(self, text: str) -> bool:
        """Say whether `text` is a word for a missing value, or Fortran's row of stars."""
        return text.lower() in self.texts or not text.strip("*/")

    def chosen(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Say which of `values` are among the user's own marks."""
        return _among(values, self.numbers)

    def usual(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Say which of `values` are conventional marks, or too large to be measurements."""
        return _among(values, _SENTINELS) | (np.abs(values) >= 1e30)


@dataclass(frozen=True)
class Dialect:
    """What the user says of how a table is written. None leaves it to be found from the table."""

    missing: Missing
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        for name, (one, other) in {"decimal": (".", ","), "date_order": ("dmy", "mdy")}.items():
            if (value := getattr(self, name)) not in (None, one, other):
                raise ValueError(f"{option(name)} must be {one!r} or {other!r}, not {value!r}")


def _among(values: NDArray[np.float64], marks: Iterable[float]) -> NDArray[np.bool_]:
    with np.errstate(over="ignore"):  # a mark may have been through single precision
        both = [number for mark in marks for number in (mark, float(np.float32(mark)))]
    return np.isin(values, both)


def _marks(shape: str) -> str:
    """Return the decimal marks with which a pattern of digits is a number: none, one or both."""
    match = _NUMBER.fullmatch(shape)
    if not match or "9" not in match["digits"]:
        return ""
    if match["sign"] + match["after"] not in ("", "+", "-", "()"):
        return ""
    marks = "".join(mark for mark in ".," if _GROUPED[mark].fullmatch(match["digits"]))
    written = {*match["digits"]} & {".", ","}
    if match["power"] and written and marks == ".,":  # nobody groups the digits of 1.234e5
        return "," if "," in written else "."
    return marks


def _shape(text: str) -> str:
    return re.sub(r"[0-9]", "9", _tidy(text.strip()))


def _tidy(text: str) -> str:
    # Without its zero, 0,123 cannot be mistaken for a hundred and twenty-three.
    return re.sub(r"0(?<![0-9.,' ]0)(?=[.,][0-9])", "", text.translate(_PLAIN))


def is_number(text: str) -> bool:
    """Say whether `text` is a number or an angle, in any of the spellings that are read."""
    shape = _shape(text)
    return bool(_marks(shape) or _ANGLE.fullmatch(shape.upper()))


def evident_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that `texts` use beyond doubt."""
    shapes = {_shape(text) for text in texts}
    return {marks for shape in shapes if len(marks := _marks(shape)) == 1 and marks in shape}


def read_numbers(
    rows: Rows, roles: Mapping[Column, str], decimal: str | None, missing: Missing
) -> dict[Column, NDArray[np.float64]]:
    """Return the columns in `roles` as new arrays of floats."""
    numbers = {}
    written = {}
    for column, role in roles.items():
        if rows.cells[column].dtype.kind in "biuf":
            numbers[column] = rows.cells[column].astype(np.float64)
        else:
            written[column] = _Written(rows, column, role, missing)
    in_table = {mark for each in written.values() for mark in each.evident}
    return numbers | {column: each.read(decimal, in_table) for column, each in written.items()}


class _Written:
    """A column of numbers that are still text, grouped by their pattern of digits."""

    def __init__(self, rows: Rows, column: Column, role: str, missing: Missing) -> None:
        self.rows, self.column = rows, column
        self.hemispheres = {"lat": "NS", "lon": "EW"}.get(role, "")
        self.codes, self.raw = distinct(rows.cells[column])
        tidy = _tidy("\0".join(self.raw)).split("\0")
        if len(tidy) != len(self.raw):
            tidy = [_tidy(text) for text in self.raw]
        self.texts = objects(tidy)
        self.groups: list[tuple[str, NDArray[np.intp], str]] = []
        for shape, alike in by_shape(tidy):
            members = alike
            if not _marks(shape):
                members = alike[[not missing.has(self.raw[index]) for index in alike]]
            if members.size:
                self.groups.append((shape, members, self._possible_marks(shape)))
        self.evident = {marks for shape, _, marks in self.groups if marks in {*shape}}

    def _possible_marks(self, shape: str) -> str:
        marks = _marks(shape)
        if self.hemispheres and (" " in shape.strip("-+ ") or "'" in shape):
            return ""  # degrees and minutes
        if self.hemispheres and marks == ".,":  # no angle has thousands
            return "," if "," in shape else "."
        return marks

    def refuse(self, index: int, cause: str) -> NoReturn:
        where = f" in column {self.column.name!r}" if self.column.name else ""
        self.rows.refuse(np.argmax(self.codes == index), f"{self.raw[index][:60]!r}{where} {cause}")

    def read(self, decimal: str | None, in_table: set[str]) -> NDArray[np.float64]:
        values = np.full(len(self.raw), np.nan)
        for shape, members, marks in self.groups:
            if marks:
                mark = self._choose(shape, members[0], marks, decimal, in_table)
                values[members] = _convert(self.texts[members], shape, mark)
            else:
                values[members] = [self._angle(shape, index) for index in members]
        return values[self.codes]

    def _choose(
        self, shape: str, first: int, marks: str, decimal: str | None, in_table: set[str]
    ) -> str:
        written = {*shape} & {".", ","}
        if decimal and not self.hemispheres:
            if decimal not in marks:
                self.refuse(first, f"is not a number with {option('decimal', decimal)}")
            return decimal
        if len(marks) == 1 or not written:
            return marks[0]
        mark = "," if "," in shape else "."
        # A cell such as 1,234.5 shows that its column groups digits, and with which mark.
        for other, _, proven in self.groups:
            if len(proven) == 1 and ({".", ","} - {proven}) & {*other}:
                return proven
        if (self.evident or in_table or {"."}) != {mark}:
            self.refuse(
                first,
                f"is ambiguous: '{mark}' may be the decimal mark or may separate thousands. "
                f"Give the decimal mark as {option('decimal', ',')} or {option('decimal', '.')}",
            )
        return mark

    def _angle(self, shape: str, index: int) -> float:
        match = _ANGLE.fullmatch(shape.upper()) if self.hemispheres else None
        if match is None:
            self.refuse(
                index,
                "is not a number. Correct it or, if it marks a missing value, "
                f"give {option('missing', self.raw[index][:60])}",
            )
        text, letter = self.texts[index].replace(",", "."), match[1] + match[6]
        parts = [float(text[slice(*match.span(k))] or 0) for k in (3, 4, 5)]
        if letter not in ("", *self.hemispheres) or (letter and match[2] == "-"):
            self.refuse(index, f"needs either a sign or one of {' and '.join(self.hemispheres)}")
        if max(parts[1:]) >= 60:
            self.refuse(index, "has 60 or more minutes or seconds")
        size = parts[0] + parts[1] / 60 + parts[2] / 3600
        return -size if match[2] == "-" or letter in ("S", "W") else size


def _convert(texts: Iterable[str], shape: str, mark: str) -> NDArray[np.float64]:
    """Convert numbers that all follow one pattern."""
    table: dict[str, str | int | None] = dict.fromkeys(".,' ()")
    table |= {mark: ".", "d": "e", "D": "e"}
    plain = "\0".join(texts).translate(str.maketrans(table)) + "\0"
    values = np.array(plain.replace("-\0", "\0").split("\0")[:-1], dtype=np.float64)
    return -values if shape.endswith(("-", ")")) else values
