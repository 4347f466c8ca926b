"""Each kernel against what this machine can do, and against itself on two threads."""

import numpy as np
from threadpoolctl import ThreadpoolController

import pyda

from ..cases import Race, timing
from ..catalogue import KERNELS, SIZES


def limit(name):
    """Race a square dgemm of as many operations, or a copy of as many bytes."""
    work = KERNELS[name](SIZES["large"])
    if work.flops:
        source, target = np.ones((2, *2 * [round((work.flops / 2) ** (1 / 3))]))
        return Race(work.call, lambda: np.matmul(source, source, out=target), check=None)
    source, target = np.ones((2, int(work.moved) // 16))
    return Race(work.call, lambda: np.copyto(target, source), check=None)


def on_threads(threads, call):
    """Return `call` with this many threads for the kernels, and for BLAS."""
    pools = ThreadpoolController()

    def threaded():
        before = pyda.get_threads()
        pyda.set_threads(threads)
        try:
            with pools.limit(limits=threads, user_api="blas"):
                return call()
        finally:
            pyda.set_threads(before)

    return threaded


def two_threads(prepare):
    """Race one call against itself. The tests show that the answers have the same bits."""
    call = prepare()
    return Race(on_threads(2, call), on_threads(1, call), check=None)


def dgemm():
    matrix = np.ones((1500, 1500))
    return lambda: matrix @ matrix


timing("two threads: dgemm", against="one thread", prepare=dgemm)(two_threads)
for kernel, work in KERNELS.items():
    timing(f"limit: {kernel}", against="dgemm or a copy", name=kernel)(limit)
    for size, scale in SIZES.items():
        timing(
            f"two threads: {kernel}, {size}",
            against="one thread",
            speedup=0.95,  # never slower, to within the noise
            prepare=lambda work=work, scale=scale: work(scale).call,
        )(two_threads)
