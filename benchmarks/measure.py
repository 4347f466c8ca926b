"""Measurements of time and memory."""

import math
import multiprocessing
import re
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .cases import Call, Race, load

_SHORTEST_SAMPLE = 0.02
_SECONDS_PER_RACE = 2.0
_FEWEST_ROUNDS = 5
_PEAK_RESET = Path("/proc/self/clear_refs")


def best_times(race: Race) -> tuple[float, float]:
    """Check the answers, then return the best seconds per call of the subject and the baseline.

    The two take turns, so that a busy spell or a change of clock speed falls on both.
    """
    began = timeit.default_timer()
    ours, between = race.subject(), timeit.default_timer()
    theirs, ended = race.baseline(), timeit.default_timer()
    if race.check:
        race.check(ours, theirs)
    if race.once:
        return between - began, ended - between
    del ours, theirs
    timers = [timeit.Timer(race.subject), timeit.Timer(race.baseline)]
    slow = ended - began > _SECONDS_PER_RACE
    calls = [1 if slow else math.ceil(_SHORTEST_SAMPLE / timer.timeit(1)) for timer in timers]
    rounds = []
    while (
        len(rounds) < (3 if slow else _FEWEST_ROUNDS) or sum(map(sum, rounds)) < _SECONDS_PER_RACE
    ):
        rounds.append([timer.timeit(count) for timer, count in zip(timers, calls, strict=True)])
    subject, baseline = map(min, zip(*rounds, strict=True))
    return subject / calls[0], baseline / calls[1]


def extra_peak_bytes(call: Call) -> float:
    """Return how far `call` lifts the resident memory; NaN except on Linux.

    The peak is reset first, or the temporaries of the set-up would hide the call's own.
    """
    if not _PEAK_RESET.exists():
        return math.nan
    _PEAK_RESET.write_text("5")
    before = _peak_bytes()
    call()
    return _peak_bytes() - before


def extra_and_ensemble_bytes(name: str) -> tuple[float, int]:
    """Return the extra peak memory of the named case, and the size of its ensemble."""
    _, memories = load()
    call, ensemble = next(case for case in memories if case.name == name).prepare()
    return extra_peak_bytes(call), ensemble.nbytes


def in_new_process(function, *arguments):
    """Call `function` in a process that has no freed memory to reuse."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _peak_bytes() -> int:
    return 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])
