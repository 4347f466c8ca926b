"""Carrying each analysis back to earlier times."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, cast

import numpy as np

from pyda._base._types import Array
from pyda.kernels import Transform
from pyda.kernels._local._moves import copy_rows


class Update(Protocol):
    """An analysis, as a map that can also move an earlier ensemble or a trajectory of them."""

    def apply(self, ensemble: Array, out: Array | None = None) -> Array: ...


class InTurn(NamedTuple):
    """One update, and then another."""

    first: Update
    second: Update

    def apply(self, ensemble: Array, out: Array | None = None) -> Array:
        moved = self.first.apply(ensemble, out)
        return self.second.apply(moved, moved)


Analysis = tuple[Array, Update | None]
_Global = tuple[Array, Transform | None]


def smooth(analyses: Iterable[Analysis], lag: int | None = None) -> Iterator[Array]:
    """Yield each ensemble in turn, moved in place by the transforms of the next `lag` times.

    `analyses` gives each time's ensemble with the transform already applied to it, if any.
    For a cost linear in the times, products are accumulated backwards over a block of them.
    Under a lag, that block then drains while the transforms that follow it gather in one product.
    """
    block: list[_Global] = []  # the earliest last, each with the product of the later ones
    waiting: list[_Global] = []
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

    for analysis in cast("Iterable[_Global]", analyses):
        waiting.append(analysis)
        if block:
            since_block = _chain(since_block, analysis[1])
        if lag is not None and len(block) + len(waiting) > lag:
            yield release()
    while block or waiting:
        yield release()


def smooth_locally(
    analyses: Iterable[Analysis], times: int, lag: int | None = None
) -> Iterator[Array]:
    """Do as `smooth` for localized updates, which have no product and so are applied one by one.

    There are at most `times` analyses.
    """
    room = times if lag is None else min(lag + 1, times)
    past, held = np.empty(0), 0
    for ensemble, update in analyses:
        if not past.size:
            past = np.empty((room, *ensemble.shape), ensemble.dtype)
        if update and held:
            update.apply(past[:held], out=past[:held])
        copy_rows(ensemble, past[held])
        held += 1
        if lag is not None and held > lag:
            yield past[0].copy()
            held -= 1
            for i in range(held):
                past[i] = past[i + 1]
    yield from past[: max(held - 1, 0)]
    if held:
        yield past[held - 1].copy()  # it is handed on, and must not keep the others in memory


def _chain(first: Transform | None, second: Transform | None) -> Transform | None:
    return first.then(second) if first and second else first or second
