"""Cutting a window into shorter ones. A time where two meet is observed in the earlier."""

import math
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from pyda.methods.core._window import Window

# Windows of 0.3 must take in the time 3 * 0.1, and sums of many such steps.
_EDGE_TOLERANCE = 1e-9
_GROWTH = 1.5
# A wait for an observed value is a gap if it is this many times a window, and the shortest wait.
_GAP = 1.5 * (1 + 1e-6)
# Results are handed over in pieces of at most this many intervals, and numbers.
_MOST_TIMES, _MOST_NUMBERS = 500, 200_000


def between(window: Window, first: int, last: int) -> Window:
    """Return the window from the time of index `first` to that of index `last`."""
    times, later = window.times[first : last + 1], slice(first + 1, last + 1)
    batches = [None if first else window.batches[0], *window.batches[later]]
    errors, model = [None, *window.model_errors[later]], window.model.over(times)
    return Window(times, batches, errors, window.space, model, window.context, window.first + first)


def at_gaps(window: Window, length: float | None) -> list[Window]:
    """Return the stretches between the gaps that windows of this `length` should not span.

    Across one, J would have many minima, and its linearisation would say nothing of the spread.
    The time that ends a gap is a stretch of its own, so that the members are drawn together by its
    observations before a window is linearised about them.
    """
    if length is None or len(window) == 1:
        return [window]
    seen = [i for i, batch in enumerate(window.batches) if batch or not i]
    waits = np.diff([window.times[i] for i in seen])
    longest = _GAP * max(length, waits.min(initial=np.inf))
    stretches: list[Window] = []
    first = 0
    for gap in np.flatnonzero(waits > longest):
        before, after = seen[gap : gap + 2]
        if before > first or not stretches:
            stretches.append(between(window, first, before))
        if after - 1 > before:  # times at which every value is missing
            stretches.append(between(window, before, after - 1))
            stretches[-1].batches[0] = None
        stretches.append(between(window, after, after))
        stretches[-1].batches[0], first = window.batches[after], after
    if first < len(window) - 1:
        stretches.append(between(window, first, len(window) - 1))
    return stretches


def by_length(window: Window, length: float | None) -> list[Window]:
    """Return windows that each reach `length` past their start, and at least the next time."""
    if length is None or len(window) == 1:
        return [window]
    times = list(map(float, window.times))
    windows, first = [], 0
    while first < len(window) - 1:
        edge = times[first] + length * (1 + _EDGE_TOLERANCE) + 4 * math.ulp(times[first])
        last = max(first + 1, bisect_right(times, edge) - 1)
        windows.append(between(window, first, last))
        first = last
    return windows


def by_count(window: Window) -> list[Window]:
    """Return windows so short that the results of each take little memory."""
    intervals = min(max(_MOST_NUMBERS // window.space.size, 1), _MOST_TIMES)
    last = len(window) - 1
    return [between(window, i, min(i + intervals, last)) for i in range(0, last or 1, intervals)]


def growing(window: Window) -> Iterator[Window]:
    """Yield ever longer beginnings of the window that hold observations, up to all of it."""
    last = 0
    while last < len(window) - 1:
        last = min(math.floor(_GROWTH * last) + 1, len(window) - 1)
        if (beginning := between(window, 0, last)).observed:
            yield beginning
