"""Print each kernel beside its baseline: `python -m benchmarks [text in the rows to run]`."""

import argparse
import math
import os

from threadpoolctl import threadpool_limits

from pyda import kernels

from .cases import Memory, Timing, load
from .measure import best_times, extra_and_ensemble_bytes, in_new_process

ROW = "{:<38} {:<18} {:>10} {:>10}  {:<16} {:<7} {}"


def duration(seconds):
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.4g} {unit}"


def verdict(met):
    return "met" if met else "MISSED"


def timing_row(case: Timing) -> str:
    if not case.runnable:
        reason = f"skipped: {case.needs} is not installed"
        return ROW.format(case.name, case.against, "", "", reason, "", "")
    ours, theirs = best_times(case.prepare())
    ratio, target = f"{theirs / ours:.2f}× speed", ("", "")
    if case.slowdown is not None:
        ratio = f"{ours / theirs:.2f}× time"
        target = f"≤ {case.slowdown:g}", verdict(ours <= case.slowdown * theirs)
    elif case.speedup is not None:
        target = f"≥ {case.speedup:g}", verdict(theirs >= case.speedup * ours)
    return ROW.format(case.name, case.against, duration(ours), duration(theirs), ratio, *target)


def memory_row(case: Memory) -> str:
    size, unit = in_new_process(extra_and_ensemble_bytes, case.name)
    if case.against is not None:
        unit, _ = in_new_process(extra_and_ensemble_bytes, case.against)
    extra = size / unit
    outcome = "needs Linux" if math.isnan(extra) else verdict(extra < case.limit)
    ratio, target = f"{extra:.3f}× memory", f"< {case.limit:g}"
    return ROW.format(case.name, case.against or "the ensemble", "", "", ratio, target, outcome)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="run the rows that contain this text")
    only = parser.parse_args().only.lower()
    timings, memories = load()
    rows = [(timing_row, c) for c in timings if only in f"{c.name} {c.against}".lower()]
    rows += [(memory_row, c) for c in memories if only in f"{c.name} memory".lower()]
    if not rows:
        parser.error(f"no row contains {only!r}")

    # The variables reach the processes that measure memory; the calls, this one.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    kernels.set_threads(1)
    with threadpool_limits(1):
        print(", ".join(f"{key}: {value}" for key, value in kernels.build_info().items()))
        print(ROW.format("case", "against", "pyda", "baseline", "ratio", "target", "").rstrip())
        for row, case in rows:
            print(row(case).rstrip(), flush=True)


if __name__ == "__main__":
    main()
