"""A model whose batches run on an executor, to the same bits and errors as without one.

A model's class may declare `_independent_members` (no member's forecast depends on the rest of the
batch) and `_cheap_members` (a member takes less time than a task's overhead).
"""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any

import numpy as np

from pyda._base._calls import CannotRunError
from pyda._base._types import Array
from pyda._parallel._blocks import Block, BlockResult, Call, joined, run_block, share_a_buffer
from pyda._parallel._parcel import Parcel
from pyda._parallel._tasks import Prepared, Tasks
from pyda.kernels import serial_blas

_MOST_TASKS = 1024  # for one batch; up to this many members, each is a task
_CHEAP_TASKS, _CHEAP_NUMBERS = 4, 50_000  # the least tasks, and the numbers for each further one
# A matrix product rounds about half its entries differently for one row than for two, so this
# many equal numbers leave little chance of overlooking one.
_NUMBERS_COMPARED = 32

_BATCH_MATTERS = (
    "gives a member another result alone than in a batch, as matrix products, shared adaptive "
    "steps and random numbers do. pyda.models.per_member makes a model whose members can be spread"
)
_BUFFER_SHARED = (
    "returns the same array to several threads. Return a new one, or use a pool of processes"
)


class OnExecutor:
    """The user's model, with each batch split into the same tasks on any executor."""

    def __init__(self, model: Any, executor: Executor) -> None:
        setting = None
        if isinstance(executor, Prepared):
            setting, executor = executor.setting, executor.executor
        self._model, self._executor = model, executor
        self._pure = getattr(model, "_pure", False)
        self._full, self._light = Parcel.pair(model, executor, setting)
        self._sent = False
        # Only the class's own word counts: a subclass or a wrapper may run its members otherwise.
        declared = vars(type(model))
        self._cheap = declared.get("_cheap_members", False)
        doubt = 0 if declared.get("_independent_members") else _NUMBERS_COMPARED
        self._to_compare = dict.fromkeys(("model", "tangent", "adjoint"), doubt)
        self._unsplit: set[str] = set()
        self._warning = ""
        # After a failure the caller looks for the member, drops it and asks for the others again.
        self._known: dict[tuple[object, bytes], BlockResult] = {}

    def __call__(self, states: Array, t0: float, t1: float) -> Any:
        return self._spread(Call("model", (t0, t1)), states)

    def __getattr__(self, name: str) -> Callable[[Array, Array, float, float], Any]:
        if name not in {"tangent", "adjoint"} or not hasattr(self._model, name):
            raise AttributeError(name)

        def linear(state: Array, rows: Array, t0: float, t1: float) -> Any:
            call = Call(name, (t0, t1), state)
            # An inner loop asks for one row at a time, and would only wait for the round trip.
            return self._spread(call, rows) if len(rows) > 1 else call.on(self._model, rows)

        return linear

    def warn(self) -> None:
        """Issue any pending warning. During a call it could be mistaken for the model's error."""
        if message := self._warning:
            self._warning = ""
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def warning_before(self, then: Callable[[float], None] | None) -> Callable[[float], None]:
        """Return what to call after a forecast, so that a long run warns at once."""

        def after_forecast(time: float) -> None:
            self.warn()
            if then:
                then(time)

        return after_forecast

    def _spread(self, call: Call, rows: Array) -> Any:
        if call.name in self._unsplit or not len(rows):
            return call.on(self._model, rows)
        pairs = self._pairs(call.name, rows)
        blocks = self._split(rows, alone=2 * len(pairs))
        everything = self._results(call, rows, [*pairs, *blocks])  # the longest tasks go first
        together, results = everything[: len(pairs)], everything[len(pairs) :]
        malformed = any(item.values is None and not item.raised for item in results)
        if share_a_buffer(everything):
            return self._give_up(call, rows, _BUFFER_SHARED)
        if malformed or not self._agree(call.name, rows, together, results):
            return self._give_up(call, rows, _BATCH_MATTERS)
        if call.state is None and any(item.raised for item in results):
            self._remember(call, rows, blocks, results)
        return joined(self._model, blocks, results)

    def _give_up(self, call: Call, rows: Array, reason: str) -> Any:
        """Stop using the executor: run this batch and all later ones whole, in this process."""
        self._unsplit.add(call.name)
        what = "model" if call.state is None else f"model's {call.name}"
        self._warning = f"to keep the serial result, the executor is not used: the {what} {reason}"
        return call.on(self._model, rows)

    def _split(self, rows: Array, alone: int) -> list[slice]:
        """Return the blocks of a batch, of which the first `alone` have one row each."""
        most = _MOST_TASKS
        if self._cheap:
            most = min(max(_CHEAP_TASKS, rows.size // _CHEAP_NUMBERS), most)
        edges = [*range(alone), *range(alone, len(rows), math.ceil(len(rows) / most)), len(rows)]
        return [slice(*ends) for ends in pairwise(edges)]

    def _pairs(self, name: str, rows: Array) -> list[slice]:
        """Return pairs of rows to run together too, to test that members are independent."""
        count = min(math.ceil(self._to_compare[name] / (2 * rows.shape[1])), len(rows) // 2)
        return [slice(2 * k, 2 * k + 2) for k in range(count)]

    def _agree(
        self, name: str, rows: Array, together: Sequence[BlockResult], alone: Sequence[BlockResult]
    ) -> bool:
        """Say whether each pair of rows came out the same together as alone."""
        for k, pair in enumerate(together):
            parts = [item.values for item in alone[2 * k : 2 * k + 2] if item.values is not None]
            if pair.values is None and len(parts) < 2:
                continue
            if pair.values is None or pair.values.tobytes() != b"".join(p.tobytes() for p in parts):
                return False
            # Sums of zeros are exact in any order, and so show nothing.
            self._to_compare[name] -= int(np.count_nonzero(np.nan_to_num(rows[2 * k : 2 * k + 2])))
        return True

    def _remember(
        self, call: Call, rows: Array, blocks: Sequence[slice], results: Sequence[BlockResult]
    ) -> None:
        # A program is told its row, which changes when an earlier one is dropped.
        if not any(item.raised and getattr(item.raised.error, "_reasons", 0) for item in results):
            for block, result in zip(blocks, results, strict=True):
                self._known[call.span, rows[block].tobytes()] = result

    def _results(self, call: Call, rows: Array, blocks: Sequence[slice]) -> list[BlockResult]:
        found: dict[int, BlockResult] = {}
        if self._known and call.state is None:
            keys = enumerate((call.span, rows[block].tobytes()) for block in blocks)
            found = {index: self._known[key] for index, key in keys if key in self._known}
            if not found:
                self._known.clear()
        parcel = self._light if self._sent else self._full
        self._sent = self._sent or len(blocks) > 1
        work = {
            index: Block(parcel, call, rows[block], block.start)
            for index, block in enumerate(blocks)
            if index not in found
        }
        try:
            found |= self._gather(work)
        except BaseException:
            for task in work.values():
                task.share.stop()
            raise
        return [found[index] for index in range(len(blocks))]

    def _gather(self, work: dict[int, Block]) -> dict[int, BlockResult]:
        results = {}
        # A pool's threads share this process's BLAS, whose setting may be this thread's to change.
        with serial_blas(), Tasks(self._executor) as tasks:
            for index, block in work.items():
                tasks.submit(index, run_block, block)
            for index, result in tasks.results():
                if result is None:  # a worker that is new to this model
                    work[index].parcel = self._full
                    tasks.submit(index, run_block, work[index])
                    continue
                error = result.raised and result.raised.error
                if isinstance(error, CannotRunError | MemoryError | SystemExit):
                    raise error
                results[index] = result
        return results
