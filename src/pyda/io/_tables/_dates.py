"""Dates and times in their usual spellings, as UTC."""

import re

import numpy as np
from numpy.typing import NDArray

from pyda.io._tables._advice import option
from pyda.io._tables._cells import Rows, by_shape
from pyda.io._tables._columns import CLOCK

Times = NDArray[np.datetime64]

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Hours east of Greenwich. Abbreviations with several meanings (CST, IST, BST) are left out.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "HST": -10}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "NZST": 12, "NZDT": 13}
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[A-Z]*\.?"
_DAY = r"(?P<day>99?)(?:ST|ND|RD|TH)?"
_DATES = (
    r"(?P<year>9999)[-/. _年]+(?P<month>99?)[-/. _月]+(?P<day>99?)(?!9)日?",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)",
    r"(?P<first>99?)[-/. ]+(?P<middle>99?)[-/. ]+(?P<year>9999|99)(?!9)",
    rf"{_DAY}[-/. ]*{_NAME}[-/, ]*(?P<year>9999|99)(?!9)",
    rf"{_NAME}[-/ ]*{_DAY}[-/, ]+(?P<year>9999|99)(?!9)",
    rf"(?P<year>9999)[-/ ]*{_NAME}[-/ ]*{_DAY}(?!9)",
)
_CLOCK = (
    r"(?P<hour>99|9(?!9))(?:[:.H ]?(?P<minute>99)(?:[:. ]?(?P<second>99)"
    r"(?:[.,](?P<fraction>9{1,6})9*)?)?|H)? ?(?:(?P<half>[AP])\.?M\.?)?"
)
_ZONE = (
    r" ?(?P<zone>[A-Z]{1,5})? ?"
    r"(?:(?P<sign>[-+])(?P<east>99?)(?::?(?P<east_minute>99))?)?"
)
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?"
_PATTERNS = [re.compile(rf"{_WEEKDAY}{date}(?:[-T_:, ]*{_CLOCK})?{_ZONE}") for date in _DATES]
_PATTERNS += [re.compile(rf"{_CLOCK}{_ZONE},? {date}") for date in _DATES]
_FIELDS = (*CLOCK, "first", "middle", "fraction", "east", "east_minute")
_NUMERIC = re.compile(r"[-+]?[9.]+(?:[eE][-+]?9+)?")


class Dates:
    """The year, month, day and so on of some dates. Those spelt alike are parsed together."""

    def __init__(self, rows: Rows, codes: NDArray[np.intp], texts: list[str], hints: str) -> None:
        self.rows, self.codes, self.texts, self.hints = rows, codes, texts, hints
        self.fields = {name: np.zeros(len(texts), np.int32) for name in _FIELDS}
        self.minutes_east = np.zeros(len(texts), np.int32)
        self.found, self.bare, self.unordered, self.short_year = np.zeros((4, len(texts)), bool)
        self.other_numbers = False
        for shape, members in by_shape(texts):
            upper = "".join(c.upper() if c.isascii() else " " if c.isspace() else c for c in shape)
            numeric = bool(_NUMERIC.fullmatch(shape)) and shape.count(".") < 2
            match = next(filter(None, (each.fullmatch(upper) for each in _PATTERNS)), None)
            if match and not (numeric and "." in shape):
                self._cut(match, members)
                self.bare[members] = numeric
            else:
                self.other_numbers |= numeric

    def _refuse(self, index: int | np.intp, cause: str) -> None:
        self.rows.refuse(np.argmax(self.codes == index), f"the time {self.texts[index]!r} {cause}")

    def _cut(self, match: re.Match[str], members: NDArray[np.intp]) -> None:
        groups, fields = match.groupdict(), self.fields
        joined = "".join([self.texts[index] for index in members.tolist()])
        digits = np.frombuffer(joined.encode("ascii", "replace"), np.uint8)
        digits = digits.reshape(len(members), -1)
        for name in _FIELDS:
            if groups.get(name):
                number = np.zeros(len(members), np.int32)
                for place in range(*match.span(name)):
                    number = 10 * number + (digits[:, place] - ord("0"))
                fields[name][members] = number
        self.found[members] = True
        self.unordered[members] = "first" in groups
        if groups.get("name"):
            fields["month"][members] = _MONTHS.index(groups["name"]) + 1
        if len(groups["year"]) == 2:
            self.short_year[members] = True
            fields["year"][members] += np.where(fields["year"][members] < 69, 2000, 1900)
        if groups["half"]:
            fields["hour"][members] = fields["hour"][members] % 12 + 12 * (groups["half"] == "P")
        fields["fraction"][members] *= 10 ** (6 - len(groups["fraction"] or ""))
        if groups["sign"]:
            east = 60 * fields["east"][members] + fields["east_minute"][members]
            self.minutes_east[members] = east if groups["sign"] == "+" else -east
        else:
            self.minutes_east[members] = self._zone(groups["zone"], members[0])

    def _zone(self, name: str | None, index: int) -> int:
        """Return the minutes east of the zone that the cell names, or else its header."""
        offset = re.search(r"(?:UTC|GMT) ?([-+])(\d\d?):?(\d\d)?", self.hints)
        if not name and offset:
            return int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))
        in_header = re.search(rf"\b({'|'.join(_ZONES)}|LOCAL|[A-Z]{{1,2}}[SD]T|LT)\b", self.hints)
        name = name or (in_header[0] if in_header else "UTC")
        if name not in _ZONES:
            self._refuse(
                index,
                f"is in the zone {name!r}, whose offset is not certain. "
                "Write times in UTC, or with an offset such as +01:00",
            )
        return 60 * _ZONES[name]

    def _day_comes_first(self) -> bool:
        first, middle = self.fields["first"], self.fields["middle"]
        if hint := re.search(r"(DD).?MM.?YY|MM.?DD.?YY", self.hints):
            return bool(hint[1])
        day_first, month_first = self.unordered & (first > 12), self.unordered & (middle > 12)
        fix = f"Say which with {option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
        if day_first.any() and month_first.any():
            other = self.texts[np.argmax(day_first)]
            self._refuse(
                np.argmax(month_first),
                f"has the month first, but {other!r} has the day first. Write all dates alike",
            )
        if not month_first.any() and (short := self.unordered & self.short_year).any():
            self._refuse(np.argmax(short), f"may start with the day, month or year. {fix}")
        doubtful = self.unordered & (first != middle)
        if doubtful.any() and not (day_first | month_first).any():
            self._refuse(np.argmax(doubtful), f"may start with the day or the month. {fix}")
        return not month_first.any()

    def read(self, order: str | None) -> Times:
        """Return each text's time, or NaT. `order` says whether the day or the month is first."""
        year, month, day, hour, minute, second = (self.fields[name] for name in CLOCK)
        if self.unordered.any():
            pair = self.fields["first"], self.fields["middle"]
            day_first = order == "dmy" if order else self._day_comes_first()
            days, months = pair if day_first else pair[::-1]
            if (wrong := self.unordered & (months > 12)).any():
                cause = f"has no such month. Check it, and {option('date_order')}"
                self._refuse(np.argmax(wrong), cause)
            day, month = (
                np.where(self.unordered, days, day),
                np.where(self.unordered, months, month),
            )
        start = ((year - 1970) * 12 + month - 1).astype("m8[M]") + np.datetime64("1970-01")
        date = start.astype("M8[D]") + (day - 1).astype("m8[D]")
        valid = self.found & (month >= 1) & (month <= 12) & (date.astype("M8[M]") == start)
        valid &= (60 * hour + minute <= 1440) & (minute < 60) & (second <= 60)
        # Bare digits are dates only if all of them can be: they may be a model's seconds.
        plausible = (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12) & (day <= 31)
        if self.other_numbers or (self.bare & ~(plausible & (day >= 1))).any():
            valid &= ~self.bare
        seconds = (60 * hour + minute - self.minutes_east) * 60 + second
        times = date + seconds.astype("m8[s]") + self.fields["fraction"].astype("m8[us]")
        return np.where(valid, times, np.datetime64("NaT", "us"))
