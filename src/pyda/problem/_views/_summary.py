"""A result in a few lines, as text or as a notebook's table. It reads one row of the estimates."""

import math
import textwrap
from datetime import UTC, datetime
from html import escape
from typing import Any, NamedTuple

import numpy as np

_MOST_ENTRIES = 12
_MOST_WARNINGS = 5
_WIDTH = 100


class Summary(NamedTuple):
    """Some `facts`, each under its heading, and a small state's `entries` for some `occasion`."""

    facts: list[tuple[str, str]]
    occasion: str  # such as " at time 3"
    entries: list[tuple[str, str, str]]  # label, mean, spread

    def text(self, title: str = "Result") -> str:
        """Return the summary for a terminal."""
        lines = [
            textwrap.fill(
                _printable(" ".join(fact.split())),
                _WIDTH,
                initial_indent=f"  {heading:<9}",
                subsequent_indent=" " * 11,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for heading, fact in self.facts
        ]
        if rows := [(_printable(label), mean, spread) for label, mean, spread in self.entries]:
            left, middle = (max(len(row[k]) for row in rows) for k in (0, 1))
            lines.append(f"  estimate{self.occasion}")
            lines += [
                f"    {name:<{left}}  {mean:>{middle}} ± {spread}" for name, mean, spread in rows
            ]
        return "\n".join([f"{title}(", *lines, ")"])

    def html(self) -> str:
        """Return the summary for a notebook, in which labels and messages stay text."""
        left = ' style="text-align: left"'
        rows = [
            f"<th{left}>{escape(key)}</th><td{left}>{escape(fact)}</td>" for key, fact in self.facts
        ]
        tables = [rows]
        if self.entries:
            head = f"<th{left}>{escape(self.occasion.strip())}</th><th>mean</th><th>spread</th>"
            rows = [
                f"<td{left}>{escape(label)}</td><td>{mean}</td><td>{spread}</td>"
                for label, mean, spread in self.entries
            ]
            tables.append([head, *rows])
        body = "".join(f"<table><tr>{'</tr><tr>'.join(table)}</tr></table>" for table in tables)
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def status_line(status: str, message: str) -> str:
    """Return a status and its own message, without saying the status twice."""
    if message.lower().startswith(status):
        return f"{status}{message[len(status) :].removesuffix('.')}"
    return f"{status}. {message}" if message else str(status)


def summarize(result: Any) -> Summary:
    """Return what is worth printing of a result."""
    runs = _count(result.model_runs, "model run")
    if result.history:
        runs += f", {_count(len(result.history), 'iteration')}"
    if result.failures:
        runs += f", {_count(len(result.failures), 'member')} dropped"
    n = result.mean.shape[1]
    first, last = (_time(result, index) for index in (0, -1))
    facts = [
        ("status", status_line(result.status, result._status_message)),
        ("fit", _fit(result)),
        ("runs", runs),
        (
            "times",
            f"{len(result.times):,}, from {first} to {last}" if len(result.times) > 1 else last,
        ),
        ("state", f"{_count(n, 'entry', 'entries')}, {_count(len(result.ensemble), 'member')}"),
        *(("warning", warning) for warning in result.warnings[:_MOST_WARNINGS]),
    ]
    if (more := len(result.warnings) - _MOST_WARNINGS) > 0:
        facts.append(("warning", f"{more} more are in `warnings`."))
    entries = [
        (_label(result, i), *rounded(float(result.mean[-1, i]), float(result.spread[-1, i])))
        for i in range(n if n <= _MOST_ENTRIES else 0)
    ]
    return Summary(facts, f" at time {last}", entries)


def rounded(mean: float, spread: float) -> tuple[str, str]:
    """Return a spread to two digits, and its mean to the same place."""
    if not (math.isfinite(mean) and 0 < spread < math.inf):
        return f"{mean:.6g}", f"{spread:.2g}"
    place = math.floor(math.log10(spread)) - 1
    if -7 <= place <= 4 and abs(mean) < 1e9:
        return f"{mean:z.{max(-place, 0)}f}", f"{spread:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(mean))) - place + 1 if mean else 1
    return f"{mean:.{min(max(digits, 2), 12)}g}", f"{spread:.2g}"


def _fit(result: Any) -> str:
    innovations = result.innovations
    parts = [f"{_count(int(innovations.used.sum()), 'value')} used"]
    left_out = {"missing": result.dropped, "rejected": result.rejected}
    parts += [f"{count:,} {word}" for word, count in left_out.items() if count]
    text = ", ".join(parts)
    counts = innovations.used + innovations.rejected
    seen = (counts > 0) & ~np.isnan(innovations.chi2)  # some methods know no forecast variance
    # A time's chi-squared counts its rejected values, which would swamp that of all the others.
    clean = seen & (innovations.rejected == 0)
    if (seen := clean if clean.any() else seen).any():
        chi2 = np.average(innovations.chi2[seen], weights=counts[seen])
        which = "per value" if clean.any() else "per value, rejected ones included,"
        text += f"; chi-squared {chi2:.3g} {which} against the forecast, where 1 is expected"
    return text if result.cost is None else f"{text}; cost {result.cost:.6g}"


def _label(result: Any, entry: int) -> str:
    if result._fields:
        return str(result._fields.describe(entry))
    return (
        f"[{entry}]" if result.labels is None else str(result.labels[entry : entry + 1].tolist()[0])
    )


def _time(result: Any, index: int) -> str:
    time = result.times[index]
    if not isinstance(time, np.datetime64):
        return f"{time:.12g}"
    date = time.astype("datetime64[us]").item()
    if result._zone is None or not isinstance(date, datetime):
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")
    return str(date.replace(tzinfo=UTC).astimezone(result._zone))


def _count(number: int, one: str, several: str = "") -> str:
    return f"{number:,} {one if number == 1 else several or one + 's'}"


def _printable(text: str) -> str:
    """Spell out line breaks and a terminal's control characters."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
