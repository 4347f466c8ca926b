"""Carrying each analysis back to earlier times, at a cost linear in their number."""

from collections.abc import Iterable, Iterator

from pyda._checks import Array
from pyda.kernels import Transform

Analysis = tuple[Array, Transform | None]


def smooth(analyses: Iterable[Analysis], lag: int | None = None) -> Iterator[Array]:
    """Yield each ensemble in turn, moved in place by the transforms of the next `lag` times.

    `analyses` gives each time's ensemble with the transform already applied to it, if any.
    The products are accumulated backwards over a block of times. Under a lag, that block then
    drains while the transforms that follow it gather in one running product.
    """
    block: list[Analysis] = []  # the earliest last, each with the product of the later ones
    waiting: list[Analysis] = []
    since_block: Transform | None = None

    def release() -> Array:
        nonlocal since_block
        if not block:
            since_block = later = None
            while waiting:
                ensemble, transform = waiting.pop()
                block.append((ensemble, later))
                later = _chain(transform, later)
        ensemble, later = block.pop()
        later = _chain(later, since_block)
        return ensemble if later is None else later.apply(ensemble, out=ensemble)

    for analysis in analyses:
        waiting.append(analysis)
        if block:
            since_block = _chain(since_block, analysis[1])
        if lag is not None and len(block) + len(waiting) > lag:
            yield release()
    while block or waiting:
        yield release()


def _chain(first: Transform | None, second: Transform | None) -> Transform | None:
    return first.then(second) if first and second else first or second
