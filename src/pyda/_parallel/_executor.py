"""A model whose batches run on an executor, to the same bits and errors as without one."""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any

import numpy as np

from pyda._base._calls import CannotRunError
from pyda._base._types import Array
from pyda._parallel._blocks import Block, Call, Outcome, joined, run_block, share_a_buffer
from pyda._parallel._parcel import Parcel
from pyda._parallel._tasks import Prepared, Tasks
from pyda.kernels import serial_blas
from pyda.models import Command, Lorenz63, Lorenz96, ShallowWater
from pyda.models._per_member import PerMember

_MOST_TASKS = 1024  # for one batch; up to this many members, each is a task
# A Lorenz member takes less time than a task's overhead, so these models get few tasks.
_LORENZ_TASKS, _LORENZ_NUMBERS = 4, 50_000
_INDEPENDENT = Command, Lorenz63, Lorenz96, PerMember, ShallowWater  # of the rest of the batch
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
    """The user's model, with each batch split into tasks in a way that only its shape decides."""

    def __init__(self, model: Any, executor: Executor) -> None:
        setting = None
        if isinstance(executor, Prepared):
            setting, executor = executor.setting, executor.executor
        self._model, self._executor = model, executor
        self._pure = getattr(model, "_pure", False)
        self._full, self._light = Parcel.pair(model, executor, setting)
        self._sent = False
        doubt = 0 if type(model) in _INDEPENDENT else _NUMBERS_COMPARED
        self._to_compare = dict.fromkeys(("model", "tangent", "adjoint"), doubt)
        self._unsplit: set[str] = set()
        self._warning = ""
        # After a failure the caller looks for the member, drops it and asks for the others again.
        self._known: dict[tuple[object, bytes], Outcome] = {}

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
        """Give any warning that is due. Raised within a call, it would pass for the model's."""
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
        everything = self._outcomes(call, rows, [*pairs, *blocks])  # the longest tasks go first
        together, outcomes = everything[: len(pairs)], everything[len(pairs) :]
        malformed = any(item.values is None and not item.raised for item in outcomes)
        if share_a_buffer(everything):
            return self._give_up(call, rows, _BUFFER_SHARED)
        if malformed or not self._agree(call.name, rows, together, outcomes):
            return self._give_up(call, rows, _BATCH_MATTERS)
        if call.state is None and any(item.raised for item in outcomes):
            self._remember(call, rows, blocks, outcomes)
        return joined(self._model, blocks, outcomes)

    def _give_up(self, call: Call, rows: Array, reason: str) -> Any:
        """Run this batch and all later ones whole and here, which is the serial run itself."""
        self._unsplit.add(call.name)
        what = "model" if call.state is None else f"model's {call.name}"
        self._warning = f"to keep the serial result, the executor is not used: the {what} {reason}"
        return call.on(self._model, rows)

    def _split(self, rows: Array, alone: int) -> list[slice]:
        """Return the blocks of a batch, of which the first `alone` have one row each."""
        most = _MOST_TASKS
        if type(self._model) in {Lorenz63, Lorenz96}:
            most = min(max(_LORENZ_TASKS, rows.size // _LORENZ_NUMBERS), most)
        edges = [*range(alone), *range(alone, len(rows), math.ceil(len(rows) / most)), len(rows)]
        return [slice(*ends) for ends in pairwise(edges)]

    def _pairs(self, name: str, rows: Array) -> list[slice]:
        """Return the pairs of rows to run together as well, while the model is in doubt."""
        count = min(math.ceil(self._to_compare[name] / (2 * rows.shape[1])), len(rows) // 2)
        return [slice(2 * k, 2 * k + 2) for k in range(count)]

    def _agree(
        self, name: str, rows: Array, together: Sequence[Outcome], alone: Sequence[Outcome]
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
        self, call: Call, rows: Array, blocks: Sequence[slice], outcomes: Sequence[Outcome]
    ) -> None:
        # A program is told its row, which changes when an earlier one is dropped.
        if not any(item.raised and getattr(item.raised.error, "_reasons", 0) for item in outcomes):
            for block, outcome in zip(blocks, outcomes, strict=True):
                self._known[call.span, rows[block].tobytes()] = outcome

    def _outcomes(self, call: Call, rows: Array, blocks: Sequence[slice]) -> list[Outcome]:
        found: dict[int, Outcome] = {}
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

    def _gather(self, work: dict[int, Block]) -> dict[int, Outcome]:
        outcomes = {}
        # A pool's threads share this process's BLAS, whose setting may be this thread's to change.
        with serial_blas(), Tasks(self._executor) as tasks:
            for index, block in work.items():
                tasks.submit(index, run_block, block)
            for index, outcome in tasks.results():
                if outcome is None:  # a worker that is new to this model
                    work[index].parcel = self._full
                    tasks.submit(index, run_block, work[index])
                    continue
                error = outcome.raised and outcome.raised.error
                if isinstance(error, CannotRunError | MemoryError | SystemExit):
                    raise error
                outcomes[index] = outcome
        return outcomes
